"""A backup's copy of a volume, and the order in which it changes on disk.

    all parts of a group are staged durably -> applied -> (later) image synced -> unstaged

So after any crash, replaying the staged groups gives a consistent image. For resyncs, see `resync.applying`. This also
holds after a method raises `OSError`, and `recover` then makes the copy usable again.
"""

import contextlib
import errno
import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import msgspec

from volrep.agent.replication.backup.assembly import Assembly, reach
from volrep.agent.replication.backup.clean_reads import CleanReads
from volrep.agent.replication.backup.replica_state import STATE_KEY, ReplicaState, Trust, judge
from volrep.agent.replication.backup.staged_groups import changed_since, read_part
from volrep.agent.replication.messages import Group, ProtocolError, ResyncPart
from volrep.agent.store import formats
from volrep.agent.store.blocks import Blocks, all_blocks, freeze
from volrep.agent.store.checked_disks import CheckedDisks
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK, CopyOnWrite
from volrep.agent.store.disks import Disks
from volrep.agent.store.folder import Folder
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.packing import Malformed
from volrep.agent.store.retention import Retention
from volrep.agent.store.staging import Staging
from volrep.agent.store.thinning import spacing_ns
from volrep.kernel_shim.patches import BLOCK_BYTES, DISK_SHIFT, Patch

STORE = "staged"

_RETAINED_PARTS, _WATCHED_BYTES = 4096, 64 << 20
_LARGEST_DISK_BYTES = BLOCK_BYTES << DISK_SHIFT
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Keeping:
    """A backup's limits on history and on staged groups.

    `retained_bytes` of applied groups stay staged, to tell other backups what they lack after a failover.
    """

    history_ns: int = 0
    history_bytes: int = 0
    retained_bytes: int = 0
    unsynced_bytes: int = 256 << 20

    @property
    def point_spacing_ns(self) -> int:
        return spacing_ns(self.history_ns)


class Watcher(Protocol):
    """Is told, under the replica's lock, of each write to the image, each mark, and any doubt about the image."""

    def written(self, patch: Patch) -> None: ...
    def labelled(self, label: str) -> None: ...
    def distrusted(self) -> None: ...


def create_replica(folder: Folder, disks: Disks, state: ReplicaState) -> None:
    """Stores the state of a new replica.

    The images are synced first. After a copy or a kill some data may be only in the page cache, and a comparison must
    not rely on that.
    """
    disks.sync()
    folder.delete(STORE)
    folder.delete(FALLBACK)
    state = msgspec.structs.replace(state, fingerprints=disks.fingerprints())
    folder.open(STORE).commit({STATE_KEY: formats.encode(state)})


