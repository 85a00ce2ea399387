"""What the parts of the core share: the time, the network as last seen, and the actions they have asked for."""

import math
from dataclasses import dataclass, field
from random import Random

from volrep.agent.quorum.messages import Message


@dataclass(frozen=True)
class Timing:
    lease_seconds: float = 1.5
    """Part of the protocol: every node must use the same value."""
    max_drift: float = 0.05
    """By what fraction one node's clock may run slower than another's."""
    retry_seconds: float = 0.25
    settle_seconds: float = 0.75
    """How long to wait after the latest loss of a voter before regrouping without the lost ones."""
    answer_seconds: float = 1.0
    """How long a peer that is reachable may take to answer before work goes on without it."""
    gossip_seconds: float = 0.5
    retire_seconds: float = 30.0
    """How long a retired node that is still a member stays without a vote."""
    mute_seconds: float = 3.0
    """How long a reachable peer may leave a greeting unanswered, as when its disk fails, before it counts as lost."""
    max_delayed: int = 64
    """Beyond this many delayed invalidations a holder is forgotten, and begins a new epoch when it returns."""


@dataclass(frozen=True)
class Outcome:
    request: int
    value: object = None
    error: Exception | None = None


@dataclass
class Context:
    node: str
    boot: int
    """A random id for this incarnation of the node, which changes at each start."""
    random: Random
    timing: Timing
    now: float
    reachable: frozenset[str] = frozenset()
    sends: list[tuple[str, Message]] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    wake_at: float = math.inf

    @property
    def live(self) -> frozenset[str]:
        return self.reachable | {self.node}

    def send(self, node: str, message: Message) -> None:
        self.sends.append((node, message))

    def finish(self, request: int | None, value: object = None, error: Exception | None = None) -> None:
        """Reports the outcome of a request. `request` is None for work that the core started itself."""
        if request is not None:
            self.outcomes.append(Outcome(request, value, error))

    def due(self, at: float) -> bool:
        """Whether `at` has come. If it has not, the core asks to be woken then."""
        if self.now >= at:
            return True
        self.wake_at = min(self.wake_at, at)
        return False

    def unique(self) -> int:
        return self.random.getrandbits(62) + 1
