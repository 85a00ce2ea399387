"""The independent record: every image that a primary ever had, and what the application was told."""

from collections import defaultdict
from typing import NamedTuple

import xxhash

from simulation.replication.machine import Violation


class Moment(NamedTuple):
    number: int
    digest: tuple


def digest_of(images):
    """Zeros at the end do not count, as a file grows a moment before the stream says so."""
    return tuple(xxhash.xxh3_64_intdigest(image.rstrip(b"\0")) for image in images)


class Oracle:
    def __init__(self):
        self.count = 0
        self.marks = {}
        self._latest = {}
        self._at = defaultdict(set)
        self._starts = {}
        self._writers = {}
        self._flushed = {}
        self._handed_over = {}
        self._leased = set()

    def record(self, files, stream, offset):
        self.count += 1
        digest = digest_of(file.data for file in files)
        self._latest[digest] = self.count
        self._starts.setdefault(stream, offset)
        self._at[stream, offset].add(digest)
        return Moment(self.count, digest)

    def digests_at(self, capture):
        """One, unless writes are lost in a GAP."""
        return self._at[capture.stream, capture.head]

    def wrote(self, node, generation):
        if self._writers.setdefault(generation, node) != node:
            raise Violation(f"generation {generation} has two writers")
        if generation in self._leased and generation + 1 in self._writers:
            raise Violation(f"{node} wrote after its successor had, in spite of the lease")

    def flushed(self, generation, moment):
        self._flushed[generation] = moment.number
        if moment.number > self._handed_over.get(generation, moment.number):
            raise Violation("a superseded primary acknowledged a flush that its successor does not have")

    def succeeded(self, generation, digest, rules):
        """Without force, a current backup with this image has taken over from `generation`."""
        if rules.lease:
            self._leased.add(generation)
        if rules.sync:
            self.check_holds_flushes("the new primary", generation, digest)
            self._handed_over[generation] = self._latest[digest]

    def check_past(self, what, digest, position=None):
        if digest not in self._latest:
            raise Violation(f"{what} is no moment of any primary's past")
        if position and digest not in self._digests_of(position):
            raise Violation(f"{what} is not the moment that it claims to be, {position}")

    def check_holds_flushes(self, what, generation, digest):
        if self._latest[digest] < self._flushed.get(generation, 0):
            raise Violation(f"{what} is current, but lacks a flushed write")

    def _digests_of(self, position):
        """A stream goes on from the offsets of those before it."""
        stream, offset = position.stream, position.offset
        streams = [stream] if offset >= self._starts[stream] else [other for other in self._starts if other < stream]
        return set().union(*(self._at[other, offset] for other in streams))
