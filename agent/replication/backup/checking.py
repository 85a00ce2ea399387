"""Checking a backup's blocks against their checksums, and what follows from that. Callers hold the replica's lock.

A checksum is *confirmed* if it was derived from what a primary sent, or its block was found equal to the primary's.
Any other was built from this node's own disk, and would bless whatever rot was there. It shows that the block has
changed since, but never that the primary is wrong.
"""

import errno
from array import array
from dataclasses import dataclass

import msgspec

from volrep.agent.replication.backup import applying
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.messages import Answer, Probe
from volrep.agent.replication.resync import compare
from volrep.agent.store.blocks import Blocks, all_blocks, blocks_in, blocks_of, freeze, in_batches, runs_of, thaw
from volrep.agent.store.checked_disks import padded
from volrep.agent.store.copy_on_write import FALLBACK
from volrep.agent.store.disks import Disks
from volrep.kernel_shim.checksums import CHECKSUM_MASK, CONFIRMED, KNOWN, Words, select, sums_of
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, Extent, Patch, rows, table_from_blocks, table_of


@dataclass(frozen=True)
class Checked:
    """Each of `blocks` is in one of four sets. Only a `sound` one may be held against the primary.

    An `unproven` block matches a checksum that is not confirmed, or had none; the latter are also in `missing`.
    `expected` has the checksums of the `damaged` and `unreadable` blocks, as far as they have any.
    """

    blocks: Blocks
    contents: memoryview
    sound: Blocks
    unproven: Blocks
    damaged: Blocks
    unreadable: Blocks
    missing: Blocks
    expected: dict[int, int]

    def content(self, block: int) -> bytes:
        """As it was read, and padded to a whole block."""
        at = (self.blocks.rank(block) - 1) * BLOCK_BYTES
        return bytes(self.contents[at : at + BLOCK_BYTES])


class _Uncached:
    def __init__(self, disks: Disks) -> None:
        self.sizes, self.seek, self.unreadable = disks.sizes, disks.seek, Blocks()
        self._disks = disks

    def read(self, table: bytes) -> memoryview:
        data, unreadable = self._disks.read_uncached(table)
        self.unreadable |= blocks_in(unreadable)
        return data


def check(replica: Replica, blocks: Blocks) -> Checked:
    """Reads a batch of blocks past the page cache, remembers which are damaged, and builds the sums that are missing.

    Raises `OSError`.
    """
    checked, state = replica.checked, replica.state
    if replica.has_unapplied_groups():
        raise OSError(errno.EAGAIN, "it has writes that it could not apply")
    blocks = blocks & all_blocks(checked.sizes)
    table = table_from_blocks(keys := blocks.to_array(), checked.sizes)
    data, bad_extents = checked.read_uncached(table)
    contents, sums = padded(table, data), checked.table.get(keys)
    actual, unreadable, changing = sums_of(contents, KNOWN), blocks_in(bad_extents), _changing(replica, blocks)
    known = Blocks(select(keys, sums, KNOWN)) - changing
    failing = (Blocks(select(keys, sums, KNOWN, actual)) & known) - unreadable
    checked.mark_sound(known - failing - unreadable)
    checked.mark_damaged(failing)
    checked.unreadable |= unreadable
    damaged = (checked.damaged & blocks) - unreadable
    missing = blocks - known - damaged - unreadable
    if to_build := missing - changing:
        checked.table.put(*_only(to_build, blocks, actual))
    sound = (Blocks(select(keys, sums, CONFIRMED)) & known) - damaged - unreadable - thaw(state.suspect)
    sound = Blocks() if state.resyncing or state.inexact else sound
    expected = {block: sums[blocks.rank(block) - 1] & CHECKSUM_MASK for block in (damaged | unreadable) & known}
    return Checked(
        blocks, contents, sound, blocks - sound - damaged - unreadable, damaged, unreadable, missing, expected
    )


