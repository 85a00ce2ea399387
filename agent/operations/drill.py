"""The agent's part of `drill`: a throwaway writable view of this backup, for as long as the command stays connected."""

import contextlib
import functools
import secrets
import weakref

import msgspec

from volrep.agent.base.clock import iso_time
from volrep.agent.base.frontend_names import Frontend, export_names, nbd_uri
from volrep.agent.base.layout import Layout, make_private
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.checks import record_check
from volrep.agent.operations.status import GetReports
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.store.blocks import all_blocks
from volrep.agent.store.view import View, overlay_in
from volrep.agent.volume.api import BackupReport, Check, ViewBacking
from volrep.kernel_shim import loop
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.mounts import can_mount
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export
from volrep.kernel_shim.view_device import ViewDevice

_PREFIX = "_drill-"  # no volume's name begins so
_FUSE_THREADS = 2
_views = weakref.WeakKeyDictionary[Call, View]()  # all the requests of a connection share one `Call`


class Drill(msgspec.Struct, rename={"frontends": "doors"}):
    volume: str
    node: str
    time: str
    rpo_seconds: float
    rpo_bytes: int | None
    sector_bytes: int
    mounted: bool
    frontends: list[Frontend]


class OpenDrill(Request[Drill], method="open_drill"):
    volume: str
    at: str | None


class CloseDrill(Request[bool], method="close_drill"):
    volume: str
    outcome: Check


def open_drill(agent: Agent, call: Call, request: OpenDrill) -> Drill:
    volume, backup = agent.volumes.find_backup(request.volume, "drill")
    backup.check_can_take_over()
    descriptor, undo, at = volume.descriptor, call.cleanup, request.at
    names, tag = export_names(volume.name, len(descriptor.sizes)), _PREFIX + secrets.token_hex(4)
    paths = [agent.layout.views / f"{tag}-{disk}" for disk in range(len(names))]
    mounting = can_mount() and loop.available()
    for path in paths:
        path.touch(0o600)
        undo.callback(path.unlink)
    fds = [] if mounting else [undo.enter_context(path.open("r+b")).fileno() for path in paths]
    view, time_ns = undo.enter_context(backup.viewing(at, None if mounting else functools.partial(overlay_in, fds)))
    _views[call] = view
    lag = _lag_now(agent, descriptor) if at is None else None
    if not mounting:
        _detach(call, view)
    devices = [ViewDevice(ViewBacking(view, disk), size, read_only=False) for disk, size in enumerate(view.sizes)]
    undo.callback(devices.clear)  # not before the frontends have closed
    for path, device in zip(paths, devices, strict=True) if mounting else ():
        undo.callback(FuseFrontend.mount(str(path), agent.layout.label, device.pointer, _FUSE_THREADS).close)
    socket, exports = agent.layout.nbd_socket(tag), dict(zip(names, map(Export, view.sizes), strict=True))
    frontend = NbdFrontend(
        listen(str(socket)), lambda: exports, lambda name: (devices[names.index(name)].pointer, lambda: None)
    )
    undo.enter_context(contextlib.closing(frontend))
    age_seconds = backup.age_seconds(time_ns) if at else backup.report().unheard_seconds
    return Drill(
        volume=volume.name,
        node=agent.options.name,
        time=iso_time(time_ns),
        rpo_seconds=lag.lag_seconds if lag else round(age_seconds, 3),
        rpo_bytes=lag.lag_bytes if lag else None,
        sector_bytes=descriptor.settings.sector_size,
        mounted=mounting,
        frontends=[Frontend(str(path), None, nbd_uri(name, socket)) for path, name in zip(paths, names, strict=True)],
    )


def close_drill(agent: Agent, call: Call, request: CloseDrill) -> bool:
    """Returns False if the view has blocks that fail their checksums. The drill has then failed, whatever it saw."""
    is_sound = (view := _views.pop(call, None)) is None or not view.damage()
    call.cleanup.close()
    outcome = request.outcome if is_sound else request.outcome | {"passed": False}
    record_check(agent, agent.volumes.find(request.volume)[0], "drill", outcome)
    return is_sound


def clear_leftovers(layout: Layout) -> None:
    """Of the drills of an agent that was killed."""
    make_private(layout.views)
    sockets = layout.nbd_socket(_PREFIX + 8 * "0").parent.glob(f"{_PREFIX}*")
    for leftover in (*layout.views.iterdir(), *sockets):
        leftover.unlink()


def _lag_now(agent: Agent, descriptor: Descriptor) -> BackupReport | None:
    """This backup's lag, which only the primary knows."""
    cluster = agent.cluster
    reports = cluster.ask_each([descriptor.primary], GetReports([descriptor.id]), 0.3).get(descriptor.primary, {})
    backups = reports[descriptor.id].backups if descriptor.id in reports else []
    return next((found for found in backups if found.node == cluster.name_of(cluster.me)), None)


def _detach(call: Call, view: View) -> None:
    """Without FUSE a check gets plain files, so the view must lie in them whole."""
    view.fill(functools.partial(call.progress, "copying"), despite_damage=True)
    view.preserve(all_blocks(view.sizes))
