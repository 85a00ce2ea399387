"""Comparing a volume with its archive without fetching the data: each pack's index has a digest of every block."""

from array import array
from collections.abc import Callable, Iterator, Sequence

import xxhash
from blake3 import blake3

from volrep.agent.store.blocks import Blocks
from volrep.agent.store.disks import Disks
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, DISK_SHIFT, ZERO, Extent, Patch, rows, table_of

DIGEST_BYTES = 8

_UNKNOWN = b"\xff" * DIGEST_BYTES


def digests_of(key: bytes, patch: Patch) -> bytes:
    """One for each whole block of each DATA row. They are seeded from the key, so nobody can aim for a collision."""
    seed, digest = int.from_bytes(blake3(b"digests", key=key).digest(8), "little"), xxhash.xxh3_64_digest
    return b"".join(
        [
            digest(data[at : at + BLOCK_BYTES], seed)
            for row, data in patch.pieces()
            if data is not None
            for at in range(-row.offset % BLOCK_BYTES, row.length - BLOCK_BYTES + 1, BLOCK_BYTES)
        ]
    )


class DigestTable:
    """The digest of each block of an image, in scratch files. That of a block of zeros is zeros.

    A block of which a patch wrote only a part has no known digest, and so always differs.
    """

    def __init__(self, key: bytes, sizes: Sequence[int], scratch: Callable[[Sequence[int]], Disks]) -> None:
        self._key, self._files = key, scratch([-(-size // BLOCK_BYTES) * DIGEST_BYTES for size in sizes])

    def note(self, table: bytes, digests: bytes) -> None:
        """Takes account of a patch that was applied to the image."""
        extents, pieces = [], []
        for extent, piece in _spread(table, digests):
            extents.append(extent)
            pieces.append(piece)
        self._files.apply(Patch(table_of(extents), b"".join(pieces)).within(self._files.sizes))

    def differing(self, patch: Patch) -> Blocks:
        """Those blocks of the patch in which the image may be otherwise."""
        found = Blocks()
        for extent, piece in _spread(patch.table, digests_of(self._key, patch)):
            first, count = extent.disk << DISK_SHIFT | extent.offset // DIGEST_BYTES, extent.length // DIGEST_BYTES
            if extent.offset + extent.length > self._files.sizes[extent.disk]:
                found.add_range(first, first + count)
                continue
            ours, theirs = (
                piece or bytes(extent.length),
                bytes(self._files.read(table_of([extent._replace(kind=DATA)]))),
            )
            if ours == _UNKNOWN:
                found.add(first)
            elif ours != theirs:
                pairs = zip(array("Q", ours), array("Q", theirs), strict=True)
                found.update(first + number for number, (one, other) in enumerate(pairs) if one != other)
        return found

    def close(self) -> None:
        self._files.close()


def _spread(table: bytes, digests: bytes) -> Iterator[tuple[Extent, bytes]]:
    """A patch as changes to the table of digests."""
    at = 0
    for offset, length, disk, kind in rows(table):
        first, end = -(-offset // BLOCK_BYTES), (offset + length) // BLOCK_BYTES
        for edge in (offset, offset + length):
            if edge % BLOCK_BYTES:
                yield Extent(edge // BLOCK_BYTES * DIGEST_BYTES, DIGEST_BYTES, disk), _UNKNOWN
        if first < end:
            extent = Extent(first * DIGEST_BYTES, (end - first) * DIGEST_BYTES, disk, kind)
            yield extent, b"" if kind == ZERO else digests[at : at + extent.length]
            at += 0 if kind == ZERO else extent.length
