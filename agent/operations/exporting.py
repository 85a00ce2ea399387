"""`export`: a consistent, sparse copy of one disk, into a file that the command line has opened."""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator
from typing import Any

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.cluster.records import Descriptor
from volrep.agent.net.channel import Closed
from volrep.agent.node.node import Node
from volrep.agent.operations import placing, remote
from volrep.agent.operations.common import backing_up, check_disk, serving
from volrep.agent.operations.views import viewing
from volrep.agent.replication.messages import Commit, ResyncPart
from volrep.agent.rpc.server import Caller, Cancelled
from volrep.agent.store.blocks import bytes_in, data_blocks
from volrep.agent.store.packing import Malformed
from volrep.agent.store.view import overlay_in
from volrep.agent.volume.backup.backup import Backup


def export(node: Node, caller: Caller, volume: str, disk: int | None, at: str | None, diverged: bool) -> dict[str, Any]:
    descriptor, held = node.find(volume)
    number, me = check_disk(descriptor, disk or 0), node.cluster.me
    if not caller.line or not caller.line.fds:
        raise BadValue("No file came with the request. Use `volrep export`.")
    fds = [caller.line.fds[-1] if index == number else -1 for index in range(len(descriptor.sizes))]
    source = me
    if diverged or (me in descriptor.backups and held):
        backup = backing_up(node, volume, "export --diverged")[1]
        with viewing(backup, fds, at, diverged) as (view, time_ns):
            view.fill(functools.partial(caller.progress, "copying"))
    elif descriptor.primary == me and at is None:
        _, primary = serving(node, caller, volume)
        time_ns = _write(caller, fds, primary.copy_live(), bytes_in(data_blocks(primary.disks)))
    else:
        source, time_ns = _fetch(node, caller, descriptor, fds, remote.Request(descriptor.name, number, at))
    os.fsync(fds[number])
    size_bytes = os.fstat(fds[number]).st_size
    return {
        "node": node.cluster.name_of(source),
        "time": iso_time(time_ns),
        "size_bytes": size_bytes,
        "disks": len(fds),
    }


def freshness(node: Node, _caller: Caller, volume: str) -> int:
    """The time of this node's copy."""
    descriptor, held = node.find(volume)
    if held and held.is_serving:
        return 1 << 62
    if not held or not isinstance(backup := held.role, Backup) or not backup.replica.state.whole:
        raise Refused(f"This node has no whole copy of {descriptor.name}.")
    return backup.replica.state.time_ns


def _fetch(
    node: Node, caller: Caller, descriptor: Descriptor, fds: list[int], request: remote.Request
) -> tuple[str, int]:
    failure = VolrepError(f"No node with a whole copy of {descriptor.name} answers. See `volrep status`.")
    for holder in _holders(node, descriptor, with_history=request.at is not None):
        try:
            with remote.reading(node, holder, request) as (offer, messages):
                return holder, _write(caller, fds, messages, offer.total_bytes)
        except Cancelled:
            raise
        except VolrepError as error:
            failure = error
        except (Closed, Malformed) as error:
            failure = VolrepError(f"Reading from {node.cluster.name_of(holder)} failed: {error}. Try again.")
        os.ftruncate(max(fds), 0)
    raise failure


def _holders(node: Node, descriptor: Descriptor, *, with_history: bool) -> Iterator[str]:
    """Column by column, the freshest first."""
    for column in placing.reader_columns(node, descriptor):
        asked = [
            holder
            for holder in column
            if holder != node.cluster.me and not (with_history and holder == descriptor.primary)
        ]
        times = node.cluster.ask_each(asked, "freshness", int, 2, volume=descriptor.name)
        yield from sorted(times, key=times.__getitem__, reverse=True)


def _write(caller: Caller, fds: list[int], messages: Iterable[ResyncPart | Commit], total_bytes: int) -> int:
    """Returns the time of the image."""
    done_bytes = 0
    with contextlib.closing(overlay_in(fds, [0] * len(fds))) as file:
        for message in messages:
            sizes = [size_bytes * (fd >= 0) for fd, size_bytes in zip(fds, message.sizes, strict=True)]
            file.grow(sizes)
            if isinstance(message, Commit):
                return message.time_ns
            patch = message.patch.unpack(message.sizes)
            file.apply(patch.within(sizes))
            done_bytes += len(patch.data)
            caller.progress("copying", min(done_bytes, total_bytes), total_bytes)
    raise VolrepError("The copy ended early. Try again.")
