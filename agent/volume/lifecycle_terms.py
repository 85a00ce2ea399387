"""What goes into a volume's lifecycle, and what comes out. Times are seconds of CLOCK_BOOTTIME."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from volrep.agent.base.settings import ServiceAddress
from volrep.agent.cluster.records import Descriptor
from volrep.agent.rpc.call import Call
from volrep.agent.volume.local import Local

R = TypeVar("R")
C = TypeVar("C", bound="Command[Any]")


class Phase(enum.Enum):
    CLOSED = "closed"  # neither role is open
    CONFIRMING = "confirming"  # open as primary, but not sure yet that it may serve
    SERVING = "serving"
    SUSPENDED = "suspended after a disk error"  # requests wait, while the backups get the last writes
    GIVING_WAY = "giving way"  # its disk has failed, so it is fenced and lets its lease run out
    QUIESCING = "quiescing"  # a switchover: the demote hook runs
    DRAINING = "draining"  # a switchover: the frontends close, and the target gets the last writes
    SWAPPING = "swapping"  # a switchover: the descriptor is changed
    STEPPING_DOWN = "stepping down"  # the descriptor names another primary
    FOLLOWING = "following"  # open as backup
    CLAIMING = "claiming"  # a failover: pulling, and changing the descriptor
    PROMOTING = "promoting"  # still open as backup, but the descriptor names this node
    WITHOUT_COPY = "a head without a copy"
    REMOVED = "removed"  # no longer replicated here, but maybe still in use
    STOPPING = "stopping"
    STOPPED = "stopped"


class Step(enum.Enum):
    """Slow work, which runs on another thread and reports back. The values are how status names it."""

    OPEN = "opening the volume"
    SETTLE = "asking the quorum who is primary"
    ASK_PEERS = "asking its peers who is primary"
    ACCEPT = "accepting the switchover"
    SERVE = "opening the frontends"
    FOLLOW = "applying the descriptor"
    UPKEEP = "syncing the image and the state"
    PROBE = "testing the disk"
    EVACUATE = "sending the last writes from a failed disk"
    DIVERT = "sending the waiting requests to the new primary"
    GROW = "growing the image"
    WITHDRAW = "closing the frontends"
    DRAIN = "sending the last writes"
    SWAP = "handing over"
    STEP_DOWN = "becoming a backup"
    PREPARE = "preparing to take over"
    CLAIM = "claiming the volume"
    PROMOTE = "becoming primary"
    MOVE_COPY = "moving the copy"
    CONFIRM_REMOVAL = "asking the quorum whether the volume was removed"
    RETIRE = "letting go of the volume"
    CLOSE = "closing the volume"
    DROP_COPY = "letting go of the copy"
    TAKE_COPY = "becoming a backup too"
    FIND_HEAD = "asking the keeper for its session"
    OPEN_HEAD = "becoming a head"
    MOUNT_HEAD = "opening the frontends of the head"
    FORWARD = "making the frontends forward"
    BYPASS = "making the frontends direct"
    LEAVE = "striking this node off the heads"
    CLOSE_HEAD = "closing the frontends of the head"
    REPLACE_HEAD = "moving the volume away from a silent head"
    FREE_ADDRESS = "recording that a fenced head has lost the service address"
    # These may wait for a primary, so one of them runs beside one of those above.
    FIT_HEAD = "setting up the devices of the head"
    CHECK_UNUSED = "looking for users of the volume"
    # And one of these.
    PROMOTE_HOOK = "running the promote hook"
    DEMOTE_HOOK = "running the demote hook"
    # And one of these.
    MARK = "making a mark"
    THAW_HOOK = "running the thaw hook"
    # And this.
    SET_ADDRESS = "setting the service address"


@dataclass(frozen=True)
class HeadFacts:
    """Of a session. It `is_linked` to the primary that the descriptor names, and `failure` is why it has ended."""

    attachment: int
    is_linked: bool
    has_frontends: bool
    failure: str | None
    contact_at: float


@dataclass(frozen=True)
class Facts:
    """What the owner sees at the start of a turn. It is never older than that turn's events.

    `record` is the durable state. The volume `is_listed` if the cluster's records, as last heard, give it to this node.
    """

    now: float
    descriptor: Descriptor
    record: Local
    is_listed: bool
    has_quorum: bool
    open_role: Literal["primary", "backup"] | None = None
    changed_hooks: tuple[str, ...] = ()  # since they last failed
    is_clone: bool = False
    head: HeadFacts | None = None
    must_find_head: bool = False
    # Of a primary. It `is_offered` if it has direct frontends. `lease_ends` is None if it needs no lease.
    heads_heard_at: Mapping[str, float] = field(default_factory=dict)
    is_offered: bool = False
    is_fenced: bool = False
    lease_ends: float | None = None
    disk_is_suspect: bool = False
    disk_has_failed: bool = False
    is_suspended: bool = False
    has_suspension: bool = False  # also once its requests have failed
    # Of a backup. It may have given a lease just before it was opened, so that one counts until it gives another.
    is_whole: bool = False
    given_lease_ends: float = 0.0
    has_given_lease: bool = False
    restart_grace_seconds: float = 0.0  # which a primary has asked for, as its agent is about to restart


@dataclass(frozen=True, eq=False)
class Command(Generic[R]):
    """A request of an operation, which is answered exactly once. The lifecycle only passes `call` on to the steps."""

    call: Call = field(repr=False)


@dataclass(frozen=True, eq=False)
class HandOver(Command[None]):
    """A target of the first release does not `accept`, and does not wait for this node from its first write on.

    One that is `live` pauses the heads and leaves them where they are.
    """

    target: str
    accepts: bool
    live: bool = False


@dataclass(frozen=True, eq=False)
class Release(Command[None]):
    """This node stops being a head, and `successor` becomes one. With `force`, its users are cut off."""

    successor: str | None
    force: bool


@dataclass(frozen=True)
class Claimed:
    """`was_current` is certain, so it is False if the quorum had to be forced."""

    pulled_from: str | None
    was_current: bool


@dataclass(frozen=True, eq=False)
class TakeOver(Command[Claimed]):
    """Ends `primary_term` and no other. `holder` has a later copy to pull first; `point` is one to go back to.

    A copy that `is_held` by its primary takes over although that one serves, and although it is not current.
    """

    primary_term: str
    force: bool
    holder: str | None
    point: int | None
    is_held: bool = False


@dataclass(frozen=True, eq=False)
class Prepare(Command[None]):
    pass


@dataclass(frozen=True, eq=False)
class Grow(Command[None]):
    sizes: list[int]


@dataclass(frozen=True, eq=False)
class Mark(Command[int]):
    """Returns the offset of the mark in the stream."""

    label: str


@dataclass(frozen=True, eq=False)
class MoveCopy(Command[None]):
    paths: list[str]


@dataclass(frozen=True)
class Cancel:
    command: Command[Any]


@dataclass(frozen=True)
class Finished:
    step: Step
    value: Any = None
    error: Exception | None = None


class Signal(enum.Enum):
    LOOK = "the facts may have changed"
    RETRY = "whatever has failed is worth another try now"
    STOP = "the node is stopping"


Event = Command[Any] | Cancel | Finished | Signal


@dataclass(frozen=True)
class HeldAddress:
    address: ServiceAddress
    until: float


@dataclass(frozen=True)
class Run:
    """`detail` is what SWAP takes over from DRAIN, or the `HeldAddress` for SET_ADDRESS; None releases it."""

    step: Step
    descriptor: Descriptor
    command: Command[Any] | None = None
    detail: Any = None

    def command_as(self, kind: type[C]) -> C:
        if not isinstance(self.command, kind):
            raise TypeError(f"{self.step.name} was started without its {kind.__name__}")
        return self.command


@dataclass(frozen=True)
class Fence:
    """A fenced primary fails every write. One that `gives_way` also asks for no lease, and strikes off no backup."""

    fenced: bool
    gives_way: bool = False


@dataclass(frozen=True)
class Answer:
    command: Command[Any]
    value: Any = None
    error: Exception | None = None


Effect = Run | Fence | Answer


@dataclass
class Turn:
    """One turn of the lifecycle: its facts, the effects so far, and when the next turn is due at the latest."""

    facts: Facts
    effects: list[Effect] = field(default_factory=list)
    wake_at: float = float("inf")

    def is_due(self, at: float) -> bool:
        """Whether `at` has come. If it has not, the next turn is no later than that."""
        if self.facts.now < at:
            self.wake_at = min(self.wake_at, at)
        return self.facts.now >= at

    def run(self, step: Step, command: Command[Any] | None = None, detail: Any = None) -> Step:
        self.effects.append(Run(step, self.facts.descriptor, command, detail))
        return step
