"""The independent record: every image that a primary ever had, which came from which, and what was flushed."""

from collections import defaultdict
from typing import NamedTuple

import xxhash

from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.machine import Violation


class Moment(NamedTuple):
    """`earlier` maps each stream that led to this one to the number of its last moment that did."""

    number: int
    digest: tuple
    stream: int
    earlier: dict

    def includes(self, other):
        reached = self.number if other.stream == self.stream else self.earlier.get(other.stream, 0)
        return reached >= other.number


def digest_of(images):
    """Zeros at the end do not count, as a file grows a moment before the stream says so."""
    return tuple(xxhash.xxh3_64_intdigest(image.rstrip(b"\0")) for image in images)


def differences(ours, theirs):
    """The blocks of `ours` that `theirs` does not have."""
    return {
        (disk, at)
        for disk, (image, other) in enumerate(zip(ours, theirs, strict=True))
        for at in range(0, len(image), BLOCK_BYTES)
        if not other[at : at + BLOCK_BYTES].ljust(BLOCK_BYTES, b"\0").startswith(image[at : at + BLOCK_BYTES])
    }


class Oracle:
    def __init__(self):
        self.count = 0
        self.marks = {}
        self._moments = defaultdict(list)
        self._at = defaultdict(set)
        self._starts, self._earlier = {}, {}

    def begin(self, files, stream, offset, synced):
        """A stream goes on from every moment with the same image, and from the last that its own node had `synced`."""
        earlier = self._earlier[stream] = {}
        self._starts[stream] = offset
        for moment in [*self._moments.get(digest_of(file.data for file in files), ()), *filter(None, [synced])]:
            for other, number in [*moment.earlier.items(), (moment.stream, moment.number)]:
                earlier[other] = max(number, earlier.get(other, 0))

    def record(self, files, stream, offset):
        self.count += 1
        moment = Moment(self.count, digest_of(file.data for file in files), stream, self._earlier[stream])
        self._moments[moment.digest].append(moment)
        self._at[stream, offset].add(moment.digest)
        return moment

    def digests_at(self, capture):
        """One, unless writes are lost in a GAP."""
        return self._at[capture.stream, capture.head]

    def includes(self, digest, moment):
        """Whether this image has every write up to that moment."""
        return any(found.includes(moment) for found in self._moments.get(digest, ()))

    def with_disk(self, disk, image):
        """The digests of the images that had this one as that disk."""
        (wanted,) = digest_of([image])
        return [digest for digest in self._moments if digest[disk] == wanted]

    def is_behind(self, digest, other):
        """Whether `other` has every write of this image, and more."""
        ours, theirs = self._moments[digest], self._moments[other]
        return any(all(later.includes(moment) for moment in ours) for later in theirs) and digest != other

    def check_past(self, what, digest, position=None):
        if digest not in self._moments:
            raise Violation(f"{what} is no moment of any primary's past")
        if position and position.stream not in self._starts:
            raise Violation(f"{what} follows a stream that no primary wrote")
        if position and digest not in self._digests_of(position):
            raise Violation(f"{what} is not the moment that it claims to be, {position}")

    def _digests_of(self, position):
        """A stream goes on from the offsets of those before it."""
        stream, offset, streams = position.stream, position.offset, list(self._starts)
        streams = [stream] if offset >= self._starts[stream] else streams[: streams.index(stream)]
        return set().union(*(self._at[other, offset] for other in streams))
