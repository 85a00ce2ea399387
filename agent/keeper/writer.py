"""The program that `write_out.py` runs. It reads its task, prints one line of outcomes, and exits at once."""

import contextlib
import functools
import json
import os
import re
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from volrep.agent.base.errors import describe
from volrep.agent.keeper.devices import own_devices
from volrep.agent.keeper.lanes import Lanes, unfinished
from volrep.kernel_shim import stacks
from volrep.kernel_shim.holders import holders, is_claimed, process_name
from volrep.kernel_shim.mounts import FILESYSTEM, mounts

_LOOK_SECONDS, _LEAVING_SECONDS = 0.2, 1.0
_TOO_LATE = "the disk did not take them in time, as its image is stalled, or it waits for a backup or a lease"


@dataclass
class _Disk:
    layers: list[stacks.Layer]
    find_users: Callable[[], list[str]]
    users: list[str] = field(default_factory=list)
    activity: list[str] = field(default_factory=list)
    active_at: float = field(default_factory=time.monotonic)

    def begin(self) -> None:
        """A device that nobody has open has nothing cached. udev opens one for a moment after every change."""
        deadline = time.monotonic() + _LEAVING_SECONDS
        while (users := self.find_users()) and time.monotonic() < deadline:
            time.sleep(_LOOK_SECONDS)
        self.users = users
        self.write_out()

    def write_out(self) -> None:
        errors, self.active_at = [], time.monotonic()
        for layer in self.layers if self.users or len(self.layers) > 1 else ():
            try:
                stacks.write_out(layer)
            except OSError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def quiet_seconds(self) -> float:
        if (activity := [layer.activity() for layer in self.layers]) != self.activity:
            self.activity, self.active_at = activity, time.monotonic()
        return time.monotonic() - self.active_at


def _users_of(file: str, label: str, layers: list[stacks.Layer]) -> list[str]:
    own = own_devices(label, file)
    # `holders` goes by the file's path, and so misses a loop device that was attached by another one.
    others = [layer.device for layer in layers if re.fullmatch(r"loop\d+", layer.name) and layer.device not in own]
    return holders(file, own_devices=own) or [f"loop device {device}" for device in others]


def _name_clients(pids: list[int]) -> list[str]:
    return [f"NBD client {process_name(pid)}" for pid in pids]


def _open_paths() -> set[str]:
    """One pass over all processes rules out the idle disks. Naming a disk's users takes passes of its own."""
    found = set()
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError):
            for fd in os.listdir(f"/proc/{pid}/fd"):
                with contextlib.suppress(OSError):
                    found.add(os.readlink(f"/proc/{pid}/fd/{fd}"))
    return found


def _find_disks(label: str, files: list[str], devices: list[str], clients: dict[str, list[int]]) -> dict[str, _Disk]:
    machine, opened, disks = stacks.Stacks(), _open_paths(), {}
    for mount in mounts():
        if mount.filesystem == FILESYSTEM and mount.target in files:
            layers = machine.over(mount)
            is_open = not opened.isdisjoint([mount.target, *(layer.device for layer in layers)])
            if is_open or len(layers) > 1 or any(is_claimed(layer.device) for layer in layers):
                disks[mount.target] = _Disk(layers, functools.partial(_users_of, mount.target, label, layers))
    for device in devices:
        disks[device] = _Disk(machine.over_device(device), functools.partial(holders, device))
    for name, pids in clients.items():
        disks[name] = _Disk(machine.over_nbd(pids), functools.partial(_name_clients, pids))
    return disks


def _failures(
    disks: dict[str, _Disk], step: Callable[[_Disk], None], quiet_seconds: float, deadline: float
) -> dict[str, str]:
    """Takes the step on all the disks side by side, and says why it failed on any."""
    lanes = Lanes()
    results = {subject: lanes.submit(subject, functools.partial(step, disk)) for subject, disk in disks.items()}
    while (left := unfinished(results, _LOOK_SECONDS)) and time.monotonic() < deadline:
        if min(disks[subject].quiet_seconds() for subject in left) > quiet_seconds:
            break
    errors = {subject: result.exception() for subject, result in results.items() if subject not in left}
    return dict.fromkeys(left, _TOO_LATE) | {subject: describe(error) for subject, error in errors.items() if error}


def main() -> None:
    quiet_seconds, longest_seconds = map(float, sys.argv[1:])
    disks, deadline = _find_disks(**json.load(sys.stdin)), time.monotonic() + longest_seconds
    failures = _failures(disks, _Disk.begin, quiet_seconds, deadline - quiet_seconds)
    # The users of one disk have gone on writing while another took its time.
    sound = {subject: disk for subject, disk in disks.items() if subject not in failures}
    failures |= _failures(sound, _Disk.write_out, quiet_seconds, deadline)
    outcomes = {subject: {"users": disk.users, "failure": failures.get(subject)} for subject, disk in disks.items()}
    print(json.dumps(outcomes), flush=True)
    os._exit(0)


if __name__ == "__main__":
    main()
