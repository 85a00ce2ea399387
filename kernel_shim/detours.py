"""The devices of a primary's own frontends, which can be diverted to a session while requests wait in them."""

from collections.abc import Sequence
from typing import Any

from volrep.kernel_shim.native import ffi, lib


class Detours:
    """Keep it for as long as a frontend serves one of its devices. Once diverted, it may outlive the write path."""

    def __init__(self, volume: Any, disk_count: int) -> None:
        self._detours = [ffi.new("struct vr_detour *") for _ in range(disk_count)]
        for disk, detour in enumerate(self._detours):
            lib.vr_detour_open(detour, volume, disk)

    def device(self, disk: int) -> Any:
        if not 0 <= disk < len(self._detours):
            raise IndexError(f"the volume has no disk {disk}")
        return ffi.addressof(self._detours[disk], "device")

    def sizes(self) -> list[int]:
        return [detour.device.size_bytes for detour in self._detours]

    def grow(self, sizes: Sequence[int]) -> None:
        for detour, size_bytes in zip(self._detours, sizes, strict=True):
            lib.vr_store(ffi.addressof(detour.device, "size_bytes"), max(size_bytes, detour.device.size_bytes))

    def divert(self, devices: Sequence[Any]) -> None:
        for detour, device in zip(self._detours, devices, strict=True):
            lib.vr_detour_divert(detour, device)

    def await_idle(self) -> None:
        """Until no request is left in the write path. One that a failing disk has not answered yet may take long."""
        for detour in self._detours:
            lib.vr_detour_await_idle(detour)