class Replica:
    """Callers hold `lock`. Opening raises `Damaged` if the state cannot be read; `recover` comes next.

    `checked` is `disks` with their checksums. Every write goes through it, and every read of data that is to be used.
    """

    def __init__(
        self, folder: Folder, disks: Disks, keeping: Keeping, wall_clock_ns: Callable[[], int],
        retention: Retention | None = None,
    ) -> None:  # fmt: skip
        self.lock = threading.RLock()
        self.disks, self.keeping = disks, keeping
        self.state = formats.require(folder.open(STORE), STATE_KEY, ReplicaState)
        self.checked = CheckedDisks(disks, folder, self.state.checksums, lambda: self.state.sizes, self.save)
        self.cow, self.clean_reads = CopyOnWrite(folder, self.checked, retention), CleanReads()
        self.watcher: Watcher | None = None
        self.unsynced_bytes = 0
        self.parts = self.state.parts
        self._staging, self._wall_clock_ns = Staging(folder.open(STORE)), wall_clock_ns
        self._applied, self._applied_time_ns, self._applied_sizes = self.state.synced, 0, self.state.sizes
        self._unfinished: Assembly | None = None
        self.unsynced_blocks = Blocks()
        self._point_due_ns, self._failed_sync = 0, False
        # This must precede any save, because a write by another process is detected against the time of the last save.
        if (trust := judge(self.state, disks.fingerprints())) is not Trust.AS_LEFT:
            self.distrust(f"the image {trust.value}", still_whole=trust is Trust.COPIED)
        self._resume_keeping()
        self._resume_checksums()

    def recover(self) -> None:
        """Applies whatever is staged and not yet in the image."""
        self._unfinished, self.parts = None, self.state.parts
        self.checked.is_replaying = True
        if self._applied < self.state.staged:
            last_point = self.cow.history.points[-1:] if self.cow.history else []
            try:
                for number, patch in self.pending():
                    # Parts from before the last recovery point have already saved their old blocks in earlier steps.
                    self.write(patch, in_history=all(number >= point.first_part for point in last_point))
            except Damaged as error:
                self.distrust(str(error), still_whole=False)
        self._failed_sync = False
        self.count_as_applied()

    def count_as_applied(self) -> None:
        """Records that the image now contains everything that `state` describes."""
        state, self._unfinished = self.state, None
        self.checked.is_replaying, self.checked.unsettled = state.resyncing or not state.whole, Blocks()
        self._applied, self._applied_time_ns, self._applied_sizes = state.staged, state.time_ns, state.sizes
        self.offer_clean_reads()
        # After a resync, the stream's time may be earlier than before it.
        self._point_due_ns = min(self._point_due_ns, state.time_ns + self.keeping.point_spacing_ns)

    def pending(self) -> Iterator[tuple[int, Patch]]:
        for number in range(self._applied, self.state.staged):
            yield number, read_part(self._staging, number, self.disks.sizes)[1]

    def distrust(self, reason: str, *, still_whole: bool, keep_checksums: bool = False) -> None:
        """Has every block compared with the primary. Unless `still_whole`, the position and history are dropped too."""
        _log.warning("%s, so every block will be compared with the primary", reason)
        self.clean_reads.suspend()
        if self.watcher:
            self.watcher.distrusted()
        if still_whole:
            self.cow.sync()
            self.save(suspect=freeze(all_blocks(self.state.sizes)), fingerprints=self.disks.fingerprints())
            return
        self.cow.drop_history()
        self.cow.drop_kept_points()
        self.disks.grow(self.state.sizes)
        if not keep_checksums:
            self.checked.table.clear()
        self.cow.sync()
        self.save(
            self._staging.numbers(), copy_id=self.state.copy_id + 1, position=None, whole=False, blank=False,
            resyncing=False, suspect=b"", synced=self.state.staged, fingerprints=self.disks.fingerprints(), quiet=True,
        )  # fmt: skip
        self._applied, self._unfinished = self.state.staged, None
        self.cow.discard(FALLBACK)

    def stage(self, groups: Sequence[Group]) -> list[tuple[int, Group, Patch]]:
        """Makes parts durable, and returns those that `apply` will want."""
        state = self.state
        if state.position is None or state.resyncing or state.suspect or state.inexact:
            raise ProtocolError("a group came for a copy that must catch up first")
        if self._failed_sync:
            raise OSError(errno.EIO, "the image may have lost writes in a failed sync")
        self.add_due_point()
        made = self._unfinished or Assembly(state.position, state.time_ns, state.sizes, state.staged, state.sizes)
        received: dict[int, tuple[Group, Patch]] = {}
        origin, counters = state.origin, state.counters
        for group in groups:
            made = made.with_part(group, patch := self.unpack(group))
            received[made.next_number - 1] = group, patch
            origin, counters = group.origin or origin, group.counters if group.last else counters
        if len(groups) > 1:
            received = {number: part for number, part in sorted(received.items()) if number < made.next_number}
        self.grow(made.partial_sizes)
        for _, patch in received.values():
            self.checked.check_partly_written(patch)
        changed = self._changed(
            position=made.position, time_ns=made.time_ns, staged=made.staged, sizes=made.sizes,
            seen=groups[-1].intent_version, quiet=False, origin=origin, counters=counters,
        )  # fmt: skip
        encoded = {number: formats.encode_large(group) for number, (group, _) in received.items()}
        self._staging.commit({STATE_KEY: formats.encode(changed)}, encoded)
        self.state, self._unfinished = changed, made if made.parts else None
        self.clean_reads.note_staged([(patch, group.end) for group, patch in received.values()], made.position)
        return [(number, group, patch) for number, (group, patch) in received.items()]

    def apply(self, at_hand: Iterable[tuple[int, Group, Patch]]) -> None:
        """Applies every completely staged group. `at_hand` has parts from `stage`, which need not be read back."""
        known = {number: (group, patch) for number, group, patch in at_hand}
        for number in range(self._applied, self.state.staged):
            try:
                group, patch = known.get(number) or read_part(self._staging, number, self.disks.sizes)
            except Damaged as error:
                self.distrust(str(error), still_whole=False)
                raise ProtocolError(str(error)) from error
            if group.index == 0 and patch.table and group.time_ns >= self._point_due_ns and not self.cow.retention:
                self.add_point(first_part=number, next_time_ns=group.time_ns)
            self._write(patch)
            if group.sizes != self._applied_sizes:
                self._applied_sizes = reach(patch, self._applied_sizes)
            if group.last:
                self._applied, self._applied_time_ns = number + 1, max(self._applied_time_ns, group.time_ns)
        self.offer_clean_reads()
        if self.unsynced_bytes >= self.keeping.unsynced_bytes:
            self.checkpoint()

    def offer_clean_reads(self) -> None:
        """Lets a head on this node read the images, if they are exactly the primary's at the copy's position."""
        state = self.state
        if self.checked.damaged:
            self.clean_reads.suspend()
        elif state.position and self.is_up_to_date() and not (state.inexact or state.touched or self._unfinished):
            self.clean_reads.note_applied(state.position)

    def unpack(self, message: Group | ResyncPart) -> Patch:
        if len(message.sizes) != len(self.state.sizes):
            raise ProtocolError("a message is for another number of disks")
        try:
            return message.patch.unpack(message.sizes)
        except Malformed as error:
            raise ProtocolError(str(error)) from error

    def write(self, patch: Patch, *, in_history: bool = True) -> None:
        """For any change but a group as it comes from the stream."""
        self.clean_reads.suspend()
        self._write(patch, in_history=in_history)

    def _write(self, patch: Patch, *, in_history: bool = True) -> None:
        self._mark_writing()
        if self.watcher:
            self.watcher.written(patch)
        self.unsynced_bytes += len(patch.data) + len(patch.table) + 4096
        self.restore(patch)  # or the damaged blocks would be kept as the old ones
        self.cow.write(patch, in_history=in_history, before_apply=self._mark_writing)
        self.cow.limit_history(self.keeping.history_bytes)

    def restore(self, patch: Patch) -> Blocks:
        """Rewrites the damaged blocks to which the patch gives what their checksums say. The image stays the same."""
        checked = self.checked
        if not checked.damaged and not checked.unreadable:
            return Blocks()
        blocks, contents = checked.restorable(patch)
        if blocks:
            self._mark_writing()
            self.disks.apply(contents)
            checked.mark_sound(blocks)
        return blocks

    def cut_back(self) -> None:
        """Truncates the images to the sizes in the state."""
        self._mark_writing()
        self.cow.cut_back(self.state.sizes)

    def grow(self, sizes: Sequence[int]) -> None:
        if sizes == self.disks.sizes:
            return
        if len(sizes) != len(self.state.sizes):
            raise ProtocolError("a message is for another number of disks")
        if not all(0 <= size <= _LARGEST_DISK_BYTES for size in sizes):
            raise ProtocolError("a message gives a disk an impossible size")
        if any(size > have for size, have in zip(sizes, self.disks.sizes, strict=True)):
            self._mark_writing()
            self.checked.grow(sizes)
            self.checkpoint()  # the new sizes must be durable before the state records them

    def checkpoint(self) -> None:
        """Syncs the image and records its fingerprints, so that a write by another process can be detected."""
        if self.state.quiet:
            with contextlib.suppress(OSError):  # a copy at rest stays usable on a full disk
                self.save_checksums()
            return
        self._sync()
        self.checked.settle(self.state.checksums)
        retained_bytes = max(self.keeping.retained_bytes, _WATCHED_BYTES if self.watcher else 0)
        surplus = self._staging.beyond(retained_bytes, _RETAINED_PARTS)
        self.save(
            [number for number in surplus if number < self._applied],
            synced=self._applied, parts=self.parts, fingerprints=self.disks.fingerprints(), quiet=True,
        )  # fmt: skip
        self.unsynced_bytes, self.unsynced_blocks = 0, Blocks()

    def save_checksums(self) -> None:
        """Makes durable the checksums, and what is known of damage."""
        if not self.state.quiet:
            return self.checkpoint()
        self.checked.settle(self.state.checksums)
        return self.save() if self.checked.state() != self.state.checksums else None

    def add_point(self, label: str | None = None, *, first_part: int | None = None, next_time_ns: int = 0) -> None:
        """Adds a recovery point, if history is on. The image must be as the last applied group left it."""
        keeping, cow = self.keeping, self.cow
        if not (keeping.history_ns or cow.retention) or not self.state.whole or self.state.resyncing:
            return
        try:
            cow.keep_history()
            if cow.history:
                part = self._applied if first_part is None else first_part
                cow.history.add_point(self._applied_time_ns, self._applied_sizes, part, label)
        except OSError as error:
            cow.drop_history(error)
        self._point_due_ns = next_time_ns + keeping.point_spacing_ns

    def add_due_point(self) -> None:
        """Under a retention, points fall due by this node's clock, as stream times are the primary's to choose."""
        retention, history = self.cow.retention, self.cow.history
        if (
            retention
            and (history is None or history.is_point_due(self.state.sizes))
            and not self.has_unapplied_groups()
        ):
            self.add_point()

    def changed_since(self, offset: int | None = None) -> tuple[int, Blocks] | None:
        """The blocks that retained groups wrote from `offset` on, or from as far back as they reach."""
        return changed_since(self._staging, self.state, offset)

    def save(self, dropped: Iterable[int] = (), **changes: Any) -> None:
        changed = self._changed(**changes)
        self._staging.commit({STATE_KEY: formats.encode(changed)}, dropped=dropped)
        self.state = changed

    def unstage_all(self, **changes: Any) -> None:
        self.clean_reads.suspend()
        self.checkpoint()
        self.save(self._staging.numbers(), **changes)

    def discard_diverged(self) -> int:
        """Returns the bytes that had been set aside."""
        diverged = self.state.diverged
        self.save(diverged=None)
        self.cow.discard(DIVERGED)
        return diverged.size_bytes if diverged else 0

    def is_up_to_date(self) -> bool:
        """Whether the image alone is consistent and contains everything that was acknowledged."""
        state = self.state
        return state.whole and not state.resyncing and not state.suspect and self._applied == state.staged

    @property
    def applied_parts(self) -> int:
        return self._applied

    def has_unapplied_groups(self) -> bool:
        return self._applied < self.state.staged

    def is_touched(self) -> bool:
        """Whether another process is known to have written the image."""
        state = self.state
        return state.touched or (state.quiet and judge(state, self.disks.fingerprints()) is Trust.CHANGED)

    def _sync(self) -> None:
        try:
            self.cow.sync()
        except OSError:
            self._applied, self.parts, self._failed_sync = self.state.synced, self.state.parts, True
            self.checked.unsettle(self.state.checksums)
            raise

    def _changed(self, **changes: Any) -> ReplicaState:
        if self.state.quiet and changes.get("quiet") is False:
            changes |= {"touched": self.is_touched(), "successors": []}
            if self.state.successors and self.state.successors == self.disks.fingerprints():
                changes["fingerprints"] = self.state.successors  # or a kill would leave those of the former images
        now_ns = self._wall_clock_ns()
        if not self.state.quiet and now_ns < self.state.saved_at_ns:
            # The clock was set back. Without new fingerprints, this node's own writes would seem to follow this save.
            self._sync()  # or a power cut could bring back still earlier times
            changes["fingerprints"] = self.disks.fingerprints()
        return msgspec.structs.replace(self.state, saved_at_ns=now_ns, checksums=self.checked.state(), **changes)

    def _mark_writing(self) -> None:
        """Call before each write to the images.

        It keeps the time of the last save recent, because `judge` attributes a much later write to another process.
        """
        if self.state.quiet or abs(self._wall_clock_ns() - self.state.saved_at_ns) > 2_000_000_000:
            self.save(quiet=False)

    def _resume_checksums(self) -> None:
        state, checked = self.state, self.checked
        if state.blank:
            checked.note_holes([0] * len(state.sizes))
        if state.successors:
            checked.forget_last_blocks()
        if not state.quiet:  # a power cut can lose sums that no replay brings back
            checked.note_built(checked.table.salt, 0)

    def _resume_keeping(self) -> None:
        state, cow = self.state, self.cow
        try:
            cow.keep(DIVERGED) if state.diverged else cow.discard(DIVERGED)
        except Damaged as error:
            _log.error("the writes that were set aside are lost: %s", error)
            self.discard_diverged()
        try:
            cow.keep(FALLBACK) if state.resyncing and state.whole else cow.discard(FALLBACK)
        except Damaged as error:
            self.distrust(str(error), still_whole=False)
