"""What may be asked of an open backup from outside its lifecycle. None of it changes the role."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.frontend_names import Frontend
from volrep.agent.cluster.positions import IntentVersion, Position
from volrep.agent.net.channel import Channel
from volrep.agent.replication import ranking
from volrep.agent.replication.backup import checking, inspection
from volrep.agent.replication.backup.moments import open_view, sizes_at
from volrep.agent.replication.backup.scanning import Findings
from volrep.agent.replication.compression import Compression
from volrep.agent.replication.messages import Commit, Fetched, ResyncPart
from volrep.agent.replication.resync.transfer import differences
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import Blocks, all_blocks, bytes_in, data_blocks
from volrep.agent.store.disks import Disks
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.view import View
from volrep.agent.volume import image_transfer
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.backup.downlink import Downlink
from volrep.agent.volume.backup.points import find_moment, list_points
from volrep.agent.volume.backup.pulling import lacked_by
from volrep.agent.volume.calls import BackupRestarts, Evacuate
from volrep.agent.volume.clocks import BackupClock
from volrep.agent.volume.context import Context
from volrep.agent.volume.reports import CopyReport, KeptReport, RecoveryPoint
from volrep.kernel_shim.patches import Patch, fits


class BackupHandle:
    def __init__(self, context: Context, backup: Backup) -> None:
        self._context, self._backup, self._replica = context, backup, backup.replica

    @property
    def name(self) -> str:
        return self._backup.descriptor.name

    @property
    def disk_count(self) -> int:
        return len(self._replica.disks.sizes)

    @property
    def sector_bytes(self) -> int:
        return self._backup.descriptor.settings.sector_size

    @property
    def primary_term(self) -> str:
        return self._backup.descriptor.primary_term

    @property
    def frontends(self) -> list[Frontend]:
        return self._backup.frontends

    @property
    def downlink(self) -> Downlink:
        """For what the primary and other backups send."""
        return self._backup.downlink

    @property
    def clock(self) -> BackupClock:
        return self._backup.clock

    def report(self) -> CopyReport:
        state, downlink = self._replica.state, self._backup.downlink
        return CopyReport(
            time_ns=self.clock.wall_ns(state.time_ns) if state.whole else None,
            diverged_bytes=state.diverged.size_bytes if state.diverged else 0,
            unheard_seconds=downlink.unheard_seconds(),
            failure=downlink.failure,
            is_touched=self._backup.is_touched(),
            obstacle=self._backup.obstacle() or self.kept_obstacle(),
            damaged_bytes=bytes_in(self._backup.integrity.bad_blocks),
            damaged_points=self._backup.integrity.damaged_points,
        )

    def kept_obstacle(self) -> str | None:
        return self._backup.keeping.obstacle()

    def kept_report(self) -> KeptReport | None:
        return self._backup.keeping.report()

    def is_kept_at(self, paths: Sequence[str]) -> bool:
        return self._context.home.given_images == list(paths) and not self._backup.files.is_displaced()

    def expect_takeover(self, request: Evacuate) -> bool:
        """Returns whether this copy could take over, as far as that is known without trying."""
        self._backup.heir.note(request)
        self.downlink.lease.grace_ns = 0  # its applications wait for a takeover, whatever it had announced
        is_sound = self._replica.state.whole and not self._backup.integrity.bad_blocks
        return request.primary_term == self.primary_term and is_sound and not self._backup.obstacle()

    @property
    def restart_grace_seconds(self) -> float:
        """How long the primary has asked to be waited for, as it does before a reload."""
        return self.downlink.lease.grace_ns / 1e9

    def announce_restart(self, seconds: float) -> None:
        """Asks the primary to wait for this backup. One of an earlier release does not."""
        cluster, descriptor = self._context.cluster, self._context.descriptor
        if descriptor.rules and cluster.me in descriptor.current:
            with contextlib.suppress(OSError):
                lease = self.downlink.extend_lease() if descriptor.rules.lease else None
                cluster.ask_each([descriptor.primary], BackupRestarts(descriptor.id, cluster.me, lease), seconds)

    def check_can_take_over(self) -> None:
        self._backup.look_after_files()
        with self._replica.lock:
            if obstacle := self._backup.obstacle():
                raise VolrepError(f"This copy could not take over: {obstacle}.")

    def copy(self) -> ranking.Copy:
        return ranking.copy_of(self._replica)

    def age_seconds(self, time_ns: int) -> float:
        """How long ago that was on the primary's clock."""
        return (self.clock.wall_ns(self._backup.downlink.primary_time_ns()) - time_ns) / 1e9

    def find_point(self, at: str | None) -> RecoveryPoint:
        if at:
            self.clock.compare()
        with self._replica.lock:
            moment, time_ns = find_moment(self._backup, at)
            if moment.point:
                self._backup.pruning.pause_thinning()
        return RecoveryPoint(moment.point.number if moment.point else None, time_ns)

    def points(self) -> tuple[list[RecoveryPoint], int]:
        """From the oldest, and the bytes that their history takes."""
        self.clock.compare()
        self._backup.prune()
        with self._replica.lock:
            return list_points(self._backup), self._replica.cow.points_bytes

    @contextlib.contextmanager
    def viewing(
        self, at: str | None, overlay: Callable[[list[int]], Disks] | None = None, *, diverged: bool = False
    ) -> Iterator[tuple[View, int]]:
        """A view and the time of its moment. `overlay` makes its blank disks, which are otherwise thrown away."""
        replica, overlay = self._replica, overlay or self._context.host.scratch_disks
        if at:
            self.clock.compare()
        self._backup.look_after_files()
        with replica.lock:
            moment, time_ns = find_moment(self._backup, at, diverged)
            try:
                view = open_view(replica, moment, overlay(sizes_at(replica, moment)))
            except Damaged as error:
                raise VolrepError(
                    f"That image cannot be put together: {error}. Try another point or another backup."
                ) from None
        with contextlib.closing(view):
            yield view, time_ns

    def send_image(self, channel: Channel, request: image_transfer.Request) -> None:
        def wanted(sizes: list[int]) -> Disks:
            return self._context.host.scratch_disks(
                [s if request.disk in (None, d) else 0 for d, s in enumerate(sizes)]
            )

        def messages() -> Iterator[ResyncPart | Commit]:
            sizes, version, compression = list(view.sizes), ours.status.seen or IntentVersion(0, 0), Compression()
            ask = functools.partial(image_transfer.ask, channel)
            for patch in differences(view, dirty, suspect & all_blocks(sizes), ask):
                yield ResyncPart(version, sizes, compression.pack(patch, None))
            yield Commit(ours.status.position or Position(0, 0), sent_time_ns, version, sizes, ours.origin, counters)

        with contextlib.ExitStack() as opened:
            with self._replica.lock:
                (view, time_ns), ours = opened.enter_context(self.viewing(request.at, wanted)), self.copy()
                counters = self._replica.state.counters
                dirty, suspect = (
                    lacked_by(request.status, self._replica) if request.status else (data_blocks(view), Blocks())
                )
            if not request.status:  # a pull fails only on the blocks that it needs
                view.check_sound()
            sent_time_ns = ours.time_ns if request.status else time_ns  # a pulled copy goes on in stream time
            offer = image_transfer.Offer(bytes_in(dirty | suspect), ours.status, ours.origin)
            image_transfer.send(channel, offer, messages())

    def discard_diverged(self) -> int:
        with self._replica.lock:
            return self._replica.discard_diverged()

    def discard_kept_points(self) -> int:
        with self._replica.lock:
            return self._replica.cow.drop_kept_points()

    def fetch_blocks(self, blocks: Blocks) -> Fetched:
        with self._replica.lock:
            return inspection.fetch(self._replica, blocks)

    def discard_history(self) -> int:
        """A new history begins with the next write."""
        with self._replica.lock:
            cow = self._replica.cow
            size_bytes = cow.history.size_bytes if cow.history else 0
            cow.drop_history()
            if cow.retention:
                cow.retention.is_full = False
            return size_bytes

    def scan(self, call: Call) -> Findings:
        """Checks the copy and its history against their checksums."""
        self._backup.look_after_files()
        return self._backup.integrity.scan(call)

    def restore_blocks(self, patch: Patch) -> Blocks:
        with self._replica.lock:
            if not fits(patch.table, len(patch.data), self._replica.state.sizes):
                raise VolrepError("the blocks that were offered do not fit this copy")
            try:
                return checking.restore(self._replica, patch)
            except OSError as error:
                self._backup.downlink.fail(error)
                raise

    def drop_cache(self) -> None:
        """Rot lies on the disk, where the page cache would hide it from a verify."""
        self._backup.look_after_files()
        with self._replica.lock:
            self._backup.files.drop_cache()

    def vouch(self) -> None:
        """A verify has passed, so whatever another process did to this copy has been undone, or was harmless."""
        replica = self._replica
        with replica.lock, contextlib.suppress(OSError):
            if replica.is_touched():
                replica.checkpoint()
                replica.disks.sync()
                replica.save(touched=False, fingerprints=replica.disks.fingerprints())
