"""Healing the primary's image with blocks from its backups, while applications go on writing."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from itertools import islice

from volrep.agent.replication.backup.inspection import MOST_FETCHED_BLOCKS
from volrep.agent.replication.primary.blame import PRIMARY, judge
from volrep.agent.replication.primary.evidence import Evidence
from volrep.agent.replication.primary.overlay import log_retained
from volrep.agent.store.blocks import Blocks, batch_of, freeze
from volrep.agent.volume.calls import FetchBlocks
from volrep.agent.volume.primary.primary import Primary

_REWRITE_TRIES = 16
_FETCH_SECONDS, _RETRY_SECONDS = 2.0, 0.05


def heal(primary: Primary, blocks: Blocks, seconds: float) -> Blocks:
    """Rewrites blocks that the primary cannot read, and returns those that no backup could supply in that time.

    The images are not synced. Raises `OldKeeper`, and `OSError` if the image cannot be written.
    """
    left, deadline = blocks.copy(), time.monotonic() + seconds
    while left and not primary.is_closed and (nodes := streaming(primary)):
        for some in in_portions(left.copy()):
            if (patience := deadline - time.monotonic()) <= 0:
                return left
            with gathered(primary, some) as evidence:
                evidence.assume_primary_unreadable()
                request = FetchBlocks(primary.descriptor.id, freeze(evidence.batch.blocks))
                for node, fetched in primary.cluster.ask_each(nodes, request, min(patience, _FETCH_SECONDS)).items():
                    evidence.add_backup(node, fetched)
                left -= rewrite(
                    primary, evidence, evidence.batch.blocks, functools.partial(_best, evidence), sync=False
                )
        if left:
            time.sleep(_RETRY_SECONDS)
    return left


def streaming(primary: Primary) -> list[str]:
    return [node for node, uplink in primary.uplinks.items() if uplink.state == "streaming"]


def in_portions(blocks: Blocks) -> Iterator[Blocks]:
    remaining = iter(blocks)
    while portion := Blocks(islice(remaining, MOST_FETCHED_BLOCKS)):
        yield portion


@contextlib.contextmanager
def gathered(primary: Primary, blocks: Blocks) -> Iterator[Evidence]:
    with log_retained(primary.source):
        yield Evidence(primary.source, batch_of(blocks, primary.ring.sizes))


def rewrite(
    primary: Primary, evidence: Evidence, blocks: Blocks, right: Callable[[int], bytes | None], *, sync: bool
) -> Blocks:
    """Returns the blocks that were written. `right` gives a block as the evidence has it when it is called.

    The keeper refuses a block that was written after the evidence was brought up to date, so that is done again.
    """
    written = Blocks()
    for _ in range(_REWRITE_TRIES):
        primary.look_for_bypass()  # a foreign write is no rot, and this write would hide its time
        since = evidence.bring_up_to_date()
        wanted = {block: data for block in blocks - written if PRIMARY in evidence.nodes and (data := right(block))}
        if not wanted:
            break
        outcomes = primary.rewrite(evidence.patch_of(wanted), since, sync=sync)
        written |= Blocks([block for block, is_written in zip(wanted, outcomes, strict=True) if is_written])
    return written


def _best(evidence: Evidence, block: int) -> bytes | None:
    return judge(evidence.versions(block)).right
