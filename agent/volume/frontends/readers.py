"""A backup's disks as devices: views for drills, and the read-only NBD frontend."""

import contextlib
import errno
import tempfile
from collections.abc import Callable
from typing import Any

from volrep.agent.base.frontend_names import Frontend, export_names, nbd_uri
from volrep.agent.base.layout import Layout
from volrep.agent.replication.backup.moments import Moment, open_view
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.disks import Readable
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.view import View, overlay_in
from volrep.kernel_shim.native import Buffer
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export
from volrep.kernel_shim.patches import DATA, ZERO, Extent, Patch, table_of
from volrep.kernel_shim.view_device import Backing, ViewDevice

_LIVE = "@live"


class ViewBacking:
    def __init__(self, view: View, disk: int) -> None:
        self._view, self._disk = view, disk

    def read(self, offset: int, length: int) -> Buffer:
        return _read(self._view, self._disk, offset, length)

    def write(self, offset: int, length: int, data: Buffer | None) -> None:
        if length:
            self._view.apply(
                Patch(table_of([Extent(offset, length, self._disk, ZERO if data is None else DATA)]), data or b"")
            )

    def seek(self, offset: int, hole: bool) -> int:
        return self._view.seek(self._disk, offset, hole=hole)


class LiveBacking:
    """Reads that are never older than the primary's last completed flush.

    A flush returns only when every current backup has staged the writes before it. Blocks are dirty from then until
    they are applied, and the replica's lock is held for just that time, so a read waits that out.
    """

    def __init__(self, replica: Replica, disk: int, is_current: Callable[[], bool]) -> None:
        self._replica, self._disk, self._is_current = replica, disk, is_current

    def read(self, offset: int, length: int) -> Buffer:
        if self._is_current():
            with self._replica.lock:
                if self._replica.is_up_to_date():
                    return _read(self._replica.checked, self._disk, offset, length)
        raise OSError(errno.EIO, "this copy is out of date")

    def write(self, offset: int, length: int, data: Buffer | None) -> None:
        raise OSError(errno.EROFS, "a backup is read-only")

    def seek(self, offset: int, hole: bool) -> int:
        return self._replica.state.sizes[self._disk] if hole else offset


class ReaderFrontend:
    """Each connection to NAME gets a snapshot of its own. NAME@live follows the primary, with `mode=sync`."""

    def __init__(self, layout: Layout, name: str, replica: Replica, is_current: Callable[[], bool]) -> None:
        self.offers_live = False
        self._layout, self._replica, self._is_current = layout, replica, is_current
        self._names, socket = export_names(name, len(replica.state.sizes)), layout.nbd_socket(name)
        self._frontend = NbdFrontend(listen(str(socket)), self._exports, self._open)
        self.frontends = [Frontend(nbd=nbd_uri(export, socket)) for export in self._names]

    def close(self) -> None:
        self._frontend.close()

    def _exports(self) -> dict[str, Export]:
        state = self._replica.state
        return {
            name + suffix: Export(size_bytes, read_only=True, multi_conn=False)
            for suffix in ("", _LIVE)[: 1 + self.offers_live]
            for name, size_bytes in zip(self._names, state.sizes, strict=True)
            if state.whole
        }

    def _open(self, export: str) -> tuple[Any, Callable[[], None]]:
        replica, disk, opened = self._replica, self._names.index(export.removesuffix(_LIVE)), contextlib.ExitStack()
        backing: Backing = LiveBacking(replica, disk, self._is_current)
        with replica.lock:
            sizes = [size_bytes * (number == disk) for number, size_bytes in enumerate(replica.state.sizes)]
            if not export.endswith(_LIVE):
                backing = ViewBacking(opened.enter_context(contextlib.closing(self._snapshot(sizes))), disk)
        device = ViewDevice(backing, sizes[disk], read_only=True)
        opened.callback(lambda: device)  # keeps it alive for as long as the client
        return device.pointer, opened.close

    def _snapshot(self, sizes: list[int]) -> View:
        if not self._replica.state.whole:
            raise OSError(errno.EIO, "this copy is not whole")
        with tempfile.TemporaryFile(dir=self._layout.views) as file:
            overlay = overlay_in([file.fileno() if size_bytes else -1 for size_bytes in sizes], sizes)
        try:
            return open_view(self._replica, Moment(), overlay)
        except Damaged as error:
            raise OSError(errno.EIO, str(error)) from error


def _read(disks: Readable, disk: int, offset: int, length: int) -> Buffer:
    try:
        return disks.read(table_of([Extent(offset, length, disk)])) if length else b""
    except Damaged as error:
        raise OSError(errno.EIO, str(error)) from error
