"""A writer with its own record of what it wrote, which judges whether images are a moment of the past."""

import contextlib
import mmap
import os
import random
import struct
import threading
import time
from pathlib import Path

BLOCK = 4096

_STAMP = struct.Struct("<QII")  # write number, disk, block
_LONGEST = 8


def _content(number, disk, block):
    """Half noise, so that it neither vanishes under compression nor defeats it."""
    stamp = _STAMP.pack(number, disk, block)
    return (stamp + random.Random(stamp).randbytes(BLOCK // 2)).ljust(BLOCK, b"\xa5")


class Writer:
    """Writes one extent after another, across disks that begin as zeros. Writes are numbered from 1."""

    def __init__(self, *sizes, seed=0, flush_every=40):
        self.writes, self.flushed, self.completed, self.error = [], 0, 0, None
        self.longest_seconds = self.last_completed_at = 0.0
        self._blocks = [size_bytes // BLOCK for size_bytes in sizes]
        self._random, self._flush_every = random.Random(seed), flush_every
        self._stop = threading.Event()

    def write(self, paths, count):
        paths = paths if isinstance(paths, list) else [paths]
        with contextlib.ExitStack() as opened:
            fds = [os.open(path, os.O_WRONLY | os.O_DIRECT) for path in paths]
            for fd in fds:
                opened.callback(os.close, fd)
            aligned = mmap.mmap(-1, _LONGEST * BLOCK)
            for _ in range(count):
                if self._stop.is_set():
                    break
                self._write_one(fds, aligned)

    @contextlib.contextmanager
    def running(self, paths):
        """An I/O error ends it, and is left in `error`."""

        def work():
            try:
                self.write(paths, 10**9)
            except OSError as error:
                self.error = error

        self.error, thread = None, threading.Thread(target=work, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            self._stop.set()
            thread.join(60)
        assert not thread.is_alive(), "a write hangs"
        self._stop.clear()

    def await_more(self, count=300):
        wanted, deadline = self.completed + count, time.monotonic() + 60
        while self.completed < wanted:
            assert self.error is None and time.monotonic() < deadline, f"the writer has stalled: {self.error}"
            time.sleep(0.01)

    def moment_of(self, *images):
        """The k for which the images hold just the first k writes. A frontend may split write k, as a disk would."""
        found = self._read(images)
        last = max(found.values(), default=0)
        assert last <= len(self.writes), f"write {last} was never made"
        without, with_last = self._after(max(last - 1, 0)), self._after(last)
        wrong = [
            place
            for place in {*found, *with_last}
            if found.get(place) not in (without.get(place), with_last.get(place))
        ]
        assert not wrong, f"write {last} is there, but {len(wrong)} blocks lack earlier ones, such as {wrong[0]}"
        return last

    def assert_has_flushed(self, *images):
        found = self._read(images)
        lost = [place for place, number in self._after(self.flushed).items() if found.get(place, 0) < number]
        assert not lost, f"{len(lost)} flushed blocks were lost, such as {lost[0]}"

    def go_on_from(self, *images):
        """After a crash or a failover: takes whatever the images hold as the past, to be kept by later moments.

        They are flushed first, as all of it then counts as flushed.
        """
        for image in images:
            with open(image, "rb") as file:
                os.fsync(file.fileno())
        found, count = self._read(images), len(self.writes)
        self.writes = [[] for _ in range(count)]
        for place, number in found.items():
            self.writes[number - 1].append(place)
        self.flushed = self.completed = count

    def _write_one(self, fds, aligned):
        disk, length = self._random.randrange(len(fds)), self._random.randint(1, _LONGEST)
        first = self._random.randrange(32 if self._random.random() < 0.4 else self._blocks[disk] - length + 1)
        self.writes.append([(disk, block) for block in range(first, first + length)])
        number, began = len(self.writes), time.monotonic()
        aligned[: length * BLOCK] = b"".join(_content(number, *place) for place in self.writes[-1])
        assert os.pwrite(fds[disk], memoryview(aligned)[: length * BLOCK], first * BLOCK) == length * BLOCK
        self.completed, self.last_completed_at = number, time.monotonic()
        self.longest_seconds = max(self.longest_seconds, self.last_completed_at - began)
        if number % self._flush_every == 0:
            for fd in fds:
                os.fdatasync(fd)
            self.flushed = number

    def _read(self, images):
        found = {}
        for disk, (image, count) in enumerate(zip(images, self._blocks, strict=True)):
            data = Path(image).read_bytes()
            assert len(data) >= count * BLOCK, f"{image} is too short"
            for block in range(count):
                if any((held := data[block * BLOCK : (block + 1) * BLOCK])[:8]):
                    found[disk, block] = number = _STAMP.unpack_from(held)[0]
                    assert held == _content(number, disk, block), f"block {block} of disk {disk} is garbled"
                else:
                    assert held == bytes(BLOCK), f"block {block} of disk {disk} is garbled"
        return found

    def _after(self, count):
        return {place: number for number, places in enumerate(self.writes[:count], 1) for place in places}
