"""A primary and its backup without threads: the real `Source`, `Sender`, `Receiver` and `Replica` on fake disks."""

import contextlib
from concurrent.futures import Executor, Future

from msgspec.structs import replace

from volrep.agent.archive.backup_feed import BackupFeed
from volrep.agent.archive.primary_feed import PrimaryFeed
from volrep.agent.replication.backup.receiver import Receiver
from volrep.agent.replication.backup.replica import Keeping, Replica, create_replica
from volrep.agent.replication.backup.replica_state import ReplicaState
from volrep.agent.replication.primary.recovery import next_stream_start, open_source, saved_state
from volrep.agent.replication.primary.sender import Reassess, Sender
from volrep.agent.replication.primary.source import Policy
from volrep.agent.replication.succession import NewPrimary
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, ZERO

from simulation.replication.capture import FakeCapture, Geometry, IntentFile
from simulation.replication.machine import Clock, Machine
from simulation.replication.storage import FakeDisks, FakeFolder, File

KIB = 1024


class Inline(Executor):
    def submit(self, work, /, *arguments):
        future = Future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def blank_disks(machine, sizes):
    return FakeDisks(machine, [File(bytes(size), inode) for inode, size in enumerate(sizes, 1)])


def contents(disks):
    return tuple(bytes(file.data[:size]) for file, size in zip(disks.files, disks.sizes, strict=True))


class Primary:
    """`past` has, by position, the hashes of every image that it has had there."""

    def __init__(self, random, sizes, past, archive, ring_bytes=256 * KIB, log_bytes=128 * KIB):
        self.random, self.past, self.archive = random, past, archive
        self.machine = Machine(Clock(), random)
        self.disks, self._log = blank_disks(self.machine, sizes), FakeFolder(self.machine).open("log")
        self._intent, self._ring_bytes = IntentFile(), ring_bytes
        self._policy = Policy(log_bytes, slice_bytes=16 * KIB, linger_ns=0, spill_after_ns=2_000_000)
        self.backups = []
        self.start(new_ring=True)

    def start(self, *, new_ring):
        with self.machine.clock.paused():
            if new_ring:
                geometry = Geometry(self._ring_bytes, 4 * BLOCK_BYTES, sizes=list(self.disks.sizes))
                start = next_stream_start(self._log, saved_state(self._log))
                self.capture = FakeCapture(self.machine, self._intent, geometry, self.random.getrandbits(60), start)
                self.capture.on_gap = self._remember
                self._remember()
            self.source = open_source(self._log, self.disks, self.capture, self._policy, self.machine.wall_ns)
            self.source.set_backups(self.backups)
            self.source.save()
            self.feed = PrimaryFeed(self.source, self.archive, int, lambda: None)

    def cut_power(self):
        for file in self.disks.files:
            file.cut_power(self.random)
        self.start(new_ring=True)

    def write(self, disk, offset, length, data=None):
        self.capture.mark(disk, offset, length)
        self.disks.files[disk].write(offset, data or bytes(length), self.machine.wall_ns())
        self.capture.append(DATA if data else ZERO, disk, offset, length, data or b"")
        self._remember()

    def write_something(self):
        random, disk = self.random, self.random.randrange(len(self.disks.sizes))
        step, size = random.choice([BLOCK_BYTES, BLOCK_BYTES, 512]), self.disks.sizes[disk]
        offset = random.randrange(0, random.choice([size, 4 * BLOCK_BYTES]), step)
        length = min(step * random.randint(1, 3), size - offset)
        # Few contents, so that a block often comes back to what the archive had.
        self.write(disk, offset, length, random.choice([None, *(bytes([byte]) * length for byte in b"abc")]))

    def grow(self):
        disk, sizes = self.random.randrange(len(self.disks.sizes)), list(self.disks.sizes)
        before, sizes[disk] = sizes[disk], sizes[disk] + self.random.choice([512, 2 * BLOCK_BYTES])

        def announce():
            self.capture.sizes = sizes
            self.capture.mark(disk, before, sizes[disk] - before)
            self.capture.append(ZERO, disk, before, sizes[disk] - before)
            self._remember()

        with self.machine.clock.paused():
            self.source.grow(sizes, announce)

    def change_behind_its_back(self):
        with self.machine.clock.paused():
            self.disks.files[0].write(self.random.randrange(self.disks.sizes[0]), b"!", self.machine.wall_ns())
            self.source.distrust()

    def _remember(self):
        self.past.setdefault((self.capture.stream, self.capture.head), set()).add(digest(contents(self.disks)))


def digest(images):
    """A point may have the size that a disk took just after it."""
    return hash(tuple(image.rstrip(b"\0") for image in images))


class Backup:
    def __init__(self, primary):
        self._primary, self.machine = primary, primary.machine
        self.disks, self._folder = blank_disks(self.machine, primary.disks.sizes), FakeFolder(self.machine)
        self._keeping = Keeping(unsynced_bytes=primary.random.choice([24 * KIB, 1024 * KIB]))
        self._sender = None
        primary.backups.append("b")
        primary.source.set_backups(primary.backups)
        create_replica(self._folder, self.disks, ReplicaState(1, list(self.disks.sizes), blank=True))
        self.start()

    def start(self):
        self.disconnect()
        with self.machine.clock.paused():
            self.disks = FakeDisks(self.machine, self.disks.files)
            self.replica = Replica(self._folder, self.disks, self._keeping, self.machine.wall_ns)
            self.replica.recover()
            self.feed = BackupFeed(self.replica, self._folder, lambda sizes: blank_disks(self.machine, sizes), int)

    def cut_power(self):
        for file in self.disks.files:
            file.cut_power(self._primary.random)
        self.start()

    def disconnect(self):
        if self._sender:
            self._sender.close()
        self._sender = None

    def follow(self, messages):
        """Takes up to that many messages from the primary."""
        source = self._primary.source
        with contextlib.suppress(Reassess):
            if not self._sender:
                self._receiver = Receiver(self.replica, NewPrimary("1/a"), lambda reply: self._sender.receive(reply))
                self._sender = Sender(source, source.backups["b"], self._receiver.status)
            for _ in range(messages):
                if (verdict := source.backups["b"].record.verdict) and verdict.holds:
                    source.backups["b"].decide(replace(verdict, is_allowed=True))
                if not (message := self._sender.next()):
                    return self._receiver.rest()
                self._receiver.receive([message])
            return None
        return self.disconnect()
