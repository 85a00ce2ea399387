"""Answering which suspect blocks an archive has already."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.digests import DigestTable
from volrep.agent.archive.feed import Question
from volrep.agent.archive.pipeline import in_order
from volrep.agent.archive.records import Chain
from volrep.agent.store.blocks import Blocks, blocks_of
from volrep.agent.store.disks import Disks

# Below this share of the archive, sending the blocks costs less than fetching the index of every pack.
_WORTHWHILE_SHARE = 1 / 64
_FETCHED_AHEAD = 4


class Comparer:
    """For one round. `chain` is what the archive durably had when that began."""

    def __init__(
        self, catalog: Catalog, chain: Chain, pool: Executor, scratch: Callable[[Sequence[int]], Disks],
        check: Callable[[], None],
    ) -> None:  # fmt: skip
        self._catalog, self._chain, self._pool, self._scratch, self._check = catalog, chain, pool, scratch, check
        self._table: DigestTable | None = None

    def differing(self, question: Question, sizes: Sequence[int], sent: Blocks) -> Blocks:
        """`sent` are the blocks of this round so far. Raises `DamagedObject`."""
        blocks = blocks_of(question.patch.table)
        if self._table is None:
            if question.suspect_bytes < self._chain.data_bytes * _WORTHWHILE_SHARE:
                return blocks
            self._table = table = DigestTable(self._catalog.key, sizes, self._scratch)
            for pack in in_order(self._pool, self._catalog.index_of, self._chain.packs(), _FETCHED_AHEAD):
                self._check()
                for number, entry in enumerate(pack.entries):
                    table.note(pack.table(number), entry.digests)
        return self._table.differing(question.patch) | (blocks & sent)

    def close(self) -> None:
        if self._table:
            self._table.close()
