"""The size of a loop device's discards.

The kernel holds back every write to a FUSE file while one discard is served, and a loop device's can be 4 GiB long.
That takes seconds where the image has to be read and overwritten, so there they are kept short. The limit only changes
how long things take, so a failure to set it is ignored.
"""

import contextlib
import ctypes
import errno
import os
import stat
import tempfile
from pathlib import Path

SHORT_DISCARD_BYTES = 1 << 20

_PUNCH_HOLE_KEEP_SIZE = 3
_libc = ctypes.CDLL(None, use_errno=True)


def fit_to_image(device: str, image: str) -> None:
    """For a device that has just been attached: a change waits for every request in flight."""
    with contextlib.suppress(OSError):
        if _has_holes(image):
            lift_limit(device)
        else:
            (_queue(device) / "discard_max_bytes").write_text(str(SHORT_DISCARD_BYTES))


def lift_limit(device: str) -> None:
    """Newer kernels keep it for the device's next user. Writing 0 would not lift it, but end discards for good."""
    with contextlib.suppress(OSError):
        queue = _queue(device)
        if _number(queue / "discard_max_bytes") == SHORT_DISCARD_BYTES:
            most, unit = _number(queue / "discard_max_hw_bytes"), _number(queue / "discard_granularity")
            if most >= unit > 0:
                (queue / "discard_max_bytes").write_text(str(most // unit * unit))


def _has_holes(image: str) -> bool:
    if stat.S_ISBLK(os.stat(image).st_mode):
        return _number(_queue(image) / "write_zeroes_max_bytes") > 0
    # Trying it on the image would move its times.
    with tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(image))) as probe:
        failed = _libc.fallocate(probe.fileno(), _PUNCH_HOLE_KEEP_SIZE, ctypes.c_int64(0), ctypes.c_int64(4096))
        return not failed or ctypes.get_errno() != errno.EOPNOTSUPP


def _queue(device: str) -> Path:
    number = os.stat(device).st_rdev
    entry = Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}").resolve()
    return (entry.parent if (entry / "partition").exists() else entry) / "queue"


def _number(path: Path) -> int:
    return int(path.read_text())
