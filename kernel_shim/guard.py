"""Keeps a second writer out of a disk whose first has asked to be alone. guard.c has the rules."""

import os
from collections.abc import Mapping
from typing import Any

from volrep.kernel_shim.mounts import FILESYSTEM, mounts
from volrep.kernel_shim.native import check, ffi, lib


class Guard:
    """It must be made before the device's frontends start, and closed after they have stopped.

    `paused` is what an earlier guard's `close` has returned.
    """

    def __init__(self, device: Any, file: str, paused: Mapping[str, Any]) -> None:
        self._device, self._file, handle = device, file, ffi.new("struct vr_guard **")
        check(lib.vr_guard_open(handle, os.fsencode(file), ffi.new("struct vr_guard_state *", paused.get("state", {}))))
        self._guard = device.guard = handle[0]
        self._watch(paused.get("filesystem", 0), paused.get("loop_device", ""))

    def watch(self, loop_device: str | None) -> None:
        """The file is mounted by now."""
        found = [one.device_number for one in mounts() if (one.filesystem, one.target) == (FILESYSTEM, self._file)]
        self._watch(found[-1] if found else self._filesystem, loop_device or "")

    def close(self) -> dict[str, Any]:
        last = ffi.new("struct vr_guard_state *")
        self._device.guard = ffi.NULL
        lib.vr_guard_close(self._guard, last)
        state = {name: getattr(last, name) for name in dir(last)} | {"admitted_ns": list(last.admitted_ns)}
        return {"state": state, "filesystem": self._filesystem, "loop_device": self._loop_device}

    def _watch(self, filesystem: int, loop_device: str) -> None:
        check(lib.vr_guard_watch(self._guard, filesystem, os.fsencode(loop_device)))
        self._filesystem: int = filesystem
        self._loop_device = loop_device


def after_unguarded(open_files: int) -> dict[str, Any]:
    """What stands for `paused` after a release without guards, whose open files may be writers'."""
    return {"state": {"has_uncounted_writers": open_files > 0}}
