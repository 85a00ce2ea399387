"""The keeper's `rewrite` call, by which the agent heals blocks of a primary's image."""

import errno
import os
from collections.abc import Sequence

from volrep.kernel_shim.capture import Capture
from volrep.kernel_shim.native import check, ffi, lib, pointer, scratch


def rewrite(
    capture: Capture, fds: Sequence[int], stream: int, since: int, extents: Sequence[Sequence[int]], sync: bool
) -> list[bool]:
    """Writes each extent that no write has touched from position `since` on, and says which those were.

    An extent is an offset, a length and a disk. The one file of `fds` holds their bytes end to end.
    """
    if stream != capture.stream():
        raise OSError(errno.ESTALE, "the volume has been opened again")
    written, at = [], 0
    for offset, length, disk in extents:
        data, extent = scratch(length), ffi.new("struct vr_extent *", [offset, length, disk])
        if os.preadv(fds[0], [data], at) != length:
            raise OSError(errno.EINVAL, "the data is shorter than its extents")
        written.append(bool(check(lib.vr_volume_rewrite(capture.handle, since, extent, pointer(data)))))
        at += length
    for disk in {disk for _, _, disk in extents} if sync and any(written) else ():
        check(lib.vr_volume_sync(capture.handle, disk, ffi.new("uint64_t *")))
    return written
