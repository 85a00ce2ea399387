"""What a change of primary does to each copy, so that none has to be compared in full.

The descriptor records the fork, which is the position of the backup that was promoted. From the fork:

    the new primary    continues the stream, and knows the blocks that its last groups changed
    a backup ahead     resets its position to the fork, treats the blocks that it received later as suspect, and sets
                       their contents aside
    the old primary    resets its position too, treats the blocks that the new primary lacked as suspect, and sets
                       their contents aside

A copy that is not in the new primary's past, and cannot tell which blocks those are, gives up its position and sets
all of its image aside.
"""

import logging
from dataclasses import dataclass

import msgspec

from volrep.agent.base.errors import Refused
from volrep.agent.cluster.positions import Fork, IntentVersion, Position, ReplicaStatus
from volrep.agent.replication.backup import applying
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.backup.replica_state import Diverged, ReplicaState
from volrep.agent.replication.lineage import Ancestor, Lineage
from volrep.agent.replication.messages import Origin, ProtocolError
from volrep.agent.replication.past import Past
from volrep.agent.replication.primary.progress import DirtyMap, ProgressRecord
from volrep.agent.replication.primary.source import Source
from volrep.agent.replication.primary.source_state import MAP_PREFIX, STATE_KEY, SourceState
from volrep.agent.replication.timeline import SKEW_NS
from volrep.agent.store import formats
from volrep.agent.store.blocks import Blocks, all_blocks, bytes_in, freeze, thaw
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK
from volrep.agent.store.keyvalue import Damaged, Store
from volrep.kernel_shim.records import HEADER

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NewPrimary:
    """The node whose image a copy is about to follow. A primary of an earlier release sends no `origin`."""

    term: str
    fork: Fork | None = None
    origin: Origin | None = None

    @property
    def forked_at(self) -> Position | None:
        return self.fork.status.position if self.fork and self.fork.status else None

    def lacks(self, position: Position | None, seen: IntentVersion | None = None) -> bool:
        """Whether an image at this position is outside its past. Without an origin, only the fork can tell."""
        if self.origin and self.origin.past:
            return not self.origin.past.includes(position, seen)
        return self.is_before(position) or bool(self.fork and self.fork.point is not None)

    def is_before(self, position: Position | None) -> bool:
        """Whether the fork lies earlier in the same stream."""
        fork = self.forked_at
        return bool(fork and position and position.stream == fork.stream and position.offset > fork.offset)


def fork_at(node: str, status: ReplicaStatus, point: int | None, *, forced: bool) -> Fork:
    """Builds the fork for the descriptor, which records only whether there are suspect blocks.

    The set may be large, and the new primary itself has those blocks compared.
    """
    status = msgspec.structs.replace(status, suspect=b"", resyncing=status.resyncing or bool(status.suspect))
    return Fork(node, status if point is None else None, point, forced=forced)


def status_of(replica: Replica) -> ReplicaStatus:
    state = replica.state
    is_resyncing = state.resyncing or state.inexact
    return ReplicaStatus(
        state.copy_id, state.position, state.suspect, is_resyncing, state.parts, state.blank, state.whole, state.seen
    )


def must_set_aside(state: ReplicaState, primary: NewPrimary) -> bool:
    """Whether the copy has writes that a change of primary would take from it."""
    has_followed = state.origin and primary.origin and state.origin.generation >= primary.origin.generation
    if not state.whole or state.primary_term == primary.term or has_followed:
        return False
    return primary.lacks(None if state.inexact else state.position, state.seen)


def has_older_diverged(state: ReplicaState) -> bool:
    """Whether an image is set aside from which the copy has since moved on. There is a place for only one."""
    return state.diverged is not None and not state.diverged.suspect


def set_aside(replica: Replica, blocks: Blocks) -> Diverged:
    """Begins to keep the copy's whole image, of which `blocks` may be lost. The caller must save the result."""
    state, cow = replica.state, replica.cow
    if has_older_diverged(state):
        raise Refused("it has writes set aside already")
    if state.diverged:
        blocks = blocks | thaw(state.diverged.suspect)
    else:
        replica.checkpoint()
        cow.discard(DIVERGED)
        cow.keep(DIVERGED)
        if state.resyncing:
            try:
                cow.kept[DIVERGED].copy_from(cow.kept[FALLBACK])
            except Damaged as error:
                replica.distrust(str(error), still_whole=False)
                raise ProtocolError(str(error)) from error
    _log.warning("the new primary may lack writes that this copy has, so its image is set aside")
    return Diverged(state.sizes, bytes_in(blocks), freeze(blocks))


def checksummed_position(replica: Replica, primary: NewPrimary) -> Position | None:
    """For a copy that `follow` will find touched: the position of this primary's that its checksums describe."""
    state = replica.state
    is_exact = replica.is_up_to_date() and not state.inexact and state.primary_term == primary.term
    return state.position if is_exact and replica.is_touched() else None


