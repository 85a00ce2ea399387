"""The applications on one head. They connect whenever the node lets them, and know nothing of the faults."""

import contextlib
import mmap
import os
import random
import threading
import time
from pathlib import Path

from volrep.agent.base.errors import VolrepError

from chaos.heads.history import PAIRS
from chaos.oracle import BLOCK, Violation
from support.nbd import Export

_HUNG_SECONDS = 180
_AWAY_SECONDS = 2  # a head whose session has ended opens again only when all its users have gone


class Device:
    """A block device with O_DIRECT, as a cluster filesystem uses it."""

    def __init__(self, fd):
        self._fd, self._buffer = fd, memoryview(mmap.mmap(-1, 2 * BLOCK))

    def read(self, offset, length):
        return bytes(self._buffer[: os.preadv(self._fd, [self._buffer[:length]], offset)])

    def write(self, offset, data):
        self._buffer[: len(data)] = data
        if os.pwrite(self._fd, self._buffer[: len(data)], offset) != len(data):
            raise OSError("a short write")

    def flush(self):
        os.fdatasync(self._fd)


class Clients:
    """`errors` are those of requests, `failure` is what ended a client, and `writing` has the clients in a write.

    Some only read, each its own pair of blocks. They go on when the others wait, which is when stale reads are likely.
    """

    def __init__(self, node, history, seed):
        self.errors, self.failure, self.may_write, self.connected, self.writing = [], None, True, set(), set()
        self.is_wanted, self.wrote_at = True, 0.0
        self._node, self._history, self._export = node, history, Export(node)
        self._ended, self._away_until, self._served_at = threading.Event(), 0.0, {}
        kinds = [(self._nbd, None), (self._nbd, None), (self._device, None)]
        kinds += zip((self._nbd, self._nbd, self._device), PAIRS, strict=True)
        for number, (connect, pair) in enumerate(kinds):
            name = f"{node.name}/{connect.__name__[1:]}{number}"
            self._served_at[name] = 0.0
            arguments = (name, connect, pair, random.Random(f"{seed} {name}"))
            threading.Thread(target=self._run, args=arguments, daemon=True).start()

    def unserved_since(self, moment):
        return [name for name, at in self._served_at.items() if at < moment]

    def end(self):
        self.is_wanted = False
        self._ended.set()

    def _may_stay(self):
        return self.is_wanted and time.monotonic() >= self._away_until

    def _run(self, name, connect, pair, chance):
        try:
            while not self._ended.wait(0.3):
                self.connected.add(name)
                if self._may_stay():
                    with contextlib.suppress(OSError, VolrepError), connect() as disk:
                        if disk:
                            self._use(name, disk, pair, chance)
                self.connected.remove(name)
        except Exception as failure:
            self.failure = failure

    def _use(self, name, disk, pair, chance):
        try:
            while self._may_stay():
                began, first = time.monotonic(), chance.choice(PAIRS) if pair is None else pair
                blocks = chance.choice(([first], [first + 1], [first, first + 1]))
                if pair is not None or chance.random() < 0.3 or not self._write(name, disk, blocks, chance):
                    self._history.read(name, disk, blocks)
                self._served_at[name] = began
                time.sleep(chance.choice((0, 0.005, 0.03) if pair is not None else (0, 0.02, 0.1)))
        except TimeoutError:
            raise Violation(f"a request of {name} hangs") from None
        except OSError as error:
            self.errors.append(f"{name}: {error!r}")
            self._away_until = time.monotonic() + _AWAY_SECONDS

    def _write(self, name, disk, blocks, chance):
        """False if writes are not wanted just now."""
        self.writing.add(name)
        try:
            if not self.may_write:
                return False
            began = time.monotonic()
            self._history.write(name, disk, blocks)
            self.wrote_at = began
            if chance.random() < 0.05:
                disk.flush()
            return True
        finally:
            self.writing.remove(name)

    @contextlib.contextmanager
    def _nbd(self):
        with self._export.connect(_HUNG_SECONDS) as disk:
            yield disk if disk.is_writable else None  # a backup that is no head offers its past

    @contextlib.contextmanager
    def _device(self):
        """A loop device's number can pass to anyone, but not while it is open."""

        def is_ours():
            queue = Path("/sys/block", Path(disk["device"]).name)
            is_writable = (queue / "ro").read_text().strip() == "0"
            return is_writable and (queue / "loop/backing_file").read_text().strip() == disk["file"]

        volume = self._node.volume()
        if not volume or not (disk := volume["disks"][0])["device"] or not is_ours():
            yield None
            return
        fd = os.open(disk["device"], os.O_RDWR | os.O_DIRECT)
        try:
            yield Device(fd) if is_ours() else None
        finally:
            os.close(fd)
