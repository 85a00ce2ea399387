"""How hard to compress what a link carries."""

from volrep.agent.store.packing import Packed, pack, shrink
from volrep.kernel_shim.patches import Patch

_LEVELS = (1, 1, 3, 6, 9)
_HASTY_LEVEL = -7
_SAMPLES, _SAMPLE_BYTES = 8, 4096
_INCOMPRESSIBLE_SHARE = 0.97
_SETTLING_SECONDS, _LONGEST_WAIT_SECONDS = 1.0, 0.25


class Compression:
    """`auto` climbs while the link keeps the sender waiting. Until it has, a backlog is the processor's doing,
    and gets a level that is several times faster."""

    def __init__(self) -> None:
        self._step = 0
        self._work_seconds = self._wait_seconds = self._part_wait_seconds = 0.0

    @property
    def is_hasty(self) -> bool:
        return not self._step

    def pack(self, patch: Patch, setting: int | None, *, backlog: bool = False) -> Packed:
        """`setting` is a zstd level, 0 for off or None for auto."""
        if setting is not None:
            return pack(patch, setting or None)
        if self._step < 2 and not _looks_compressible(patch):
            return pack(patch, None)
        return pack(patch, _HASTY_LEVEL if backlog and self.is_hasty else _LEVELS[self._step])

    def observe(self, work_seconds: float, link_wait_seconds: float) -> None:
        self._work_seconds += work_seconds
        # A slow link makes every part wait. One long wait is a backup that is syncing.
        self._part_wait_seconds = 0 if work_seconds else self._part_wait_seconds
        counted = min(link_wait_seconds, _LONGEST_WAIT_SECONDS - self._part_wait_seconds)
        self._part_wait_seconds += counted
        self._wait_seconds += counted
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
