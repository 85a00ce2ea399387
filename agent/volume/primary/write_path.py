"""Gets hold of a primary's write path, which the keeper may have kept open for an earlier agent, and of its log."""

import contextlib
import logging
import os
import secrets
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.layout import sync_directory
from volrep.agent.replication.primary.recovery import next_stream_start, saved_state
from volrep.agent.replication.primary.source_state import SourceState
from volrep.agent.store.disks import ImageDisks
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.store.keyvalue import Damaged, Store
from volrep.agent.volume.context import Allowance, Context
from volrep.agent.volume.images import claimed, own_disks
from volrep.agent.volume.last_write import note_path
from volrep.agent.volume.local import Home
from volrep.kernel_shim.images import is_device, size_of
from volrep.kernel_shim.ring import Ring

STORE = "log"

_T = TypeVar("_T")
_log = logging.getLogger(__name__)


class Attachment(NamedTuple):
    ring: Ring
    disks: ImageDisks
    frontends_are_offered: bool


def attach(context: Context, home: Home, folder: LmdbFolder, allowance: Allowance) -> Attachment:
    keeper, volume = context.keeper, home.local.descriptor.id
    held, fds = keeper.exchange("attach", (), volume=volume)
    if held is None:
        _open_in_keeper(context, home, folder, allowance)
        held, fds = keeper.exchange("attach", (), volume=volume)
    with contextlib.ExitStack() as undo:
        for fd in fds:
            undo.callback(os.close, fd)
        ring = Ring(
            os.dup(fds[0]),
            lambda clear: keeper.call("sweep", volume=volume, clear=clear),
            lambda everywhere: keeper.call("report_gap", volume=volume, everywhere=everywhere),
        )
        return Attachment(ring, own_disks(fds[1:], ring.sizes), held["offered"])


def read_log(home: Home, folder: LmdbFolder, read: Callable[[Store], _T]) -> _T:
    """A damaged log is dropped, and `read` is given an empty one."""
    try:
        return read(folder.open(STORE))
    except Damaged as error:
        _log.warning("%s: %s, so every block will be compared with the backups", home.local.descriptor.name, error)
        folder.delete(STORE)
        return read(folder.open(STORE))


def _open_in_keeper(context: Context, home: Home, folder: LmdbFolder, allowance: Allowance) -> None:
    def ending(store: Store) -> tuple[SourceState | None, int]:
        return (state := saved_state(store)), next_stream_start(store, state)

    volume, (state, start) = home.local.descriptor.id, read_log(home, folder, ending)
    with claimed(home.images, exclusive=True) as fds:
        sizes = [_size(home, *found) for found in zip(home.images, fds, home.local.sizes, strict=True)]
        if state is None:
            home.intent.unlink(missing_ok=True)
        memory = {"ring_bytes": allowance.ring_bytes, "stream": secrets.randbits(62) + 1, "start": start}
        context.keeper.exchange(
            "open", fds, volume=volume, sizes=sizes, intent=str(home.intent), direct=allowance.direct,
            note=note_path(context.layout, volume), memory={**memory, "earliest_ns": state.time_ns if state else 0},
        )  # fmt: skip
    sync_directory(home.path)


def _size(home: Home, image: str, fd: int, expected_bytes: int) -> int:
    if (size_bytes := size_of(fd)) < expected_bytes:
        raise VolrepError(
            f"{image} has been cut from {expected_bytes} to {size_bytes} bytes, so it is not served and the "
            f"backups are left as they are. Put it back, or run `volrep failover {home.local.descriptor.name}` there."
        )
    return expected_bytes if is_device(fd) else size_bytes
