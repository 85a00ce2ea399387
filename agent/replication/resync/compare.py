"""Finding the blocks in which two images differ, in one round trip: digests of chunks, then of blocks."""

import functools
from collections.abc import Iterator

from blake3 import blake3

from volrep.agent.replication.messages import Answer, Probe, ProtocolError
from volrep.agent.store.blocks import BATCH_BLOCKS, LONGEST_HOLE_BLOCKS, Batch, Blocks, batches, blocks_in, freeze, thaw
from volrep.agent.store.disks import Readable, data_extents
from volrep.agent.store.keyvalue import Damaged
from volrep.kernel_shim.native import Buffer
from volrep.kernel_shim.patches import (
    BLOCK_BYTES,
    DATA,
    DISK_SHIFT,
    ROW,
    Extent,
    Patch,
    data_bytes_of,
    fits,
    rows,
    squeeze,
    table_of,
)

_CHUNK_BYTES = 128 << 10
_DIGEST_BYTES = 16


class Comparison:
    """The primary's half of a comparison. It keeps the bytes that it hashed, to check the answer against them."""

    def __init__(self, batch: Batch, data: memoryview, sizes: list[int]) -> None:
        self.blocks, self._table, self._data = batch.blocks, batch.table, data
        table = table_of(chunk for row in rows(batch.table) for chunk in _chunks(row))
        self._chunks = [(row, piece) for row, piece in Patch(table, data).pieces() if piece is not None]
        self.probe = Probe(sizes, table, [digest_of(piece) for _, piece in self._chunks])

    def differences(self, answer: Answer) -> Blocks:
        differing = Blocks([block for block, _, _ in self.differing_digests(answer)])
        try:
            return differing | ((thaw(answer.not_zero) | thaw(answer.damaged)) & self.blocks)
        except Damaged as error:
            raise ProtocolError(str(error)) from error

    def differing_digests(self, answer: Answer) -> Iterator[tuple[int, bytes, bytes]]:
        """Each block of the DATA rows that differs, with its digest here and on the other side."""
        for index, digests in answer.block_digests.items():
            if not 0 <= index < len(self._chunks):
                raise ProtocolError("an answer names a chunk that was not asked about")
            row, piece = self._chunks[index]
            for number, ours in enumerate(_block_digests(piece)):
                if ours != (theirs := digests[number * _DIGEST_BYTES : (number + 1) * _DIGEST_BYTES]):
                    yield (row.disk << DISK_SHIFT) + row.offset // BLOCK_BYTES + number, ours, theirs

    def their_data(self, answer: Answer, differences: Blocks) -> Blocks:
        """The blocks that are not all zeros on the other side. `differences` are those of the same answer."""
        ours = squeeze(self._table, memoryview(bytearray(self._data)))
        zeros = [  # `squeeze` leaves the short block at the end of a disk as data
            Extent(row.offset + row.length - 1, 1, row.disk)
            for index, (row, piece) in enumerate(self._chunks)
            if (short := row.length % BLOCK_BYTES) and index not in answer.block_digests and not any(piece[-short:])
        ]
        for index, theirs in answer.block_digests.items():
            row, _ = self._chunks[index]
            for number, at in enumerate(range(0, row.length, BLOCK_BYTES)):
                if theirs.startswith(_digest_of_zeros(min(BLOCK_BYTES, row.length - at)), number * _DIGEST_BYTES):
                    zeros.append(Extent(row.offset + at, 1, row.disk))
        return (blocks_in(row for row in rows(ours.table) if row.kind == DATA) | differences) - blocks_in(zeros)


def answer(disks: Readable, probe: Probe, data: memoryview | None = None) -> Answer:
    """`data` is for a caller that has already read the probe's table."""
    check_probe(probe, disks)
    data = disks.read(probe.table) if data is None else data
    chunks = [piece for _, piece in Patch(probe.table, data).pieces() if piece is not None]
    differing = {
        index: b"".join(_block_digests(piece))
        for index, (piece, digest) in enumerate(zip(chunks, probe.digests, strict=True))
        if digest_of(piece) != digest
    }
    holes = [row for row in rows(probe.table) if row.kind != DATA]
    allocated = blocks_in(
        e for row in holes for e in data_extents(disks, row.disk, row.offset, row.offset + row.length)
    )
    not_zero = blocks_in(
        row for batch in batches(allocated, disks) for row in rows(batch.read(disks).table) if row.kind == DATA
    )
    return Answer(differing, freeze(not_zero))


def check_probe(probe: Probe, disks: Readable) -> None:
    if len(probe.table) % ROW.size:
        raise ProtocolError("a probe's table is malformed")
    data_bytes, listed = data_bytes_of(probe.table), list(rows(probe.table))
    if data_bytes > BATCH_BLOCKS * BLOCK_BYTES or sum(row.length for row in listed) > LONGEST_HOLE_BLOCKS * BLOCK_BYTES:
        raise ProtocolError("a probe is oversized")
    if not fits(probe.table, data_bytes, disks.sizes) or sum(row.kind == DATA for row in listed) != len(probe.digests):
        raise ProtocolError("a probe reaches outside the disks or does not match its digests")


def _chunks(row: Extent) -> Iterator[Extent]:
    step = _CHUNK_BYTES if row.kind == DATA else row.length
    for at in range(0, row.length, step):
        yield row._replace(offset=row.offset + at, length=min(step, row.length - at))


def digest_of(data: Buffer) -> bytes:
    return blake3(data).digest(_DIGEST_BYTES)


@functools.lru_cache(maxsize=32)
def _digest_of_zeros(length: int) -> bytes:
    return digest_of(memoryview(bytes(length)))


def _block_digests(data: memoryview) -> Iterator[bytes]:
    return (digest_of(data[at : at + BLOCK_BYTES]) for at in range(0, len(data), BLOCK_BYTES))
