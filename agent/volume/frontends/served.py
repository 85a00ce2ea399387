"""The ways into a head's disks: a file, a loop device and NBD. The keeper serves them; the agent arranges them."""

import contextlib
import errno
import logging
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from volrep.agent.base.errors import describe
from volrep.agent.base.frontend_names import Frontend, export_names, nbd_uri
from volrep.agent.base.groups import group_id, missing_group
from volrep.agent.base.layout import Layout, make_private
from volrep.agent.keeper import devices, leftovers
from volrep.agent.keeper.wire import KeeperClient
from volrep.agent.volume.frontends.sharing import Sharing
from volrep.agent.volume.local import Home
from volrep.kernel_shim import covers, discards, loop
from volrep.kernel_shim.holders import holders, process_name
from volrep.kernel_shim.mounts import can_mount

_FLUSH_SECONDS = 10
_UNKNOWN = -1
_log = logging.getLogger(__name__)


class Frontends:
    """Beneath the mount on each image lies a cover, so the path is read-only whenever it is not served.

    `files` are the keeper's, if it has the frontends open already. Those that `are_forwarding` are a session's, and the
    others the write path's.
    """

    def __init__(
        self, layout: Layout, keeper: KeeperClient, home: Home, threads: int, *, files: list[str] | None,
        are_forwarding: bool = False,
    ) -> None:  # fmt: skip
        descriptor = home.local.descriptor
        self.open: list[Frontend] = []
        self.threads = threads
        self._keeper, self._layout, self._volume, self._home = keeper, layout, descriptor.id, home
        self._exports = export_names(descriptor.name, len(descriptor.sizes))
        self._socket, self._are_forwarding = layout.nbd_socket(descriptor.name), are_forwarding
        self._offered, self._sector_bytes, self._files = files is not None, 512, files or []
        self._sharing = Sharing(layout, keeper, descriptor.id, self._socket.name, self._exports)
        self.group_trouble: str | None = None
        self._gid: int | None = _UNKNOWN
        if files is None:
            self._cover()

    @property
    def are_offered(self) -> bool:
        """Also by the keeper alone, from before the agent restarted."""
        return self._offered

    def mount(self, images: Sequence[int] = ()) -> None:
        """Has the keeper open the files and the socket. Those that forward lie over the images only if given them."""
        own = self._home.images if images or not self._are_forwarding else []
        self._files = files_for(self._layout, own, self._exports)
        for file in self._stand_ins():
            make_private(file.parent)
            file.touch(0o600)
        self._keeper.exchange(
            "offer_head" if self._are_forwarding else "offer", images, volume=self._volume, files=self._files,
            label=self._layout.label, threads=self.threads, nbd=str(self._socket), exports=self._exports,
        )  # fmt: skip
        self._offered = True

    def offer(self, sector_bytes: int) -> None:
        """Mounts them if need be, and gives each file its device."""
        if is_new := not self._offered:
            self.mount()
        self._sector_bytes = sector_bytes
        found = self._describe(self._device_for)
        self._guard([frontend.device for frontend in found])
        self.open, self._gid = found, _UNKNOWN
        for frontend, image in zip(self.open, self._home.images, strict=False):
            if is_new and frontend.device:
                discards.fit_to_image(frontend.device, image)

    def take_over(self, other: "Frontends") -> None:
        """The keeper has moved them from the write path to a session, or back."""
        self.open, self._files, self._sector_bytes, self._offered = other.open, other._files, other._sector_bytes, True
        self._gid, self.group_trouble = other._gid, other.group_trouble
        other.open, other._offered = [], False

    def find(self) -> list[Frontend]:
        """Those that are open, also if an earlier agent has opened them."""
        if self.open or not self._offered:
            return self.open
        return self._describe(lambda file, _: next(iter(self._own_devices(file)), None))

    def set_sector_size(self, sector_bytes: int) -> None:
        """Takes effect once the devices are idle."""
        if self.open and sector_bytes != self._sector_bytes and not self.users(patience_seconds=0):
            for device in self._devices():
                loop.set_sector_size(device, sector_bytes)
            self._sector_bytes = sector_bytes

    def set_group(self, name: str | None) -> None:
        """A failure is no reason to stop serving. It leaves the frontends to their owner, and sets `group_trouble`."""
        if not self.open:
            return
        gid, trouble, devices = group_id(name), missing_group(name), self._devices()
        if gid != self._gid:
            of_export = dict(zip(self._exports, self.open, strict=True))
            shown = private = self._describe(lambda _, export: of_export[export].device)
            try:
                if gid is None:
                    self._sharing.revoke(devices)
                else:
                    shown = self._sharing.grant(gid, private, self._stand_ins())
            except OSError as error:
                gid, trouble = _UNKNOWN, f"group={name or 'none'} is not in effect on this node: {describe(error)}."
                with contextlib.suppress(OSError):
                    self._sharing.revoke(devices)
            self.open, self._gid = shown, gid
        if trouble and trouble != self.group_trouble:
            _log.warning("%s: %s", self._exports[0], trouble)
        self.group_trouble = trouble

    def refresh_sizes(self) -> None:
        for frontend in self.open:
            if frontend.device and frontend.file:
                loop.refresh_size(frontend.device, frontend.file)

    def users(self, patience_seconds: float = 1) -> list[str]:
        """Waits a little for those that are leaving, as udev does after every change."""
        deadline = time.monotonic() + patience_seconds
        while (found := self._users()) and time.monotonic() < deadline:
            time.sleep(0.05)
        return found

    def flush(self) -> bool:
        """Flushes what the devices have cached. That can wait for a backup or a lease, so it may give up."""
        flusher = threading.Thread(target=_flush, args=(self._devices(),), name="flush", daemon=True)
        flusher.start()
        flusher.join(_FLUSH_SECONDS)
        return not flusher.is_alive()

    def withdraw(self) -> None:
        """Whoever still uses a frontend gets errors from now on. No request is waiting, as the ring is fenced or
        the session has failed. A session ends with its frontends."""
        if not self._offered and not self._are_forwarding:
            return
        self.open, self.group_trouble = [], None
        with contextlib.suppress(OSError):
            self._sharing.unbind()
        for device in (found := self._devices()):
            devices.release(self._layout, device)
        self._keeper.call("close_head" if self._are_forwarding else "withdraw", volume=self._volume)
        self._offered = False
        if len(found) < len(self._files):  # one may have lost both its mount and its link
            devices.detach_dead(self._layout, is_running=True)
        self._cover()
        for file in self._stand_ins():  # an application that opened one now would write to an empty file
            with contextlib.suppress(OSError):
                file.unlink()

    def _describe(self, device_for: Callable[[str, str], str | None]) -> list[Frontend]:
        files: Sequence[str | None] = self._files or [None] * len(self._exports)
        return [
            Frontend(file, device_for(file, export) if file else None, nbd_uri(export, self._socket))
            for file, export in zip(files, self._exports, strict=True)
        ]

    def _guard(self, loop_devices: list[str | None]) -> None:
        try:
            self._keeper.call("guard", volume=self._volume, loop_devices=loop_devices)
        except OSError as error:
            if error.errno != errno.ENOSYS:  # a keeper of an earlier release refuses no writer
                raise

    def _cover(self) -> None:
        for image in self._home.images:
            covers.cover(image)

    def _stand_ins(self) -> list[Path]:
        """The files from which block devices are served, and the disks of a head without a copy."""
        return [file for file in map(Path, self._files) if file.parent == _stand_in_folder(self._layout)]

    def _users(self) -> list[str]:
        if not self._offered:
            return []
        counts = self._keeper.call("head_users" if self._are_forwarding else "users", volume=self._volume)
        own = self._devices()
        found = [f"NBD client {process_name(pid)}" for pid in counts["nbd_pids"]]
        for file, open_files in zip(self._files, counts["open_files"], strict=True):
            named = holders(file, own_devices=own) if leftovers.has_frontend(file) else []
            unnamed = open_files > len({*loop.backed_by(file), *self._own_devices(file)}) and not named
            found += [*named, *([f"a process that has {file} open"] * unnamed)]
        return list(dict.fromkeys(found))

    def _devices(self) -> list[str]:
        if self.open:
            return [frontend.device for frontend in self.open if frontend.device]
        return [device for file in self._files for device in self._own_devices(file)] if self._offered else []

    def _own_devices(self, file: str) -> list[str]:
        if leftovers.has_frontend(file):
            return devices.own_devices(self._layout.label, file)
        # The file was moved or deleted, so only the link leads to its device.
        linked = os.path.realpath(devices.DEVICE_LINKS / self._exports[self._files.index(file)])
        return [linked] if loop.backing_file(linked) and loop.tag_of(linked) == self._layout.label else []

    def _device_for(self, file: str, export: str) -> str | None:
        if not loop.available():
            return None
        if not leftovers.has_frontend(file):  # a new device would write whatever lies at that path now
            return next(iter(self._own_devices(file)), None)
        try:
            device = devices.provide(self._layout, file, self._sector_bytes)
        except OSError as error:
            _log.warning("%s has no block device: %s", export, describe(error))
            return None
        with contextlib.suppress(OSError):
            devices.DEVICE_LINKS.mkdir(exist_ok=True)
            link = devices.DEVICE_LINKS / export
            # Another node on this host may serve a volume of the same name.
            if link.is_symlink() and not _is_served(os.readlink(link)):
                link.unlink()
            link.symlink_to(device)
        return device


def files_for(layout: Layout, images: Sequence[str], exports: Sequence[str]) -> list[str]:
    """Where the files of these disks are mounted."""
    stand_ins = [str(_stand_in_folder(layout) / export) for export in exports]
    pairs = zip(images or stand_ins, stand_ins, strict=True)
    return [stand_in if Path(image).is_block_device() else image for image, stand_in in pairs if can_mount()]


def _stand_in_folder(layout: Layout) -> Path:
    return layout.run / "disks"


def _is_served(device: str) -> bool:
    file = loop.backing_file(device)
    return file is not None and leftovers.has_frontend(file)


def _flush(paths: Sequence[str]) -> None:
    for device in paths:
        with contextlib.suppress(OSError):
            loop.flush(device)
