"""How hard to compress what a link carries."""

from volrep.agent.store.packing import Packed, pack, shrink
from volrep.kernel_shim.patches import Patch

_LEVELS = (1, 3, 6, 9)
_SAMPLES, _SAMPLE_BYTES = 8, 4096
_INCOMPRESSIBLE_SHARE = 0.97
_SETTLING_SECONDS = 1.0


class Compression:
    """`auto` starts at the cheapest level, and climbs while the link keeps the sender waiting."""

    def __init__(self) -> None:
        self._step = 0
        self._work_seconds = self._wait_seconds = 0.0

    def pack(self, patch: Patch, setting: int | None) -> Packed:
        """`setting` is a zstd level, 0 for off or None for auto."""
        if setting is not None:
            return pack(patch, setting or None)
        return pack(patch, _LEVELS[self._step] if self._step or _looks_compressible(patch) else None)

    def observe(self, work_seconds: float, link_wait_seconds: float) -> None:
        self._work_seconds += work_seconds
        self._wait_seconds += link_wait_seconds
        if self._work_seconds + self._wait_seconds < _SETTLING_SECONDS:
            return
        if self._wait_seconds > 8 * self._work_seconds:
            self._step = min(self._step + 1, len(_LEVELS) - 1)
        elif self._wait_seconds < 2 * self._work_seconds:
            self._step = max(self._step - 1, 0)
        self._work_seconds = self._wait_seconds = 0.0


def _looks_compressible(patch: Patch) -> bool:
    data = memoryview(patch.data)
    if len(data) < 8 * _SAMPLES * _SAMPLE_BYTES:
        return True
    stride = len(data) // _SAMPLES
    sample = b"".join(data[at : at + _SAMPLE_BYTES] for at in range(0, _SAMPLES * stride, stride))
    return len(shrink(sample, 1)) < len(sample) * _INCOMPRESSIBLE_SHARE
