"""Adding points to an archive, and what must be in the store when.

    packs stored -> a record lists them -> the feed is told

So after a crash at any step, the newest record describes the archive exactly, and the feed still has all that it lacks.
Nothing of a writer is needed for that: after any error it is thrown away, and another starts from the newest record.
"""

import contextlib
import secrets
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from volrep.agent.archive import rewriting
from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.comparing import Comparer
from volrep.agent.archive.errors import Superseded
from volrep.agent.archive.feed import Change, Feed, Moment, Question, Round
from volrep.agent.archive.records import (
    Author,
    Chain,
    Draft,
    PackId,
    Point,
    Rebase,
    Record,
    encode_record,
    new_run,
    record_name,
)
from volrep.agent.archive.rewriting import Costs, Merge
from volrep.agent.archive.uploader import Uploader
from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.store.blocks import Blocks, blocks_of
from volrep.agent.store.disks import Disks, Readable

_RETRY_SECONDS = 0.02


@dataclass(frozen=True)
class Tuning:
    """A long round records its progress after `progress_bytes` in the store or `progress_seconds`."""

    pack_bytes: int = 8 << 20
    progress_bytes: int = 32 << 20
    progress_seconds: float = 10.0
    rewrite_records: int = 64
    least_rewrite_bytes: int = 8 << 20
    most_rewrite_bytes: int = 4 << 30
    costs: Costs = field(default_factory=Costs)


@dataclass(frozen=True)
class Means:
    """What a writer works with. `pause` waits that many seconds, and raises if the writer is to stop."""

    catalog: Catalog
    author: Callable[[], Author]
    pool: Executor
    scratch: Callable[[Sequence[int]], Disks]
    pause: Callable[[float], None]
    tuning: Tuning = Tuning()


def new_draft(*, is_blank: bool) -> Draft:
    return Draft(secrets.randbits(61), is_blank=is_blank)


def commit(catalog: Catalog, record: Record) -> Record:
    """`record` still has the `written_ns` of the one before it."""
    record = replace(record, written_ns=time.time_ns(), follows_ns=record.written_ns)
    if not catalog.create(record_name(record.number), encode_record(catalog.key, record)):
        raise Superseded("Another node has written to the archive.")
    return record


def create_archive(catalog: Catalog, author: Author) -> Record:
    return commit(catalog, Record(secrets.token_hex(16), 0, 0, author, new_draft(is_blank=True)))


def claim(catalog: Catalog, newest: int, sound: Record, author: Author, *, new_base: bool = False) -> Record:
    """Makes `author` the writer. The next commit of any other fails, and its unfinished point is given up."""
    # What followed a damaged record may have let go of its packs.
    is_blank = new_base or sound.number != newest or sound.author.volume_id != author.volume_id
    if is_blank:
        sound = replace(sound, draft=new_draft(is_blank=True), rebase=None)
    elif sound.author.node_id != author.node_id:
        sound = replace(sound, draft=new_draft(is_blank=sound.draft.is_blank))
    previous_ns = sound.written_ns if sound.number == newest else 0
    return commit(catalog, replace(sound, number=newest + 1, written_ns=previous_ns, author=author, next_packs=[]))


