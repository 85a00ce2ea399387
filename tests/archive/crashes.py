"""Seeded runs of the real writer and both feeds, under writes, kills, power cuts, rival writers and a faulty store.

Every point is restored as it appears, and must be an image that its primary had at that position. After every deletion,
each record that is kept must still have all its packs. At the end the archive must catch up.

PYTHONPATH=tests python -m archive.crashes [--seeds N] [--first SEED]
"""

import argparse
import contextlib
import logging
from collections import Counter
from random import Random
from types import SimpleNamespace
from unittest import mock

from volrep.agent.archive import backup_feed, expiry
from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import MissingObject, StoreError, Superseded
from volrep.agent.archive.records import Author, decode_record, record_number
from volrep.agent.archive.rewriting import Costs
from volrep.agent.archive.writer import Means, Tuning, Writer, claim, create_archive
from volrep.agent.replication.primary.sender import Reassess
from volrep.kernel_shim.patches import BLOCK_BYTES

from archive.faulty_store import FaultyStore
from archive.machines import KIB, Backup, Inline, Primary, blank_disks, contents, digest
from simulation.replication.machine import Clock, Machine, Violation

KEY = bytes(range(32))


class Crash(BaseException):
    """The agent is gone, and runs no handler."""


def image_of(store, point):
    """Past the store's faults."""

    def read(name, limit_bytes):
        if name not in store.objects:
            raise MissingObject(name)
        return store.objects[name][:limit_bytes]

    plain = SimpleNamespace(read=read)
    catalog, disks = Catalog(plain, KEY), blank_disks(Machine(Clock(), Random(0)), point.sizes)
    for pack in map(catalog.pack, point.chain.packs()):
        for number in range(len(pack.entries)):
            disks.apply(pack.patch(number, point.sizes))
    return contents(disks)


class Node:
    """Does what the archiver's thread does, one turn at a time."""

    def __init__(self, trial, name, role):
        self.role, self.writer, self.is_busy = role, None, False
        self.author = Author("volume", "v", name, name, 1)
        self._trial = trial

    def turn(self, *, takes_over):
        trial, self.is_busy = self._trial, True
        try:
            if self.writer or self._open(takes_over):
                point = self.writer.record.point
                if not self.role.feed.obstacle(point and point.position):
                    self.writer.write_point(self.role.feed, trial.random.choice([0, 1e9]))
                    return True
        except (StoreError, Superseded, Reassess) as error:
            trial.seen[type(error).__name__] += 1
            self.writer = None
        finally:
            self.is_busy = False
        return False

    def expire(self, keep):
        if writer := self.writer:
            with contextlib.suppress(StoreError):
                outcome = expiry.expire(self._trial.catalog, writer.record, keep, 1 << 62, lambda: None)
                if outcome.missing and writer.record.number == max(self._trial.records):
                    raise Violation(f"{outcome.missing} is taken for missing")
                writer.expire_before(outcome.first)

    def _open(self, takes_over):
        trial = self._trial
        newest, record = trial.catalog.newest_sound()
        if record.author != self.author or record.number != newest:
            if not takes_over:
                return self.role.feed.forget()
            record = claim(trial.catalog, newest, record, self.author)
        means = Means(trial.catalog, lambda: self.author, Inline(), trial.scratch, trial.pause, trial.tuning)
        self.writer = Writer(means, record)
        return True