def answer(replica: Replica, probe: Probe) -> Answer:
    """Answers the primary's probe, and confirms the checksums of what is the same on both sides."""
    compare.check_probe(probe, replica.disks)
    uncached = _Uncached(replica.disks)
    image = uncached if probe.verifies else replica.disks
    found = compare.answer(image, probe, data := image.read(probe.table))
    applying.sync_parts(replica, blocks_of(probe.table))
    checked, chunks, holes = replica.checked, list[Extent](), list[Extent]()
    for row in rows(probe.table):
        (chunks if row.kind == DATA else holes).append(row)
    differing = blocks_in(chunks[index] for index in found.block_digests) | thaw(found.not_zero) | uncached.unreadable
    if probe.asks_sound:
        found = msgspec.structs.replace(found, sound=freeze(_matching(replica, differing)))
    # A block that differs will be overwritten before the copy is whole, and its sum may be wrong since a crash.
    differing -= _changing(replica, differing)
    was_wrong = _confirm_data(replica, Patch(table_of(chunks), data), _whole_blocks(replica, chunks) - differing)
    zeros = _whole_blocks(replica, holes) - differing - thaw(found.not_zero)
    for first, end in runs_of(zeros):
        was_wrong |= any(filled for _, filled in checked.table.survey(first, end))
        checked.table.put_zeros(first, end, KNOWN | CONFIRMED)
    checked.mark_sound(zeros)
    if probe.verifies:
        failing = (check(replica, batch).damaged for batch in in_batches(differing))
        found = msgspec.structs.replace(found, damaged=freeze(uncached.unreadable.union(*failing)))
    # The primary will not ask again, so a power cut must not bring a wrong sum back.
    if was_wrong or checked.table.salt != replica.state.checksums.salt:
        replica.save_checksums()
    return found


def restore(replica: Replica, patch: Patch) -> Blocks:
    """Rewrites the damaged and unreadable blocks that the patch makes match their checksums, and returns them.

    The copy stays at its position, so the bytes may come from anywhere and from any time. Raises `OSError`.
    """
    if replica.has_unapplied_groups() or not replica.state.whole:
        return Blocks()
    restored = replica.restore(patch)
    if restored:
        replica.checkpoint()
    return restored


def _matching(replica: Replica, blocks: Blocks) -> Blocks:
    """Those that match a confirmed checksum."""
    checked, matching = replica.checked, Blocks()
    for batch in in_batches(blocks):
        table = table_from_blocks(keys := batch.to_array(), checked.sizes)
        sums, actual = checked.table.get(keys), sums_of(padded(table, replica.disks.read(table)), KNOWN)
        matching |= Blocks(select(keys, sums, CONFIRMED)) - Blocks(select(keys, sums, CONFIRMED, actual))
    return matching - checked.damaged


def _changing(replica: Replica, blocks: Blocks) -> Blocks:
    """Those that an unfinished resync may have written, so that they are no part of the copy's whole image."""
    if not replica.state.whole:
        return blocks
    fallback = replica.cow.kept.get(FALLBACK)
    return blocks & fallback.blocks if fallback else Blocks()


def _whole_blocks(replica: Replica, extents: list[Extent]) -> Blocks:
    """The blocks of which these extents hold all that belongs to the volume."""
    sizes = replica.state.sizes, replica.disks.sizes
    starts = [row._replace(length=1) for row in extents if row.offset % BLOCK_BYTES]
    ends = [
        Extent(end - 1, 1, row.disk)
        for row in extents
        if (end := row.offset + row.length) % BLOCK_BYTES and all(end != known[row.disk] for known in sizes)
    ]
    return blocks_in(extents) - blocks_in(starts + ends)


def _confirm_data(replica: Replica, read: Patch, blocks: Blocks) -> bool:
    """Returns whether any of them had another checksum."""
    checked, was_wrong = replica.checked, False
    for batch in in_batches(blocks):
        keys = batch.to_array()
        sums, before = sums_of(checked.contents_after(read, keys), KNOWN | CONFIRMED), checked.table.get(keys)
        if sums != before:
            was_wrong |= bool(select(keys, before, KNOWN, sums))
            checked.table.put(keys, sums)
    checked.mark_sound(blocks)
    return was_wrong


def _only(wanted: Blocks, blocks: Blocks, sums: Words) -> tuple[Words, Words]:
    keys = wanted.to_array()
    return keys, sums if wanted == blocks else array("Q", [sums[blocks.rank(block) - 1] for block in keys])