def follow(replica: Replica, primary: NewPrimary) -> None:
    """Restates the copy's position in terms that this primary can check, and sets aside what it lacks."""
    if replica.is_touched():
        is_known = checksummed_position(replica, primary) is not None
        replica.distrust("another process has written the image", still_whole=False, keep_checksums=is_known)
        replica.save(touched=False)
    state = replica.state
    if state.primary_term == primary.term:
        return
    position, suspect = None if state.inexact else state.position, thaw(state.suspect)
    forked_at, diverged = primary.forked_at, state.diverged
    if forked_at and primary.is_before(position) and (since := replica.changed_since(forked_at.offset)):
        position, suspect = forked_at, suspect | since[1]
    if must_set_aside(state, primary):
        if position is None or primary.lacks(position, state.seen) or position == state.position:
            position, suspect = None, all_blocks(state.sizes)
        diverged = set_aside(replica, suspect) if suspect else diverged
    if state.resyncing:
        # Only the primary that sent them knows which blocks the parts of a resync changed.
        fallback = replica.cow.kept.get(FALLBACK)
        position, suspect = (position, suspect | fallback.blocks) if fallback else (None, Blocks())
    replica.unstage_all(
        primary_term=primary.term, position=position, suspect=freeze(suspect), copy_id=state.copy_id + 1,
        diverged=diverged,
    )  # fmt: skip


def check_handover(replica: Replica, fork: Fork | None) -> None:
    """Refuses to complete a switchover on a copy that lacks writes.

    A switchover promises that no write is lost, but the copy may have been restored from an older one since it began.
    """
    promised, position = fork.status.position if fork and fork.status else None, replica.state.position
    # Offsets of different streams are comparable, because a stream continues the offsets of its ancestors.
    has_all = position and promised and position.offset >= promised.offset
    if fork and fork.planned and not has_all:
        raise Refused(
            "This copy has lost writes since the switchover began, as if it had been restored. "
            "Run `volrep failover` on the old primary, which has them all."
        )


def promote(replica: Replica, store: Store, backups: list[str]) -> None:
    """Makes the image whole and fills an empty store with a primary's state. May be repeated after a crash."""
    replica.recover()
    if not replica.state.whole:
        raise Refused(
            "This copy was damaged before it could take over, and is no longer a whole image. "
            "Run `volrep failover` with --force on a node that has one."
        )
    is_exact = not replica.state.suspect  # rolling back makes blocks suspect too, but only to the other copies
    applying.roll_back(replica)
    state, changed = replica.state, thaw(replica.state.suspect)
    position, recent = state.position, replica.changed_since()
    if position is None or recent is None or state.inexact or replica.is_touched():
        return
    # A backup at the fork can stream at once. If this image has suspect blocks, the log starts later to force a resync.
    start = position.offset + (HEADER.size if changed else 0)
    lineage = Lineage(0, (Ancestor(position.stream, position.offset),))
    record = ProgressRecord(start, since=Position(position.stream, recent[0]), promotable=True)
    dirty_map = formats.encode(DirtyMap(suspect=freeze(changed | recent[1])))
    saved = SourceState(lineage, start, start, dict.fromkeys(backups, record), time_ns=state.time_ns)
    saved.fingerprints, saved.past = replica.disks.fingerprints(), _past_of(state, position)
    saved.counters = state.counters if is_exact else None
    maps = {MAP_PREFIX + node.encode(): dirty_map for node in backups}
    store.commit({STATE_KEY: formats.encode(saved), **maps})


def _past_of(state: ReplicaState, position: Position) -> Past:
    """A former primary has the fork as its position, even if its image was replaced and never led on from there."""
    known = state.origin.past if state.origin else None
    if known and (state.suspect or known.includes(position)):
        return known.up_to(position)
    return Past().continued_by(position.stream).up_to(position)


def demoted_state(source: Source, fork: Fork | None, copy_id: int, primary_term: str) -> ReplicaState:
    """The state with which a former primary becomes a backup. Raises `OSError`.

    Writes must have stopped. `fork` is the one that ended this source's own term, or None if that is not known.
    """
    source.sync_disks()
    sizes, head = list(source.disks.sizes), source.capture.head
    status = fork.status if fork else None
    progress = source.backups.get(fork.node) if fork else None
    position, suspect = None, all_blocks(sizes)
    if status and status.position and progress:
        with source.lock:
            leads_on = source.lineage.leads_on_from(status.position, head)
            if leads_on and status.position.offset >= source.log.start and not status.resyncing:
                progress.restart(ProgressRecord(status.position.offset, since=status.position))
            vouched = progress.vouches_for(status, source.lineage, head)
        if vouched:
            source.fold(head)
            position, suspect = status.position, progress.owed_blocks()
    frozen = freeze(suspect)
    # A new primary that rolls back a resync also loses blocks that it had acknowledged, and only it knows which.
    inexact = bool(status and status.resyncing)
    unshipped = freeze(all_blocks(sizes)) if inexact else frozen
    # The image is as old as its last write, however much later this node has heard that it was superseded.
    now_ns = source.capture.now_ns()
    time_ns = min(max(found.modified_ns for found in source.disks.fingerprints()) or now_ns, now_ns)
    if abs(source.wall_clock_ns() - now_ns) > SKEW_NS:  # the files' times are then not stream times
        time_ns = now_ns
    return ReplicaState(
        copy_id, sizes, position, time_ns, whole=True, suspect=frozen, primary_term=primary_term, inexact=inexact,
        diverged=Diverged(sizes, bytes_in(suspect), unshipped) if unshipped else None, origin=source.origin(),
        counters=source.counters.at(position.offset) if position else None,
    )  # fmt: skip
