"""What the agent can ask of the keeper about heads, on either end of their links."""

import errno
import os
import socket
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from volrep.agent.keeper.served import Served

if TYPE_CHECKING:
    from volrep.agent.keeper.forwarding import Forwarding

OF_THE_LINK = frozenset({"head_link", "point_head", "fail_head", "grow_head", "head_users"})
"""These touch no disk. They have a lane of their own, as a head must find its primary while its own disk is stalled."""

Result = tuple[Any, list[int]]


class HeadCalls:
    """`sessions` are by volume. An entry is made and removed only in the volume's own lane."""

    def __init__(self, served: Callable[[str], Served]) -> None:
        self.sessions: dict[str, Forwarding] = {}
        self._served = served

    def call(self, method: str, fds: list[int], /, volume: str = "", **arguments: Any) -> Result | None:
        """None if there is no such call."""
        match method:
            case "heads_memory":
                return None, [self._served(volume).heads_memory()]
            case "serve_head":
                self._served(volume).serve_head(socket.socket(fileno=os.dup(fds[0])), **arguments)
            case "drop_head":
                self._served(volume).drop_head(**arguments)
            case "open_head":
                self._open(volume, **arguments)
            case "divert_head":
                self.sessions[volume] = self._kind_for(volume).from_suspended(self._served(volume), **arguments)
            case "find_head":
                head = self.sessions.get(volume)
                return (head and list(head.images)), list(head.images.values()) if head else []
            case "head_link":
                return self._head(volume).link(), []
            case "offer_head":
                self._head(volume).offer(fds, **arguments)
            case "head_users":
                return self._head(volume).frontends.users(), []
            case "point_head":
                self._head(volume).point(**arguments)
            case "link_head_here":
                self._head(volume).link_here(self._served(volume), **arguments)
            case "fail_head":
                self._head(volume).fail(**arguments)
            case "grow_head":
                self._head(volume).grow(**arguments)
            case "read_copy":
                return None, [self._head(volume).read_copy_from(fds)]
            case "bypass_head":
                if is_bypassed := self._head(volume).bypass(self._served(volume), **arguments):
                    self.close(volume)
                return is_bypassed, []
            case "close_head":
                self.close(volume)
            case _:
                return None
        return None, []

    def close(self, volume: str) -> None:
        if head := self.sessions.pop(volume, None):
            head.close()

    def resume(self, volume: str, paused: dict[str, Any], served: Served | None) -> None:
        self.sessions[volume] = self._kind_for(volume).resume(paused, served)

    def _open(self, volume: str, attachment: int, sizes: list[int], threads: int, from_direct: bool) -> None:
        kind = self._kind_for(volume)
        self.sessions[volume] = (
            kind.from_direct(self._served(volume), attachment, threads) if from_direct else kind(attachment, sizes)
        )

    def _kind_for(self, volume: str) -> "type[Forwarding]":
        """The class of a new session. Raises if the volume has one."""
        from volrep.agent.keeper.forwarding import Forwarding  # with TLS, which most keepers need not hold in memory

        if volume in self.sessions:
            raise OSError(errno.EEXIST, f"the keeper has a session for volume {volume} already")
        return Forwarding

    def _head(self, volume: str) -> "Forwarding":
        if (head := self.sessions.get(volume)) is None:
            raise OSError(errno.ENXIO, f"the keeper has no session for volume {volume!s:.80}")
        return head
