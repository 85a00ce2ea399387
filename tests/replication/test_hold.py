"""How much of a backup's data a changed image would replace."""

import random

import pytest

from volrep.agent.cluster.positions import Position
from volrep.agent.replication.primary.hold import Assessment
from volrep.agent.replication.resync.compare import Comparison, answer
from volrep.agent.store.blocks import all_blocks, batches
from volrep.agent.store.view import overlay_in
from volrep.kernel_shim.patches import BLOCK_BYTES

SIZE_BYTES = 900 * BLOCK_BYTES + 512


@pytest.fixture
def disks_of(tmp_path):
    """Makes a sparse disk from the byte that fills each of some blocks."""
    opened = []

    def make(blocks):
        with open(tmp_path / str(len(opened)), "w+b") as file:
            opened.append(overlay_in([file.fileno()], [SIZE_BYTES]))
            for block, byte in blocks.items():
                file.seek(block * BLOCK_BYTES)
                file.write(bytes([byte]) * min(BLOCK_BYTES, SIZE_BYTES - block * BLOCK_BYTES))
        return opened[-1]

    yield make
    for disks in opened:
        disks.close()


def verdict_on(ours, theirs):
    assessment, verdict = Assessment(Position(1, 0), all_blocks(ours.sizes), differs=False), None
    for batch in batches(all_blocks(ours.sizes), ours):
        comparison = Comparison(batch, ours.read(batch.table), list(ours.sizes))
        differences = comparison.differences(answered := answer(theirs, comparison.probe))
        for _ in range(2):  # as when a GAP makes the blocks suspect again
            verdict = assessment.count(batch.blocks, comparison.their_data(answered, differences), differences)
    return verdict


@pytest.mark.parametrize("seed", range(8))
def test_only_blocks_with_data_count_whether_the_zeros_are_holes_or_written(disks_of, seed):
    chance = random.Random(seed)
    ours = {block: chance.randrange(3) for block in [*chance.sample(range(200), 150), 900]}
    theirs = {block: chance.randrange(3) for block in [*chance.sample(range(900), 500), 900]}
    verdict, data = verdict_on(disks_of(ours), disks_of(theirs)), [block for block, byte in theirs.items() if byte]
    assert verdict.data_bytes == len(data) * BLOCK_BYTES
    assert verdict.lost_bytes == sum(ours.get(block) != theirs[block] for block in data) * BLOCK_BYTES


@pytest.mark.parametrize(("data_blocks", "kept_blocks", "holds"), [(0, 0, False), (4, 2, False), (5, 2, True)])
def test_it_takes_more_than_half_of_the_data(disks_of, data_blocks, kept_blocks, holds):
    ours = dict.fromkeys([*range(kept_blocks), *range(100, 800)], 1)
    assert verdict_on(disks_of(ours), disks_of(dict.fromkeys(range(data_blocks), 1))).holds == holds
