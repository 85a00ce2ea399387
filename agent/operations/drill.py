"""The agent's part of `drill`: a throwaway writable view of this backup, for as long as the command stays connected."""

import contextlib
import functools
import secrets
from dataclasses import asdict
from typing import Any

from volrep.agent.base.clock import iso_time
from volrep.agent.base.frontend_names import Frontend, export_names, nbd_uri
from volrep.agent.node.node import Node
from volrep.agent.operations.checks import record_check
from volrep.agent.operations.common import backing_up
from volrep.agent.operations.views import DRILL_PREFIX, unnamed_files, viewing
from volrep.agent.rpc.server import Caller
from volrep.agent.store.blocks import all_blocks
from volrep.agent.store.view import View
from volrep.agent.volume.frontends.readers import ViewBacking
from volrep.kernel_shim import loop
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.mounts import can_mount
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export
from volrep.kernel_shim.view_device import ViewDevice

_FUSE_THREADS = 2


def open_drill(node: Node, caller: Caller, volume: str, at: str | None) -> dict[str, Any]:
    held, backup = backing_up(node, volume, "drill")
    descriptor, undo = held.descriptor, caller.cleanup
    names, tag = export_names(held.name, len(descriptor.sizes)), DRILL_PREFIX + secrets.token_hex(4)
    paths = [node.layout.views / f"{tag}-{disk}" for disk in range(len(names))]
    mounting = can_mount() and loop.available()
    for path in paths:
        path.touch(0o600)
        undo.callback(path.unlink)
    if mounting:
        fds = undo.enter_context(unnamed_files(node.layout, len(paths)))
    else:
        fds = [undo.enter_context(path.open("r+b")).fileno() for path in paths]
    view, time_ns = undo.enter_context(viewing(backup, fds, at))
    lost = _lost_now(node, descriptor.id, descriptor.primary) if at is None else None
    if not mounting:
        _detach(caller, view)
    devices = [ViewDevice(ViewBacking(view, disk), size, read_only=False) for disk, size in enumerate(view.sizes)]
    undo.callback(devices.clear)  # not before the frontends have closed
    for path, device in zip(paths, devices, strict=True) if mounting else ():
        undo.callback(FuseFrontend.mount(str(path), node.layout.label, device.pointer, _FUSE_THREADS).close)
    socket, exports = node.layout.nbd_socket(tag), dict(zip(names, map(Export, view.sizes), strict=True))
    frontend = NbdFrontend(
        listen(str(socket)), lambda: exports, lambda name: (devices[names.index(name)].pointer, lambda: None)
    )
    undo.enter_context(contextlib.closing(frontend))
    age_seconds = (backup.downlink.primary_time_ns() - time_ns) / 1e9 if at else backup.downlink.unheard_seconds()
    return {
        "volume": held.name,
        "node": node.options.name,
        "time": iso_time(time_ns),
        "rpo_seconds": lost["lag_seconds"] if lost else round(age_seconds, 3),
        "rpo_bytes": lost["lag_bytes"] if lost else None,
        "sector_bytes": descriptor.settings.sector_size,
        "mounted": mounting,
        "doors": [
            asdict(Frontend(str(path), None, nbd_uri(name, socket))) for path, name in zip(paths, names, strict=True)
        ],
    }


def close_drill(node: Node, caller: Caller, volume: str, outcome: dict[str, Any]) -> bool:
    caller.cleanup.close()
    record_check(node, node.find(volume)[0], "drill", **outcome)
    return True


def _lost_now(node: Node, volume: str, primary: str) -> dict[str, Any] | None:
    """This backup's lag, which only the primary knows."""
    reports = node.cluster.ask_each([primary], "reports", dict[str, Any], 0.3, ids=[volume]).get(primary, {})
    backups = reports.get(volume, {}).get("backups", [])
    return next((found for found in backups if found["node"] == node.cluster.name_of(node.cluster.me)), None)


def _detach(caller: Caller, view: View) -> None:
    """Without FUSE a check gets plain files, so the view must lie in them whole."""
    view.fill(functools.partial(caller.progress, "copying"))
    view.preserve(all_blocks(view.sizes))
