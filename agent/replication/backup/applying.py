"""A resync on the backup. Its parts go straight to the image, which is not consistent until the commit.

    old blocks kept durably -> applied -> image synced -> committed -> old blocks dropped

So after any crash, laying the kept blocks over the image gives a consistent image. Callers hold the replica's lock.
"""

import logging
from collections.abc import Sequence
from typing import Any

import msgspec

from volrep.agent.base.errors import describe
from volrep.agent.cluster.positions import IntentVersion
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.messages import Commit, KeepPoint, ProtocolError
from volrep.agent.store.blocks import Blocks, blocks_of, bytes_in, freeze, thaw
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK
from volrep.agent.store.history import Point
from volrep.agent.store.keyvalue import Damaged
from volrep.kernel_shim.patches import Patch

_log = logging.getLogger(__name__)


def apply_part(
    replica: Replica, patch: Patch, sizes: Sequence[int], intent_version: IntentVersion | None,
    keep_point: KeepPoint | None = None,
) -> None:  # fmt: skip
    """Writes one part, and starts the resync if none is under way.

    `intent_version` is saved first, so that a primary that is later restored to before this part can be detected.
    """
    if not replica.state.resyncing:
        replica.checkpoint()
        replica.cow.discard(FALLBACK)
        replica.add_point()
        if replica.state.whole:
            replica.cow.keep(FALLBACK)
        try:
            replica.unstage_all(resyncing=True, blank=False)
        except OSError:
            replica.cow.discard(FALLBACK)  # it would undo the groups that may come next
            raise
    if keep_point and replica.state.whole and not replica.state.has_kept_point:
        _keep_point(replica, is_required=keep_point is KeepPoint.ALWAYS)
    if intent_version is not None and intent_version != replica.state.seen:
        replica.save(seen=intent_version)
    replica.grow(sizes)
    replica.unsynced_blocks |= blocks_of(patch.table)
    replica.write(patch)
    replica.parts += 1


def _keep_point(replica: Replica, *, is_required: bool) -> None:
    state, cow = replica.state, replica.cow
    try:
        cow.keep_point(state.time_ns, state.sizes, is_required=is_required)
    except Damaged as error:
        replica.distrust(str(error), still_whole=False)
        raise ProtocolError(str(error)) from error
    except OSError as error:
        if is_required:
            raise
        _log.warning("the image from before the resync is not kept: %s", describe(error))
    replica.save(has_kept_point=True)


def sync_parts(replica: Replica, blocks: Blocks) -> None:
    """Syncs the image if any of these blocks is unsynced. Call before answering a probe of them.

    The primary drops matching blocks from its dirty map, so nothing would send them again after a power cut.
    """
    if replica.unsynced_blocks.intersect(blocks):
        replica.checkpoint()


def roll_back(replica: Replica) -> None:
    """Restores the last consistent image and syncs it. Blocks that an unfinished resync wrote become suspect."""
    state = replica.state
    if fallback := replica.cow.kept.get(FALLBACK):
        replica.save(copy_id=state.copy_id + 1, suspect=freeze(thaw(state.suspect) | fallback.blocks), quiet=False)
        for patch in fallback.patches(replica.disks.sizes):
            replica.write(patch)
        replica.checkpoint()
        replica.save(resyncing=False, has_kept_point=False)
        replica.cow.discard(FALLBACK)
    if list(replica.disks.sizes) != state.sizes:
        replica.cut_back()
    replica.checkpoint()


def commit(replica: Replica, commit: Commit | Point) -> None:
    """Ends a resync. After a rewind to a recovery point, the image has no position in any stream."""
    state, changes = replica.state, dict[str, Any](position=None, sizes=commit.sizes)
    if isinstance(commit, Commit):
        changes |= {
            "position": commit.position,
            "time_ns": commit.time_ns,
            "seen": commit.intent_version,
            "origin": commit.origin,
            "counters": commit.counters,
        }
    replica.grow(commit.sizes)
    replica.checkpoint()
    if not state.resyncing:
        replica.add_point()
    elif history := replica.cow.history:
        history.note_change()
    diverged = state.diverged
    if diverged and diverged.suspect and DIVERGED in replica.cow.kept:
        lost_bytes = bytes_in(replica.cow.kept[DIVERGED].blocks & thaw(diverged.suspect))
        diverged = msgspec.structs.replace(diverged, size_bytes=lost_bytes, suspect=b"") if lost_bytes else None
    replica.unstage_all(
        whole=True, blank=False, resyncing=False, suspect=b"", inexact=False,
        has_kept_point=False, diverged=diverged, **changes,
    )  # fmt: skip
    replica.count_as_applied()
    replica.cow.discard(FALLBACK)
    if diverged is None:
        replica.cow.discard(DIVERGED)
    if isinstance(commit, Commit):
        replica.add_due_point()
