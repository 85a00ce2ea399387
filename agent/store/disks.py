"""A volume's disks as replication sees them, and how to detect that another process has changed them."""

import os
from collections.abc import Iterator, Sequence
from typing import Protocol

import msgspec
import xxhash

from volrep.kernel_shim.images import Images, is_device
from volrep.kernel_shim.patches import BLOCK_BYTES, Extent, Patch, table_of

_SAMPLED_EDGE_BYTES = 256 << 10
_SAMPLED_BLOCKS = 64
_DIGEST_BYTES = 4
_WRITEBACK_NS = 120_000_000_000


class Fingerprint(msgspec.Struct, frozen=True):
    """A device has no useful times, so samples of its content stand in for them."""

    size_bytes: int
    inode: int = 0
    modified_ns: int = 0
    changed_ns: int = 0
    sample: int = 0

    def same_content(self, other: "Fingerprint") -> bool:
        """Also true for a copy that preserved the size and the modification time."""
        return (self.size_bytes, self.modified_ns, self.sample) == (other.size_bytes, other.modified_ns, other.sample)


class Samples(msgspec.Struct, frozen=True):
    """A digest for each of some blocks within `size_bytes`. Unlike a fingerprint, it still tells after a few writes.

    A block that is all one byte could be on any disk, and has a digest of zeros.
    """

    size_bytes: int
    digests: bytes


class Readable(Protocol):
    @property
    def sizes(self) -> Sequence[int]: ...

    def read(self, table: bytes) -> memoryview:
        """The bytes of the table's DATA rows, in memory that the caller may change."""

    def seek(self, disk: int, offset: int, *, hole: bool) -> int:
        """Where the next hole or data begins, or the disk's size."""


class Disks(Readable, Protocol):
    def read_uncached(self, table: bytes) -> tuple[memoryview, list[Extent]]:
        """As `read`, but from the disk itself. Blocks that cannot be read are listed, and given as zeros."""

    def apply(self, patch: Patch) -> None:
        """Neither atomic nor durable."""

    def sync(self) -> None:
        """If this raises, anything applied since the last sync may be lost."""

    def start_writeback(self) -> None:
        """Promises nothing, but leaves less for the next sync to wait for."""

    def grow(self, sizes: Sequence[int]) -> None: ...

    def cut_back(self, sizes: Sequence[int]) -> None:
        """Truncates image files to these sizes. Not durable."""

    def fingerprints(self) -> list[Fingerprint]: ...

    def close(self) -> None: ...


class ImageDisks(Images):
    def cut_back(self, sizes: Sequence[int]) -> None:
        for disk, (fd, size_bytes) in enumerate(zip(self.fds, sizes, strict=True)):
            if size_bytes < self.sizes[disk] and not is_device(fd):
                os.ftruncate(fd, size_bytes)
                self._images[disk].size_bytes = self.sizes[disk] = size_bytes

    def fingerprints(self) -> list[Fingerprint]:
        return [fingerprint_of(fd, size) for fd, size in zip(self.fds, self.sizes, strict=True)]


def last_modified_ns(now: Sequence[Fingerprint], before: Sequence[Fingerprint]) -> int:
    """The latest modification time among the images that were written since `before`, or 0.

    The other images are ignored, because their times may come from a clock that has since been set back. A time
    slightly earlier than in `before` counts as unchanged, because a power cut can lose its last update.
    """
    times = [(new.modified_ns, old.modified_ns) for new, old in zip(now, before, strict=True)]
    return max((new for new, old in times if not old - _WRITEBACK_NS <= new <= old), default=0)


def check_readable(disks: Readable) -> None:
    """Raises `OSError` if a disk has gone, which nothing else would notice while it is idle."""
    if extents := [Extent(0, 1, disk) for disk, size_bytes in enumerate(disks.sizes) if size_bytes]:
        disks.read(table_of(extents))


def data_extents(disks: Readable, disk: int, start: int = 0, end: int | None = None) -> Iterator[Extent]:
    """The parts of a range that are not holes."""
    end = disks.sizes[disk] if end is None else end
    while start < end and (start := disks.seek(disk, start, hole=False)) < end:
        stop = min(max(disks.seek(disk, start, hole=True), start + 1), end)
        yield Extent(start, stop - start, disk)
        start = stop


def samples_of(fd: int, size_bytes: int) -> Samples:
    edge = min(_SAMPLED_EDGE_BYTES, size_bytes)
    offsets = {*range(0, edge, BLOCK_BYTES), *range(size_bytes - edge, size_bytes, BLOCK_BYTES), *_spread(size_bytes)}
    blocks = (os.pread(fd, min(BLOCK_BYTES, size_bytes - offset), offset) for offset in sorted(offsets))
    digests = (xxhash.xxh32_digest(block) if block.strip(block[:1]) else bytes(_DIGEST_BYTES) for block in blocks)
    return Samples(size_bytes, b"".join(digests))


def likeness(one: Samples, other: Samples) -> float:
    """The share of equal blocks, among those that hold something in either. Two blank disks are wholly alike."""
    if (one.size_bytes, len(one.digests)) != (other.size_bytes, len(other.digests)):
        return 0.0
    places = [slice(at, at + _DIGEST_BYTES) for at in range(0, len(one.digests), _DIGEST_BYTES)]
    telling = [place for place in places if any(one.digests[place] + other.digests[place])]
    return sum(one.digests[place] == other.digests[place] for place in telling) / len(telling) if telling else 1.0


def fingerprint_of(fd: int, size_bytes: int) -> Fingerprint:
    if not is_device(fd):
        status = os.fstat(fd)
        return Fingerprint(status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    # Partition tables and superblocks lie at the edges, and any mount rewrites a superblock.
    edge = min(_SAMPLED_EDGE_BYTES, size_bytes)
    digest = xxhash.xxh3_64(os.pread(fd, edge, 0) + os.pread(fd, edge, size_bytes - edge))
    for offset in _spread(size_bytes):
        digest.update(os.pread(fd, min(BLOCK_BYTES, size_bytes - offset), offset))
    return Fingerprint(size_bytes, sample=digest.intdigest())


def _spread(size_bytes: int) -> list[int]:
    return [size_bytes * number // _SAMPLED_BLOCKS // BLOCK_BYTES * BLOCK_BYTES for number in range(_SAMPLED_BLOCKS)]
