"""A node's loop devices, which belong to the machine and outlive every process and mount.

A device's tag can be read only while its file is served. So a device is also recorded in the state directory, and
until then it goes by itself with the agent that attached it. No process holds it open after that: the kernel writes a
device's cache out at its last close, which would then never come, or come from a dying keeper and wait for ever.
"""

import contextlib
import json
import logging
import os
from collections.abc import Callable
from pathlib import Path

from volrep.agent.base.errors import describe
from volrep.agent.base.layout import Layout
from volrep.kernel_shim import grants, loop
from volrep.kernel_shim.mounts import FILESYSTEM, mounts

DEVICE_LINKS = Path("/dev/volrep")

_UNMOUNTED = "/"  # the name of a backing file whose mount has gone
_log = logging.getLogger("volrep.keeper")


def own_devices(label: str, file: str) -> list[str]:
    """Those on a file that is being served."""
    return [device for device in loop.backed_by(file) if loop.tag_of(device) == label]


def unmounted_devices(layout: Layout) -> list[str]:
    """Those on record whose file has lost its mount, as when it was deleted in another namespace. They still work."""
    records = set(_records(layout).glob("*"))
    return [one for one in loop.devices() if loop.backing_file(one) == _UNMOUNTED and _record(layout, one) in records]


def provide(layout: Layout, file: str, sector_bytes: int) -> str:
    """The device that an earlier agent has left on the file, or else a new one."""

    def record(device: str) -> None:
        try:
            _records(layout).mkdir(0o700, exist_ok=True)
            _record(layout, device).touch(0o600)
        except OSError as error:
            _log.warning("%s is not on record, so a kill may leave it attached: %s", device, describe(error))

    for device in loop.backed_by(file):
        if loop.adopt(device, layout.label, record):
            return device
    return loop.attach(file, sector_bytes, layout.label, record)


def release(layout: Layout, device: str) -> None:
    """Detaches a device whose file is still served, and forgets it."""
    record = _record(layout, device)
    if detach(device, lambda: loop.tag_of(device) == layout.label):
        with contextlib.suppress(OSError):
            record.unlink()


def detach(device: str, is_ours: Callable[[], bool] = lambda: True) -> bool:
    """Removes the device's links and its group's access first, since its number may soon belong to something else.

    The device is held while `is_ours` judges it, so it cannot become another's in between.
    """
    with loop.held(device) as is_attached:
        if not is_attached or not is_ours():
            return False
        for link in _links_to(device):
            with contextlib.suppress(OSError):
                link.unlink()
        grants.revoke(device)
        loop.detach(device)
        return True


def detach_dead(layout: Layout, *, is_running: bool) -> dict[str, str | None]:
    """Detaches the node's devices whose files nobody serves any more. Returns each with the path of its file.

    While the node `is_running`, the devices on its mounts are not even opened, as their images may be stalled.
    """
    records = set(_records(layout).glob("*"))
    served = {mount.target for mount in mounts() if is_running and mount.filesystem == FILESYSTEM}
    detached = {}
    for device in loop.devices():
        file, record = loop.backing_file(device), _record(layout, device)
        is_ours = record in records or (file == _UNMOUNTED and _is_linked(layout, device))
        try:
            if is_ours and file not in served and _detach_if_dead(layout, device, record):
                detached[device] = file
                continue
        except OSError as error:
            _log.warning("%s stays attached until `losetup -d` is run on it: %s", device, describe(error))
        records.discard(record)
    for record in records:
        with contextlib.suppress(OSError):
            label, name, *_ = *record.name.split("."), ""
            if label == layout.label and loop.backing_file(name) is None:  # somebody else has detached it
                grants.revoke(f"/dev/{name}")
        with contextlib.suppress(OSError):
            record.unlink()
    return detached


def _detach_if_dead(layout: Layout, device: str, record: Path) -> bool:
    return detach(device, lambda: _record(layout, device) == record and loop.is_dead(device))


def _is_linked(layout: Layout, device: str) -> bool:
    """Whether it has the link of one of the node's volumes. Earlier releases kept no other record."""
    exports = [link.name for link in _links_to(device)]
    for path in layout.volumes.glob("*/volume.json") if exports and loop.is_plain(device) else ():
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            name = json.loads(path.read_bytes())["descriptor"]["name"]
            if any(name in (export, export.rpartition(".")[0]) for export in exports):
                return True
    return False


def _links_to(device: str) -> list[Path]:
    found = []
    for link in DEVICE_LINKS.glob("*"):
        with contextlib.suppress(OSError):
            if os.readlink(link) == device:
                found.append(link)
    return found


def _records(layout: Layout) -> Path:
    return layout.run / "devices"


def _record(layout: Layout, device: str) -> Path:
    """An empty file. Its name fits no later use of the device, and no copy of the state directory."""
    return _records(layout) / f"{layout.label}.{loop.attachment_id(device)}"
