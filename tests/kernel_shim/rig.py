"""The write path with no node around it: images, an intent map, and the agent's end of the ring."""

import contextlib
import mmap
import os
import threading
from concurrent.futures import Future
from typing import NamedTuple

from volrep.kernel_shim import records
from volrep.kernel_shim.capture import Capture, CaptureFiles, create_memory, open_intent
from volrep.kernel_shim.images import reopen_direct
from volrep.kernel_shim.native import ffi, lib
from volrep.kernel_shim.nbd_frontend import NbdFrontend, listen
from volrep.kernel_shim.nbd_handshake import Export
from volrep.kernel_shim.patches import DATA, ZERO
from volrep.kernel_shim.ring import Ring

from support.machine import MIB

REGION = lib.VR_REGION_BYTES
SERVED_BYTES = 16 * MIB


class Record(NamedTuple):
    kind: int
    disk: int
    offset: int
    length: int
    data: bytes = b""


class Rig(contextlib.ExitStack):
    """Opening one on the folder of another, closed one is a start after a power cut. Calls return errnos."""

    def __init__(self, folder, *sizes, ring_bytes=4 * MIB, direct=False, note=-1):
        super().__init__()
        self.folder, self.intent, self.nbd = folder, folder / "intent", None
        self.paths = [folder / f"disk{disk}.img" for disk in range(len(sizes))]
        self.fds = [os.open(path, os.O_RDWR | os.O_CREAT, 0o600) for path in self.paths]
        for fd, size_bytes in zip(self.fds, sizes, strict=True):
            if os.lseek(fd, 0, os.SEEK_END) < size_bytes:
                os.ftruncate(fd, size_bytes)
        direct_fds = [reopen_direct(fd) if direct else -1 for fd in self.fds]
        memory = create_memory(len(sizes), ring_bytes, 1, 0, 0)
        self.files = CaptureFiles(memory, open_intent(str(self.intent)), note, self.fds, direct_fds)
        for fd in self.files.all():
            self.callback(os.close, fd)
        self.capture = Capture(self.files, list(sizes))
        self.callback(self.capture.close)
        self.ring = Ring(memory, self.capture.sweep, self.capture.report_gap)

    def close_later(self, close_frontend):
        self.callback(close_frontend)
        self.callback(self.capture.abort_waits)

    def read(self, offset, length, disk=0):
        device = self.capture.device(disk)
        return -device.read(device.self, ffi.new("char[]", length), offset, length, 0)

    def write(self, offset, data, disk=0):
        device = self.capture.device(disk)
        return -device.write(device.self, ffi.from_buffer(data), offset, len(data))

    def zero(self, offset, length, disk=0, keep_allocated=False):
        device = self.capture.device(disk)
        return -device.zero(device.self, offset, length, keep_allocated)

    def flush(self, disk=0):
        device = self.capture.device(disk)
        return -device.flush(device.self)

    def image(self, offset=0, length=None, disk=0):
        return os.pread(self.fds[disk], self.capture.sizes()[disk] if length is None else length, offset)

    def intent_regions(self):
        return {(extent.disk, extent.offset // REGION) for extent in self.ring.intent_regions()}

    def take(self):
        """Empties the ring. Parses it without the C that is being tested."""
        found, head = [], self.ring.head
        stream = self.ring.read(self.ring.tail, head)
        while stream:
            offset, length, _, disk, kind = records.HEADER.unpack_from(stream)
            data = bytes(stream[records.HEADER.size :][: length if kind == DATA else 0])
            found.append(Record(kind, disk, offset, length, data))
            stream = stream[records.span_of(stream) :]
        self.ring.release(head)
        return found

    def assert_ring_rebuilds_images(self):
        copies = [bytearray(size_bytes) for size_bytes in self.capture.sizes()]
        for kind, disk, offset, length, data in self.take():
            assert kind in (DATA, ZERO)
            copies[disk][offset : offset + length] = data or bytes(length)
        assert not [disk for disk, copy in enumerate(copies) if copy != self.image(disk=disk)]

    @contextlib.contextmanager
    def replaced(self, fd, path, flags):
        """Puts another file behind one of the shim's descriptors, as a disk that fails would."""
        kept, other = os.dup(fd), os.open(path, flags)
        os.dup2(other, fd)
        try:
            yield
        finally:
            os.dup2(kept, fd)
            os.close(kept)
            os.close(other)

    def open_nbd(self, paused=None):
        """Disk n is the export `dn`. Returns the socket's path."""

        def exports():
            return {f"d{disk}": Export(size_bytes) for disk, size_bytes in enumerate(self.capture.sizes())}

        def opener(name):
            return self.capture.device(int(name[1:])), lambda: None

        path = str(self.folder / "nbd")
        if self.nbd is None:
            self.close_later(lambda: self.nbd.close())
        self.nbd = NbdFrontend(self.nbd.listener if self.nbd else listen(path), exports, opener, paused or ())
        return path


def in_background(action, *arguments):
    """Unlike an executor's, this thread cannot keep a failed test from ending."""
    future = Future()

    def work():
        try:
            future.set_result(action(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return future


def is_held(future):
    """A slow machine can make this wrongly true, never wrongly false."""
    with contextlib.suppress(TimeoutError):
        future.result(0.2)
    return not future.done()


@contextlib.contextmanager
def opened(path, flags=0):
    fd = os.open(path, os.O_RDWR | flags)
    try:
        yield fd
    finally:
        os.close(fd)


def aligned(data):
    (memory := mmap.mmap(-1, len(data))).write(data)
    return memory
