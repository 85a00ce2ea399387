"""A primary that sends whatever it likes, for weeks, to the real receiver of a backup that keeps its history."""

from contextlib import closing, suppress
from random import Random

import pytest

from volrep.agent.cluster.positions import IntentVersion, Position
from volrep.agent.replication.backup.moments import Moment, open_view, sizes_at
from volrep.agent.replication.backup.receiver import Receiver
from volrep.agent.replication.backup.replica import Keeping, Replica, create_replica
from volrep.agent.replication.backup.replica_state import ReplicaState
from volrep.agent.replication.messages import Commit, Group, KeepPoint, Label, Probe, ProtocolError, ResyncPart
from volrep.agent.replication.resync.compare import digest_of
from volrep.agent.replication.succession import NewPrimary
from volrep.agent.store.damage import DamagedBlocks
from volrep.agent.store.packing import pack
from volrep.agent.store.retention import Retention
from volrep.agent.store.thinning import Schedule
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, ZERO, Extent, Patch, table_of

from simulation.replication.copies import images_of
from simulation.replication.faults import planted
from simulation.replication.machine import SECOND, Clock, Machine, Violation
from simulation.replication.storage import FakeDisks, FakeFolder, File

_MINUTE, _HOUR, _DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND
_KEEP, _SIZE = 30 * _DAY, 6 * BLOCK_BYTES + 100
_DOCUMENTED = (
    (14 * _DAY, 4 * _DAY), (3 * _DAY, _DAY), (_DAY, 6 * _HOUR), (3 * _HOUR, _HOUR), (_HOUR, 5 * _MINUTE), (0, 0),
)  # fmt: skip


class PowerCut(BaseException):
    pass


