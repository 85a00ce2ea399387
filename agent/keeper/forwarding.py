"""A head's volume in the keeper: its session, its link to the primary, and the frontends that forward."""

import errno
import os
import secrets
import socket
import threading
from typing import Any

from volrep.agent.keeper.frontends import OpenFrontends, close_all, descriptors_in
from volrep.agent.keeper.served import Served
from volrep.agent.keeper.tunnel import Local, Remote, Tunnel
from volrep.kernel_shim.detours import Detours
from volrep.kernel_shim.forwarder import Forwarder, Progress
from volrep.kernel_shim.head_table import HeadServer
from volrep.kernel_shim.images import is_device, reopen


class Forwarding:
    """`images` are those that the frontends are mounted over, by path. They give a file its owner and mode, and are how
    the agent reaches an image that lies beneath a mount."""

    def __init__(self, attachment: int, sizes: list[int], stream: int = 0, position: int = 0, session: int = 0) -> None:
        self.images: dict[str, int] = {}
        self._attachment, self._forwarder = attachment, Forwarder(sizes, stream, position)
        self.frontends = OpenFrontends(self._forwarder)
        self._tunnel = Tunnel(self._forwarder, session or secrets.randbits(52) + 2)  # 1 stands for an unknown session
        self._server: tuple[int, HeadServer | None] | None = None  # of a local link, with its seat
        self._detours: Detours | None = None
        self._using = threading.Lock()  # keeps the forwarder from being freed under a call in another lane

    @classmethod
    def from_direct(cls, served: Served, attachment: int, threads: int) -> "Forwarding":
        """The frontends go on as the session's. What their users have seen of the stream, the session has too."""
        capture, files = served.capture, served.frontends.files or []
        paused = served.frontends.pause()
        try:
            head = cls(attachment, capture.sizes(), capture.stream(), capture.position())
            head._lie_over(files, capture.files.images)
        except BaseException:
            served.frontends.resume(paused)
            raise
        head.frontends.resume(paused | {"threads": threads})
        return head

    @classmethod
    def from_suspended(cls, served: Served, attachment: int) -> "Forwarding":
        """The same for frontends that cannot pause, as requests that met a failed disk wait in them."""
        capture = served.capture
        head = cls(attachment, sizes := capture.sizes(), capture.stream(), capture.sound_head())
        try:
            head._lie_over(served.frontends.files or [], capture.files.images)
            head._tunnel.expect_answer()
            head._detours = capture.divert([head._forwarder.device(disk) for disk in range(len(sizes))])
        except BaseException:
            head.close()
            raise
        head.frontends, served.frontends = served.frontends, OpenFrontends(capture)
        head.frontends.follow(head._detours)
        return head

    def offer(self, images: list[int], files: list[str], **arguments: Any) -> None:
        """`images` are none, or one for each disk."""
        self._lie_over(files, images)
        self.frontends.offer(files, **arguments)

    def link(self) -> dict[str, Any]:
        with self._using:
            tunnel, progress = self._tunnel, self._tunnel.progress()
            return {
                "attachment": self._attachment, "session": tunnel.session(), "files": self.frontends.files,
                "route": tunnel.route and tunnel.route.name, "is_linked": tunnel.is_linked,
                "error": tunnel.error, "failure": tunnel.failure,
                "contact_ns": progress.contact_ns, "waiting_since_ns": progress.waiting_since_ns,
            }  # fmt: skip

    def point(self, route: dict[str, Any] | None) -> None:
        self._tunnel.point(Remote(**route) if route else None)

    def link_here(self, served: Served, name: str, seat: int) -> None:
        ours, theirs = socket.socketpair()
        served.serve_head(theirs, seat)
        self._server = seat, served.server_at(seat)
        self._tunnel.point(Local(name, ours, served.capture.stream()))

    def fail(self, cause: str) -> None:
        with self._using:
            self._tunnel.fail(cause)

    def grow(self, sizes: list[int]) -> None:
        with self._using:
            self._forwarder.grow(sizes)
            if self._detours:
                self._detours.grow(sizes)

    def read_copy_from(self, images: list[int]) -> int:
        """Returns the memory in which the agent says which blocks are clean."""
        with self._using:
            self._forwarder.read_copy_from(images)
            return self._forwarder.copy_memory

    def bypass(self, served: Served, threads: int) -> bool:
        """Gives the frontends to the write path. Their requests must end first, and only a link that is here, and that
        takes the session with it if it is fenced, makes sure of that."""
        if not self._tunnel.make_last_link():
            return False
        served.frontends.resume(self.frontends.pause() | {"threads": threads})
        return True

    def pause(self, served: Served | None) -> dict[str, Any]:
        """Frees the session, and leaves its descriptors open for the next program in this process.

        The frontends must be at rest. `served` is this node's write path, if it has one, and has not been paused yet.
        """
        forwarder, route, here = self._forwarder, self._tunnel.route, None
        paused = self.frontends.pause()
        if served and self._server and isinstance(route, Local) and self._tunnel.is_linked:
            seat, server = self._server
            here = {"name": route.name, "seat": seat} if served.server_at(seat) is server else None
        with self._using:
            tunnel, sizes = self._tunnel.pause(), forwarder.sizes()
            paused |= {
                "attachment": self._attachment, "sizes": sizes, "tunnel": tunnel, "here": here, "images": self.images,
                "progress": forwarder.progress()._asdict(),
                "attributes": [forwarder.device(disk).attributes_fd for disk in range(len(sizes))],
            }  # fmt: skip
            self._tunnel.close()
            forwarder.close()
        for fd in (*descriptors_in(paused), *self.images.values()):
            os.set_inheritable(fd, True)
        return paused

    @classmethod
    def resume(cls, paused: dict[str, Any], served: Served | None) -> "Forwarding":
        """If it fails, it closes the descriptors, so that the volume's users get errors rather than wait."""
        try:
            head = cls(paused["attachment"], paused["sizes"], session=paused["tunnel"]["id"])
        except BaseException:
            close_all([*descriptors_in(paused), *paused["images"].values()])
            raise
        head.images = paused["images"]
        head._forwarder.resume(Progress(**paused["progress"]))
        for disk, fd in enumerate(paused["attributes"]):
            head._forwarder.device(disk).attributes_fd = fd
        try:
            head.frontends.resume(paused)
            head._tunnel.resume(paused["tunnel"])
            if served and paused["here"]:
                head.link_here(served, **paused["here"])
        except BaseException:
            head.close()
            raise
        return head

    def close(self) -> None:
        with self._using:
            self._tunnel.close()
        self.frontends.withdraw()
        with self._using:
            self._forwarder.close()
        close_all(self.images.values())

    def _lie_over(self, files: list[str], images: list[int]) -> None:
        for disk, (file, fd) in enumerate(zip(files, images, strict=False)):
            if not is_device(fd) and file not in self.images:
                self.images[file] = self._forwarder.device(disk).attributes_fd = _for_attributes(fd)


def _for_attributes(image: int) -> int:
    """A filesystem that has failed opens no file, but may still give its owner and mode."""
    try:
        return reopen(image, os.O_RDONLY)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
        return reopen(image, os.O_PATH)
