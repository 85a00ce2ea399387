"""The ways into a primary's disks: a file, a loop device and NBD. The keeper serves them; the agent arranges them."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from volrep.agent.base.errors import describe
from volrep.agent.base.frontend_names import Frontend, export_names, nbd_uri
from volrep.agent.base.layout import Layout, make_private
from volrep.agent.keeper import devices, leftovers
from volrep.agent.keeper.wire import KeeperClient
from volrep.agent.volume.local import Home
from volrep.kernel_shim import covers, discards, loop
from volrep.kernel_shim.holders import holders, process_name
from volrep.kernel_shim.mounts import can_mount

_FLUSH_SECONDS = 10
_log = logging.getLogger(__name__)


class Frontends:
    """Beneath the mount on each image lies a cover, so the path is read-only whenever it is not served."""

    def __init__(self, layout: Layout, keeper: KeeperClient, home: Home, threads: int, *, offered: bool) -> None:
        descriptor = home.local.descriptor
        self.open: list[Frontend] = []
        self._keeper, self._layout, self._volume, self._images = keeper, layout, descriptor.id, home.images
        self._exports = export_names(descriptor.name, len(self._images))
        self._socket = layout.nbd_socket(descriptor.name)
        self._offered, self._sector_bytes, self._threads = offered, 512, threads
        self._files = [self._file_for(*pair) for pair in zip(self._images, self._exports, strict=True) if can_mount()]
        if not offered:
            self._cover()

    @property
    def are_offered(self) -> bool:
        """Also by the keeper alone, from before the agent restarted."""
        return self._offered

    def offer(self, sector_bytes: int) -> None:
        if is_new := not self._offered:
            for file in self._stand_ins():
                make_private(file.parent)
                file.touch(0o600)
            self._keeper.call(
                "offer", volume=self._volume, files=self._files, label=self._layout.label, threads=self._threads,
                nbd=str(self._socket), exports=self._exports,
            )  # fmt: skip
            self._offered = True
        self._sector_bytes = sector_bytes
        self.open = self._describe(self._device_for)
        for frontend, image in zip(self.open, self._images, strict=True):
            if is_new and frontend.device:
                discards.fit_to_image(frontend.device, image)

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
        """Whoever still uses a frontend gets errors from now on. The ring is fenced, so no request is waiting."""
        self.open = []
        for device in (found := self._devices()):
            devices.release(self._layout, device)
        self._keeper.call("withdraw", volume=self._volume)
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

    def _cover(self) -> None:
        for image in self._images:
            covers.cover(image)

    def _stand_ins(self) -> list[Path]:
        """The files from which block devices are served."""
        return [Path(file) for file in self._files if file not in self._images]

    def _users(self) -> list[str]:
        if not self._offered:
            return []
        counts, own = self._keeper.call("users", volume=self._volume), self._devices()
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

    def _file_for(self, image: str, export: str) -> str:
        return str(self._layout.run / "disks" / export) if Path(image).is_block_device() else image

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


def _is_served(device: str) -> bool:
    file = loop.backing_file(device)
    return file is not None and leftovers.has_frontend(file)


def _flush(paths: Sequence[str]) -> None:
    for device in paths:
        with contextlib.suppress(OSError):
            loop.flush(device)
