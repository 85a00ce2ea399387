"""The C write path over sparse files in memory, with the agent's end of its ring."""

import contextlib
import os

from volrep.kernel_shim.capture import Capture, CaptureFiles, create_memory
from volrep.kernel_shim.native import check, ffi, lib
from volrep.kernel_shim.ring import Ring


class RealRing(contextlib.ExitStack):
    def __init__(self, sizes, ring_bytes, start=0):
        super().__init__()
        images = [os.memfd_create("image") for _ in sizes]
        for fd, size_bytes in zip(images, sizes, strict=True):
            os.ftruncate(fd, size_bytes)
        memory = create_memory(len(sizes), ring_bytes, 1, start, 0)
        files = CaptureFiles(memory, os.memfd_create("intent"), -1, images, [-1] * len(sizes))
        for fd in files.all():
            self.callback(os.close, fd)
        self._capture = Capture(files, list(sizes))
        self.callback(self._capture.close)
        self.ring = Ring(memory, self._capture.sweep, self._capture.report_gap)

    def write(self, disk, offset, length, data):
        """Without `data`, a discard."""
        device = self._capture.device(disk)
        if data is None:
            check(device.zero(device.self, offset, length, 0))
        else:
            check(device.write(device.self, ffi.from_buffer(data), offset, length))

    def rewrite(self, since, extent, data):
        row = ffi.new("struct vr_extent *", extent)
        return bool(check(lib.vr_volume_rewrite(self._capture.handle, since, row, data)))
