"""A head's session, which lives in the keeper and may have been kept open for an earlier agent."""

import os
from collections.abc import Sequence
from typing import Any

import msgspec

from volrep.agent.base.layout import Layout
from volrep.agent.keeper.wire import KeeperClient
from volrep.agent.net.mesh import Route
from volrep.agent.replication.counters import Session
from volrep.agent.volume.frontends.served import Frontends
from volrep.agent.volume.local import Home
from volrep.kernel_shim import covers
from volrep.kernel_shim.clean_blocks import CleanBlocks

_FUSE_THREADS = 8  # each carries one request, and spends most of its time waiting for the primary


class Link(msgspec.Struct, frozen=True):
    """`route` is the name of the one that the keeper was last given, and `files` are the frontends', if those are open.
    Times are CLOCK_BOOTTIME, and `waiting_since_ns` is 0 if every request has its answer."""

    attachment: int
    session: Session
    files: list[str] | None
    route: str | None
    is_linked: bool
    error: str | None
    failure: str | None
    contact_ns: int
    waiting_since_ns: int


class HeadPath:
    def __init__(self, layout: Layout, keeper: KeeperClient, home: Home) -> None:
        self._layout, self._keeper, self._home, self._id = layout, keeper, home, home.local.descriptor.id

    def find(self) -> bool:
        """Whether the keeper has a session. Sets `home.beneath`, so call it again once the frontends have opened."""
        paths, fds = self._keeper.exchange("find_head", (), volume=self._id)
        self._reach_beneath(dict(zip(paths or (), fds, strict=True)))
        if paths is None:
            self._release_former_images()
        return paths is not None

    def link(self) -> Link:
        return msgspec.convert(self._call("head_link"), Link)

    def open(self, attachment: int, sizes: Sequence[int], *, from_direct: bool) -> None:
        """With `from_direct`, the primary's open frontends pause, and go on as this session's."""
        self._call("open_head", attachment=attachment, sizes=[*sizes], threads=_FUSE_THREADS, from_direct=from_direct)

    def divert(self, attachment: int) -> None:
        """The primary's suspended frontends go on as this session's, with the requests that wait in them."""
        self._call("divert_head", attachment=attachment)

    def frontends(self, files: list[str] | None) -> Frontends:
        return Frontends(self._layout, self._keeper, self._home, _FUSE_THREADS, files=files, are_forwarding=True)

    def point(self, name: str, route: Route | None) -> None:
        """When this returns, the link before has ended."""
        self._call("point_head", route=route and {"name": name, **route._asdict()})

    def link_here(self, name: str, seat: int) -> None:
        self._call("link_head_here", name=name, seat=seat)

    def fail(self, cause: str) -> None:
        self._call("fail_head", cause=cause)

    def grow(self, sizes: Sequence[int]) -> None:
        self._call("grow_head", sizes=list(sizes))

    def read_copy_from(self, images: Sequence[int]) -> CleanBlocks:
        """The result is closed. With no images, the keeper lets go of those that it had."""
        _, (memory_fd,) = self._keeper.exchange("read_copy", images, volume=self._id)
        try:
            return CleanBlocks(memory_fd)
        finally:
            os.close(memory_fd)

    def bypass(self, threads: int) -> bool:
        """Makes the frontends direct and ends the session, if it is linked to this node's own write path."""
        if is_bypassed := bool(self._call("bypass_head", threads=threads)):
            self._reach_beneath({})
        return is_bypassed

    def let_go(self) -> None:
        """The session has been closed with its frontends."""
        self._reach_beneath({})
        self._release_former_images()

    def _release_former_images(self) -> None:
        if former := self._home.local.former_images:
            for image in set(former) - set(self._home.images):
                covers.uncover(image)
            self._home.save_if_possible(former_images=[])

    def _reach_beneath(self, images: dict[str, int]) -> None:
        """A descriptor that is there already stays, as a role may be opening its image by it."""
        before = self._home.beneath
        self._home.beneath = kept = {path: before.get(path, fd) for path, fd in images.items()}
        for fd in {*before.values(), *images.values()} - set(kept.values()):
            os.close(fd)

    def _call(self, method: str, **arguments: object) -> Any:
        return self._keeper.call(method, volume=self._id, **arguments)
