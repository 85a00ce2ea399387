"""The agent's part of `mount`: a view of a recovery point as a file, for as long as anything has that file open.

The view is writable and thrown away, so that the kernel can replay a filesystem's journal on it.
"""

import contextlib
import logging
import secrets
import tempfile
import threading
import time
from pathlib import Path

import msgspec

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import Refused, describe
from volrep.agent.operations.agent import Agent, check_disk_among
from volrep.agent.operations.points import find_point
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.store.disks import Disks
from volrep.agent.store.view import View, overlay_in
from volrep.agent.volume.api import ViewBacking
from volrep.kernel_shim import loop, point_mounts
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.mounts import can_mount
from volrep.kernel_shim.view_device import ViewDevice

_FUSE_THREADS, _WATCH_SECONDS = 2, 0.25
_log = logging.getLogger("volrep.mount")


class OpenedPoint(msgspec.Struct):
    volume: str
    time: str
    disk: int
    sector_bytes: int
    file: str


class OpenPoint(Request[OpenedPoint], method="open_point"):
    """The caller must have opened the file by the time that it hangs up."""

    volume: str
    at: str | None
    disk: int | None


def open_point(agent: Agent, call: Call, request: OpenPoint) -> OpenedPoint:
    point = find_point(agent, request.volume, request.at, "mount")
    disk = check_disk_among(point.volume, point.disks, request.disk)
    if not can_mount() or not loop.available():
        raise Refused("This node cannot mount: that needs root, FUSE and loop devices. Use `volrep export --at`.")
    path = agent.layout.views / (point_mounts.PREFIX + secrets.token_hex(4))

    def one_disk(sizes: list[int]) -> Disks:
        with tempfile.TemporaryFile(dir=agent.layout.views) as file:
            return overlay_in([file.fileno() if number == disk else -1 for number in range(len(sizes))], sizes)

    with contextlib.ExitStack() as undo:
        path.touch(0o600)
        undo.callback(path.unlink)
        view, time_ns = undo.enter_context(point.viewing(one_disk))
        devices = [ViewDevice(ViewBacking(view, disk), view.sizes[disk], read_only=False)]
        undo.callback(devices.clear)  # not before the frontend has closed
        frontend = FuseFrontend.mount(str(path), agent.layout.label, devices[0].pointer, _FUSE_THREADS)
        undo.callback(_close, frontend, path)
        call.cleanup.callback((hung_up := threading.Event()).set)
        arguments = (undo.pop_all(), view, disk, frontend, hung_up)
    threading.Thread(target=_keep, args=arguments, name="mounted point", daemon=True).start()
    return OpenedPoint(point.volume, iso_time(time_ns), disk, point.sector_bytes, str(path))


def _keep(undo: contextlib.ExitStack, view: View, disk: int, frontend: FuseFrontend, hung_up: threading.Event) -> None:
    try:
        with undo:
            hung_up.wait()
            while frontend.open_files():
                view.seek(disk, view.sizes[disk], hole=True)  # raises once the view is lost
                time.sleep(_WATCH_SECONDS)
    except OSError as error:
        _log.warning("a mounted recovery point has ended: %s", describe(error))


def _close(frontend: FuseFrontend, path: Path) -> None:
    left = point_mounts.mounted_from(str(path))
    frontend.close()
    point_mounts.remove(left)
