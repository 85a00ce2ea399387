"""Serves a device as the one file of a FUSE mount. The serving process must never open that file."""

import os
from typing import Any

from volrep.kernel_shim.mounts import mount_fuse, unmount_fuse
from volrep.kernel_shim.native import check, ffi, lib


class FuseFrontend:
    def __init__(self, path: str, fd: int, device: Any, threads: int, open_files: int = 0) -> None:
        self.path, self.fd = path, fd
        handle = ffi.new("struct vr_fuse **")
        check(lib.vr_fuse_start(handle, fd, device, threads, open_files))
        self._fuse = handle[0]

    @classmethod
    def mount(cls, path: str, label: str, device: Any, threads: int) -> "FuseFrontend":
        fd = mount_fuse(path, label)
        try:
            return cls(path, fd, device, threads)
        except BaseException:
            os.close(fd)
            unmount_fuse(path)
            raise

    def open_files(self) -> int:
        return int(lib.vr_fuse_open_files(self._fuse))

    def is_at_rest(self) -> bool:
        return bool(lib.vr_fuse_is_at_rest(self._fuse))

    def pause(self) -> int:
        """Stops between requests, which then queue in the kernel. A new frontend needs the count returned."""
        fuse, self._fuse = self._fuse, None  # later use raises instead of touching freed memory
        return int(lib.vr_fuse_stop(fuse))

    def close(self) -> None:
        """Whoever still has the file open gets errors from now on."""
        self.pause()
        os.close(self.fd)
        unmount_fuse(self.path)