class Writer:
    """`record` is the newest, and this node's. Raises `Superseded`, `StoreError`, and whatever the feed does."""

    def __init__(self, means: Means, record: Record) -> None:
        self.record, self.stored_bytes = record, 0
        self._means, self._tuning = means, means.tuning
        self._expiry = {"first": record.first, "expired_ns": record.expired_ns}
        # Rounds that rewrite have a run of their own, so that their packs stay one span when those between them go.
        self._unlisted = [new_run(record.number + 1), new_run(record.number + 1)]
        self._recent = Merge(Chain(), Blocks())
        self._work: Rebase | Merge | None = record.rebase
        self._choice_due = (record.number // self._tuning.rewrite_records + 1) * self._tuning.rewrite_records
        self._budget_bytes = self._tuning.least_rewrite_bytes

    def expire_before(self, first: int) -> None:
        """Takes effect with the next record."""
        self._expiry = {"first": max(first, self._expiry["first"]), "expired_ns": time.time_ns()}

    def start_over(self) -> None:
        """The next point is to depend on no pack so far."""
        self._commit(draft=new_draft(is_blank=True), rebase=None)
        self._work, self._recent = None, Merge(Chain(), Blocks())

    def write_point(self, feed: Feed, seconds: float) -> Moment:
        """Runs one round. It takes on as much rewriting as keeps it within about `seconds`."""
        if self._has_shrunk(feed.sizes):
            self.start_over()
        self._choose_work(feed)
        began, work, left = time.monotonic(), self._work, self._work

        def rewritten(disks: Readable) -> Blocks:
            nonlocal left
            blocks, left = rewriting.advance(work, disks, self._budget_bytes) if work else (Blocks(), None)
            return blocks

        with contextlib.closing(feed.begin(self._status())) as round_:
            is_rewriting = work is not None and round_.rewrite(rewritten)
            done = self._take(round_, feed, int(is_rewriting))
            # A block that has matched may have done so in the very packs that are to go.
            changes = self._finish(done, feed, left if is_rewriting and not done.has_compared else work)
            if changes:
                self._commit(**changes)
            round_.commit(self.record.draft.parts)
        if is_rewriting:
            self._pace(time.monotonic() - began < seconds, done.packs.data_bytes)
        elif not done.was_blank:
            self._recent = self._recent.then(done.packs, done.blocks)
        return done.moment

    def _status(self) -> ReplicaStatus:
        """It never claims to be whole, because the primary need not hold back: the earlier points are kept."""
        draft, point = self.record.draft, self.record.point
        position = point.position if point and not draft.is_blank else None
        is_empty = draft.is_blank and not draft.chain.spans
        return ReplicaStatus(draft.copy_id, position, b"", True, draft.parts, is_empty, False, draft.seen)

    def _has_shrunk(self, sizes: Sequence[int]) -> bool:
        """Data beyond the new end would come back if the disk grew again."""
        draft, point = self.record.draft, self.record.point
        before = draft.sizes or (point.sizes if point and not draft.is_blank else sizes)
        return len(before) != len(sizes) or any(size < had for size, had in zip(sizes, before, strict=True))

    def _base(self) -> Chain:
        point = self.record.point
        return point.chain if point and not self.record.draft.is_blank else Chain()

    def _choose_work(self, feed: Feed) -> None:
        record = self.record
        if self._work or record.draft.is_blank or record.number < self._choice_due:
            return
        allocated_bytes = feed.allocated_bytes()
        # A device has no holes to tell how much of it is data, and the last base does.
        live_bytes = min(allocated_bytes, record.base_bytes + max(0, allocated_bytes - record.allocated_bytes))
        self._work = self._tuning.costs.choose(self._base(), self._recent, live_bytes)
        self._recent, self._choice_due = Merge(Chain(), Blocks()), record.number + self._tuning.rewrite_records

    def _pace(self, was_quick: bool, sent_bytes: int) -> None:
        """The rewriting always gets a share, or a load that never pauses would keep it from ending."""
        tuning, own_bytes = self._tuning, sent_bytes - self._budget_bytes
        wanted_bytes = self._budget_bytes * 2 if was_quick else self._budget_bytes // 2
        self._budget_bytes = min(
            max(wanted_bytes, own_bytes // 2, tuning.least_rewrite_bytes), tuning.most_rewrite_bytes
        )

    def _take(self, round_: Round, feed: Feed, run: int) -> "_Taken":
        means, tuning, draft = self._means, self._tuning, self.record.draft
        first = self._unlisted[run]
        ids = (PackId(first.run, index) for index in range(first.index, 1 << 32))
        uploader = Uploader(means.catalog, means.pool, ids.__next__, tuning.pack_bytes)
        comparer = Comparer(means.catalog, self._base().then(draft.chain), means.pool, means.scratch, self._check)
        packs, blocks, has_compared, recorded_at = Chain(), Blocks(), False, time.monotonic()

        def collect() -> Draft:
            nonlocal packs
            stored, parts = uploader.take_stored()
            packs, self.stored_bytes = packs.then(stored), self.stored_bytes + stored.stored_bytes
            self._unlisted[run] = PackId(first.run, first.index + packs.count)
            return replace(draft, chain=draft.chain.then(stored), parts=draft.parts + parts)

        with contextlib.closing(comparer):
            while not isinstance(step := round_.next(), Moment):
                means.pause(0 if step else _RETRY_SECONDS)
                if isinstance(step, Question):
                    round_.answer(comparer.differing(step, feed.sizes, blocks))
                    has_compared = True
                elif isinstance(step, Change):
                    blocks |= blocks_of(step.patch.table)
                    draft = replace(draft, seen=step.seen, sizes=step.sizes)
                    uploader.add(step.patch)
                del step
                draft = collect()
                unlisted_bytes = draft.chain.stored_bytes - self.record.draft.chain.stored_bytes
                is_late = time.monotonic() - recorded_at >= tuning.progress_seconds
                if unlisted_bytes >= tuning.progress_bytes or (unlisted_bytes and is_late):
                    self._commit(draft=draft)
                    round_.acknowledge(draft.parts)
                    recorded_at = time.monotonic()
        uploader.flush()
        draft = collect()
        return _Taken(step, draft, packs, blocks, has_compared, draft.is_blank)

    def _finish(self, done: "_Taken", feed: Feed, left: Rebase | Merge | None) -> dict[str, Any]:
        """The changes that make the next record commit the round's point. None are needed if nothing has happened."""
        record, moment, work = self.record, done.moment, self._work
        last, chain = record.point, self._base().then(done.draft.chain)
        is_same = last and (last.position, last.sizes, last.chain) == (moment.position, moment.sizes, chain)
        if is_same and done.draft == record.draft and not done.was_blank and not moment.labels:
            return {}
        changes: dict[str, Any] = {"rebase": left if isinstance(left, Rebase) else None}
        if work and not left:
            chain = chain.without(work.old)
        if done.was_blank or (isinstance(work, Rebase) and not left):
            changes |= {"base_bytes": chain.data_bytes, "allocated_bytes": feed.allocated_bytes()}
        self._work = left
        return changes | {
            "point": Point(record.number + 1, moment.time_ns, moment.sizes, chain, moment.position, moment.labels),
            "draft": Draft(done.draft.copy_id, done.draft.parts, moment.seen),
            "last_mark": record.number if last and last.labels else record.last_mark,
        }

    def _check(self) -> None:
        self._means.pause(0)

    def _commit(self, **changes: Any) -> None:
        self._check()
        changes |= {"number": self.record.number + 1, "author": self._means.author(), "next_packs": [*self._unlisted]}
        self.record = commit(self._means.catalog, replace(self.record, **self._expiry, **changes))


@dataclass(frozen=True)
class _Taken:
    """All of a round is in the store. `packs` and `blocks` are its own, and `draft` also has those of earlier tries."""

    moment: Moment
    draft: Draft
    packs: Chain
    blocks: Blocks
    has_compared: bool
    was_blank: bool
