"""How hard to compress what a link carries."""

from volrep.agent.store.packing import Packed, pack, shrink
from volrep.kernel_shim.patches import Patch

_LEVELS = (3, 1, 3, 6, 9)
_HASTY_LEVEL = -7
_SAMPLES, _SAMPLE_BYTES = 8, 8192
# Compressed size over original size, for a sample at the fastest level. Below the first ratio every level is fast,
# and above the second no level is worth its time.
_EASY_SHARE, _HARD_SHARE = 0.4, 0.62
_INCOMPRESSIBLE_SHARE = 0.97
_SETTLING_SECONDS, _LONGEST_WAIT_SECONDS = 1.0, 0.25
_FAST_LINK_BYTES_PER_SECOND = 140 << 20
_QUICKLY_SENT_BYTES = 8192


class Compression:
    """Chooses the zstd level for one link. With `compression=auto`:

    the sender keeps up          a good level, as the processor has time to spare
    the link keeps it waiting    higher levels, step by step
    a backlog on a fast link     the fastest level, or none if even that takes longer than sending the bytes would
    a flush waits for a page     none, unless the link keeps it waiting
    """

    def __init__(self) -> None:
        self._step = self._packed_bytes = 0
        self._work_seconds = self._wait_seconds = self._part_wait_seconds = 0.0

    @property
    def is_hasty(self) -> bool:
        """Whether the processor, rather than the link, is taken to be the bottleneck."""
        return not self._step

    def pack(self, patch: Patch, setting: int | None, *, backlog: bool = False, is_awaited: bool = False) -> Packed:
        """`setting` is a zstd level, 0 for off or None for auto. The patch `is_awaited` if a flush waits for it."""
        if setting is None and is_awaited and self.is_hasty and len(patch.data) <= _QUICKLY_SENT_BYTES:
            setting = 0
        packed = pack(patch, self._choose(patch, backlog) if setting is None else setting or None)
        self._packed_bytes += len(packed.data)
        return packed

    def observe(self, work_seconds: float, link_wait_seconds: float) -> None:
        """Records either the time spent preparing the last part, or a wait for room on the link."""
        # A slow link delays every part, while a single long wait is a backup syncing its disk. So each part's wait
        # counts only up to a limit.
        self._part_wait_seconds = 0 if work_seconds else self._part_wait_seconds
        counted = min(link_wait_seconds, _LONGEST_WAIT_SECONDS - self._part_wait_seconds)
        self._part_wait_seconds += counted
        self._work_seconds, self._wait_seconds = self._work_seconds + work_seconds, self._wait_seconds + counted
        if (seconds := self._work_seconds + self._wait_seconds) < _SETTLING_SECONDS:
            return
        if self._wait_seconds < 2 * self._work_seconds or self._packed_bytes > seconds * _FAST_LINK_BYTES_PER_SECOND:
            self._step = max(self._step - 1, 0)
        elif self._wait_seconds > 8 * self._work_seconds:
            self._step = min(self._step + 1, len(_LEVELS) - 1)
        self._work_seconds = self._wait_seconds = self._packed_bytes = 0

    def _choose(self, patch: Patch, backlog: bool) -> int | None:
        if backlog and self.is_hasty:
            share = _sampled_share(patch, _HASTY_LEVEL)
            return _LEVELS[0] if share < _EASY_SHARE else _HASTY_LEVEL if share < _HARD_SHARE else None
        return _LEVELS[self._step] if self._step > 1 or _sampled_share(patch, 1) < _INCOMPRESSIBLE_SHARE else None


def _sampled_share(patch: Patch, level: int) -> float:
    """The compression ratio of a sample. A small patch is not worth sampling, and counts as easy to compress."""
    data = memoryview(patch.data)
    if len(data) < 4 * _SAMPLES * _SAMPLE_BYTES:
        return 0
    stride = len(data) // _SAMPLES
    sample = b"".join(data[at : at + _SAMPLE_BYTES] for at in range(0, _SAMPLES * stride, stride))
    return len(shrink(sample, level)) / len(sample)
