"""What tells a node from a clone of its machine, which has the same key and may have the same memory too."""

import msgspec

from volrep.agent.base.errors import Refused


class Caller(msgspec.Struct, frozen=True):
    """Opens each connection between members. Releases that do not look for clones leave it out.

    `ticket` is made for this one connection, so only the agent that dialled knows it.
    """

    ticket: str
    address: str


class Holder(msgspec.Struct, frozen=True):
    """The agent that holds a node's place. `running_seconds` is None if its release does not say."""

    address: str
    running_seconds: float | None = None


class PlaceTaken(Refused):
    """Another agent with the caller's identity has just answered."""

    def __init__(self, holder: Holder) -> None:
        super().__init__(f"another running node, at {holder.address}, has this node's identity")
        self.holder = holder