class Siege:
    """`held` has each whole image with the time from which the backup had it, and `marks` those that were marked.

    This primary does not send again what a power cut takes from a resync. So of the images after the first
    `sound_count`, some may rightly fail their checksums.
    """

    def __init__(self, seed):
        self.random, self.clock = Random(seed), Clock()
        self.machine = Machine(self.clock, self.random)
        self.machine.set_rate(1)
        self.folder, self.files = FakeFolder(self.machine), [File(self.random.randbytes(_SIZE))]
        self.held, self.marks, self.fuse, self.slack_ns, self.term = [], [], None, _MINUTE, 0
        self.sound_count = None
        state = ReplicaState(1, [_SIZE], Position(1, 0), whole=True)
        create_replica(self.folder, FakeDisks(self.machine, self.files), state)
        self.machine.interrupt = self._burn
        self._open()
        self._note()

    def run(self, steps):
        random, pace = self.random, self.random.choice([SECOND, _MINUTE, _HOUR])
        for step in range(steps):
            self._wait(int(random.expovariate(1) * pace * random.choice([0, 0.1, 1, 1, 20])))
            if has_leapt := random.random() < 0.08:
                self.machine.wall_offset_ns += random.choice([-1, 1]) * 400 * _DAY
            self.fuse = random.randrange(40) if has_leapt or random.random() < 0.05 else None
            self.machine.failures["store"] = random.random() < 0.1
            self._attempt(self._upkeep)
            self._attempt(self._receive)
            if step % 25 == 24:
                self.check()

    def check(self):
        now_ns, history = self.clock.now_ns, self.replica.cow.history
        offered = {point.number: self._image(Moment(point)) for point in history.points}
        images = {*offered.values(), self._image(Moment())}
        if not images <= {image for _, image in self.held}:
            raise Violation("a point is no image that the backup ever had")
        for time_ns, label, image in self.marks:
            is_there = any(label in point.labels and offered[point.number] == image for point in history.points)
            if now_ns - time_ns <= _KEEP and not is_there:
                raise Violation(f"the mark {label} is lost")
        last_kept_until_ns = None
        for (_, image), (replaced_ns, _) in zip(self.held, self.held[1:], strict=False):
            last_kept_until_ns = replaced_ns if image in images else last_kept_until_ns
            allowed_ns = next(interval for age, interval in _DOCUMENTED if now_ns - replaced_ns >= age) + self.slack_ns
            if now_ns - replaced_ns <= _KEEP and replaced_ns - (last_kept_until_ns or 0) > allowed_ns:
                raise Violation(f"the last point before a moment {(now_ns - replaced_ns) / _HOUR:.1f} h ago is too old")

    def _wait(self, wait_ns):
        """Of all the upkeeps in that time, only one can find a point due."""
        self._calm()
        self.clock.now_ns += min(wait_ns, _MINUTE)
        self.replica.add_due_point()
        self.clock.now_ns += max(0, wait_ns - _MINUTE)

    def _attempt(self, action):
        try:
            action()
        except (OSError, ProtocolError):
            self._calm()
            self._connect()
        except PowerCut:
            self._calm()
            for file in (*self.files, *self.folder.files.values()):
                file.cut_power(self.random)
            if self.replica.state.resyncing and self.sound_count is None:
                self.sound_count = len(self.held)
            self.slack_ns += _MINUTE + self.clock.now_ns - self.saved_at_ns
            self._open()
        self._note()

    def _open(self):
        machine = self.machine
        retention = Retention(_KEEP, machine.boot_ns, machine.wall_ns)
        self.replica = Replica(self.folder, FakeDisks(machine, self.files), Keeping(), machine.wall_ns, retention)
        self._connect()
        self.replica.add_due_point()
        self.saved_at_ns = self.clock.now_ns

    def _connect(self):
        self.term += self.random.random() < 0.2
        self.receiver = Receiver(self.replica, NewPrimary(str(self.term)), lambda _: None)

    def _upkeep(self):
        history, retention = self.replica.cow.history, self.replica.cow.retention
        history.save_clock()
        self.saved_at_ns = self.clock.now_ns
        history.prune(1 << 64, 0)
        while history.thin(Schedule(lambda age_ns: retention.running_ns() - age_ns)):
            pass

    def _receive(self):
        random, state = self.random, self.replica.state
        time_ns = random.choice([0, -1, state.time_ns, 2**63 - 1, random.randrange(2**62)])
        version, offset = IntentVersion(1, 0), state.position.offset if state.position else 0
        sizes = [random.choice([*state.sizes * 8, _SIZE, _SIZE + 5000, 4200, 0, -1, 1 << 62])]
        patch = self._patch(min(sizes[0], 2 * _SIZE))
        kind = random.random() + 0.6 * state.resyncing
        if kind < 0.65:
            index, is_last = random.choice([0, 0, 0, 1]), random.random() < 0.8
            message = Group(offset, offset + 1, index, is_last, time_ns, version, sizes, pack(patch, None))
        elif kind < 0.75:
            message = Label(random.choice(["good", "other"]), offset)
        elif kind < 0.82:
            data = [bytes(self.files[0].data[row.offset :][: row.length]) for row, piece in patch.pieces() if piece]
            message = Probe(sizes, patch.table, [digest_of(piece) for piece in data], verifies=random.random() < 0.5)
        elif kind < 0.92:
            message = ResyncPart(version, sizes, pack(patch, None), random.choice([None, *KeepPoint]))
        else:
            message = Commit(Position(1, offset), time_ns, version, sizes)
        self.receiver.receive([message])
        if isinstance(message, Label) and not state.resyncing:
            self.marks.append((self.clock.now_ns, message.name, self._image(Moment())))

    def _patch(self, size_bytes):
        if size_bytes < 1:
            return Patch(b"", b"")
        offset = self.random.randrange(size_bytes) // (grain := self.random.choice([1, BLOCK_BYTES])) * grain
        length = min(self.random.choice([9, BLOCK_BYTES, _SIZE]), size_bytes - offset)
        kind = ZERO if self.random.random() < 0.2 else DATA
        return Patch(table_of([Extent(offset, length, 0, kind)]), self.random.randbytes(length * (kind == DATA)))

    def _note(self):
        """The image is taken from the file itself, whenever no resync is under way."""
        state = self.replica.state
        if not state.whole or not self.replica.cow.history:
            raise Violation("the backup has given its image or its history up")
        image = bytes(self.files[0].data[: state.sizes[0]])
        if not state.resyncing and (not self.held or self.held[-1][1] != image):
            self.held.append((self.clock.now_ns, image))

    def _image(self, moment):
        with self.clock.paused():
            overlay = FakeDisks(self.machine, [File(bytes(size)) for size in sizes_at(self.replica, moment)])
            with closing(open_view(self.replica, moment, overlay)) as view:
                try:
                    return images_of(view)[0]
                except DamagedBlocks as error:
                    if bytes(error.data) in [image for _, image in self.held[: self.sound_count]]:
                        raise Violation("a point fails its checksums") from None
                    return bytes(error.data)

    def _calm(self):
        self.fuse = None
        self.machine.failures.clear()

    def _burn(self):
        if self.fuse is not None:
            self.fuse -= 1
            if self.fuse < 0:
                raise PowerCut


@pytest.mark.parametrize("seed", range(12))
def test_no_message_takes_a_point_or_changes_one(seed):
    Siege(seed).run(150)


def test_planted_faults_are_caught():
    for fault in test_planted_faults_are_caught.faults:
        with planted(fault), suppress(Violation):
            for seed in range(200):
                Siege(seed).run(150)
            pytest.fail(f"not caught: {fault}")


test_planted_faults_are_caught.faults = (
    "a peer's limits prune kept history",
    "a full disk drops kept history",
    "kept points fall due by stream time",
    "kept history ages by the wall clock",
    "a resync that stays open ages the image before it",
    "a clock that is set back loses the image to a power cut",
    "thinning takes marks",
    "thinning ignores its intervals",
    "a merge forgets the blocks of the point that goes",
    "a merge overwrites older blocks",
)