class Trial:
    def __init__(self, seed):
        self.random = random = Random(seed)
        self.store, self.past, self.seen, self.records, self.marks = FaultyStore(random), {}, Counter(), {}, {}
        self.catalog, self._is_calm, self._pauses, self._depth = Catalog(self.store, KEY), False, 0, 0
        self.tuning = Tuning(
            pack_bytes=random.choice([1, 2 * KIB, 64 * KIB]), progress_bytes=random.choice([1, 1 << 30]),
            progress_seconds=1e9, rewrite_records=random.choice([2, 4, 8]),
            least_rewrite_bytes=random.choice([2, 16, 64]) * BLOCK_BYTES,
            costs=Costs(random.choice([0, 4 * KIB, 16 * KIB]), 0, many_spans=4, most_spans=8),
        )  # fmt: skip
        archive = create_archive(self.catalog, Author("volume", "v", "a", "a", 1)).archive
        sizes = [random.randint(8, 32) * BLOCK_BYTES + random.choice([0, 512]) for _ in range(random.randint(1, 3))]
        self.primary, self.rival = (
            Primary(random, sizes, self.past, archive, ring_bytes=random.choice([64, 512]) * KIB) for _ in range(2)
        )
        self.backup = Backup(self.primary)
        self.nodes = [Node(self, *named) for named in zip("abc", (self.primary, self.backup, self.rival), strict=True)]
        self._favourite, self._load = random.choice(self.nodes[:2]), random.choice([0, 0.005, 0.03])
        self._crash_rate, self._rival_rate = random.choice([0, 0.001, 0.004]), random.choice([0, 0, 0.15])
        self.store.failure_rate, self.store.locked_for = random.choice([0, 0.01, 0.05]), random.choice([0, 0, 60])
        self.store.meanwhile, self.store.changed = self._meanwhile, self._judge
        self.primary.machine.interrupt = self._interrupt

    def scratch(self, sizes):
        return blank_disks(Machine(Clock(), self.random), sizes)

    def pause(self, seconds):
        self._pauses += 1
        if self._pauses > 1000:
            raise Violation("a round does not end")
        self._meanwhile(is_waiting=bool(seconds))

    def run(self, turns):
        clock = SimpleNamespace(monotonic=lambda: self.primary.machine.clock.now_ns / 1e6)
        with mock.patch.object(backup_feed, "time", clock):
            for _ in range(turns):
                self._pauses = 0
                try:
                    self._act()
                except Crash:
                    self._crash()
            self._settle()
        return self.seen

    def _act(self):
        random, primary, node = self.random, self.primary, self._favourite
        for _ in range(random.choice([0, 1, 3, 3, 40])):
            primary.write_something()
            self.rival.write_something()
        self._background(30)
        action = random.random()
        if action < 0.03:
            primary.grow()
        elif action < 0.05:
            primary.change_behind_its_back()
        elif action < 0.1:
            raise Crash
        elif action < 0.25:
            random.choice(self.nodes).expire(random.choice([5, 30]))
        elif action < 0.35:
            return self._mark(node)
        elif action < 0.35 + self._rival_rate:
            node = random.choice(self.nodes)
        return node.turn(takes_over=True)

    def _mark(self, node):
        primary, label = self.primary, f"mark-{len(self.marks)}"
        with node.role.feed.expecting_mark():
            node.turn(takes_over=True)
            with primary.machine.clock.paused():
                self.marks[label] = digest(contents(primary.disks))
                offset = primary.source.label(label)
            for _ in range(self.random.randint(0, 4)):
                primary.write_something()
            self._background(20)
            node.turn(takes_over=True)
        is_there = any(record.point and label in record.point.labels for record in self.records.values())
        if node.role.feed.has_recorded(label, offset) and not is_there:
            raise Violation(f"{label} is said to be in the archive")

    def _interrupt(self):
        """Between any two steps on a disk."""
        if not self._is_calm:
            if self._pauses < 40 and self.random.random() < self._load:  # or it might let no round end
                self.primary.write_something()
            if self.random.random() < self._crash_rate / 10:
                raise Crash

    def _meanwhile(self, is_waiting=False):
        """While the writer holds no lock."""
        if self._depth or (self._is_calm and not is_waiting):
            return
        if is_waiting or self.random.random() < 0.3:
            self._background(5)
        if not self._is_calm and self.random.random() < self._crash_rate:
            raise Crash
        if not self._is_calm and self.random.random() < self._rival_rate / 10:
            with self._nested():
                if not (other := self.random.choice(self.nodes)).is_busy and other.role is not self.backup:
                    other.role.source.drain_ring()
                    other.expire(5)
                    other.turn(takes_over=True) if other.role is self.rival else None

    @contextlib.contextmanager
    def _nested(self):
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def _background(self, messages):
        """What other threads of the agents do."""
        for primary in (self.primary, self.rival):
            primary.source.drain_ring()
            if self.random.random() < 0.2:
                primary.source.checkpoint()
        self.backup.follow(self.random.randint(1, messages))
        for node in self.nodes:
            if not node.is_busy:
                node.role.feed.rest()

    def _crash(self):
        """A `Crash` has unwound the stacks of both agents, so both start again."""
        self.backup.disconnect()
        self.seen[cut := self.random.choice(["kill", "primary's power", "backup's power"])] += 1
        self.primary.cut_power() if cut == "primary's power" else self.primary.start(new_ring=False)
        self.backup.cut_power() if cut == "backup's power" else self.backup.start()
        for node in self.nodes:
            node.writer = None

    def _settle(self):
        self._is_calm, self.store.failure_rate, self.store.late, self._pauses = True, 0, [], 0
        node = self._favourite
        self.primary.write(0, 0, 3, b"end")
        for _ in range(50):
            self._background(1000)
            node.turn(takes_over=True)
            newest = self.records.get(max(self.records, default=0))
            if node.role.feed.lag_seconds() is None and newest.author == node.author:
                if node.role is self.backup and contents(self.backup.disks) != contents(self.primary.disks):
                    continue
                if image_of(self.store, newest.point) != contents(self.primary.disks):
                    raise Violation("the archive has no lag, but differs")
                return
        raise Violation("the archive does not catch up")

    def _judge(self, name):
        number, objects = record_number(name), self.store.objects
        if number is not None and name in objects:
            record, newest = decode_record(KEY, number, objects[name]), max(self.records, default=0)
            if number <= newest:  # a late request of a writer that is long gone, for a name that has expired
                return
            before, self.records[number] = self.records.get(newest), record
            if record.point and record.point.number == number:
                self._judge_point(record, before)
        elif name in objects:
            return
        if number is None or name in objects:
            first = self.records[max(self.records)].first
            for record in [self.records[n] for n in self.records if n >= (first if number is None else number)]:
                if record.point and (lost := [p for p in record.point.chain.packs() if p.name not in objects]):
                    raise Violation(f"record {record.number} is kept, and has lost {lost}")
        elif number >= self.records[max(self.records)].first:
            raise Violation(f"record {number} was deleted, although it is kept")
        self.seen["deleted"] += name not in objects

    def _judge_point(self, record, before):
        point = record.point
        found = digest(image_of(self.store, point))
        if found not in self.past.get((point.position.stream, point.position.offset), ()):
            raise Violation(f"point {point.number} by {record.author.node} is not the image at its position")
        if any(self.marks[label] != found for label in point.labels):
            raise Violation(f"point {point.number} is not the image at {point.labels}")
        self.seen[f"point by {record.author.node}"] += 1
        self.seen[f"mark by {record.author.node}"] += len(point.labels)
        if before and before.point and not before.draft.is_blank:
            dropped = [pack for pack in before.point.chain.packs() if not point.chain.includes(pack)]
            self.seen["base" if len(dropped) == before.point.chain.count else "merge"] += bool(dropped)
            self.seen["base over several points"] += bool(record.rebase)
            self.seen["resumed"] += bool(before.draft.chain.spans)


def run(seeds, turns=60):
    seen = Counter()
    for seed in seeds:
        try:
            seen += Trial(seed).run(turns)
        except BaseException as error:
            error.add_note(f"PYTHONPATH=tests python -m archive.crashes --first {seed} --seeds 1")
            raise
    return seen


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    options = parser.parse_args()
    logging.disable()
    print(dict(run(range(options.first, options.first + options.seeds))))
