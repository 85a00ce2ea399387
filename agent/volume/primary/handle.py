"""What may be asked of an open primary from outside its lifecycle. None of it changes the role."""

import contextlib
import time
from collections.abc import Iterator

import msgspec

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.base.frontend_names import Frontend
from volrep.agent.base.units import spell_duration
from volrep.agent.cluster.positions import Position, ReplicaStatus
from volrep.agent.net.channel import Channel
from volrep.agent.replication.counters import Session
from volrep.agent.replication.messages import Commit, ResyncPart
from volrep.agent.replication.primary.hold import Verdict
from volrep.agent.replication.primary.live_copy import live_copy
from volrep.agent.replication.ranking import Copy
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import Blocks, bytes_in, data_blocks
from volrep.agent.store.disks import Disks
from volrep.agent.volume import image_transfer
from volrep.agent.volume.calls import MOST_REPORTED_BLOCKS, Lease, ReportDamage
from volrep.agent.volume.clocks import PrimaryClock
from volrep.agent.volume.primary import handover, head_link, healing, verifying
from volrep.agent.volume.primary.admissions import Greeting
from volrep.agent.volume.primary.barrier import Barrier, await_backups, report_progress
from volrep.agent.volume.primary.findings import Outcome, Repair
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.report import primary_report
from volrep.agent.volume.reports import PrimaryReport
from volrep.kernel_shim.patches import BLOCK_BYTES, ROW, data_bytes_of, fits

_BYPASS_SECONDS = 3600
_CONNECTING_SECONDS = 3


class PrimaryHandle:
    def __init__(self, primary: Primary) -> None:
        self._primary = primary

    @property
    def frontends(self) -> list[Frontend]:
        return self._primary.frontends.open

    @property
    def sizes(self) -> list[int]:
        return self._primary.ring.sizes

    @property
    def backups(self) -> list[str]:
        return list(self._primary.uplinks)

    @property
    def was_bypassed(self) -> bool:
        at = self._primary.bypassed_at
        return at is not None and time.monotonic() - at < _BYPASS_SECONDS

    @property
    def held(self) -> dict[str, Verdict]:
        """The backups to which replication holds, whether or not they are online."""
        verdicts = {node: uplink.progress.record.verdict for node, uplink in self._primary.uplinks.items()}
        return {node: verdict for node, verdict in verdicts.items() if verdict and verdict.holds}

    def await_verdicts(self, call: Call) -> dict[str, Verdict]:
        """Returns `held`, once the backups that are online have connected and been compared where need be."""
        primary, deadline = self._primary, time.monotonic() + _CONNECTING_SECONDS
        self._check_open()
        primary.look_for_bypass()

        def undecided() -> list[str]:
            is_early = time.monotonic() < deadline
            return [
                node
                for node, uplink in primary.uplinks.items()
                if (uplink.sender and uplink.progress.assessment and not uplink.trouble)
                or (is_early and uplink.is_connecting and primary.cluster.is_online(node))
            ]

        while not primary.await_progress(lambda: not undecided(), 0.1):
            self._check_open()
            report_progress(call, primary, undecided())
        self._check_open()
        return self.held

    def allow_resync(self, held: dict[str, Verdict]) -> dict[str, Verdict]:
        """Ends those of these holds that still stand, and returns them."""
        source = self._primary.source
        with source.lock:
            self._check_open()
            allowed = {node: verdict for node, verdict in self.held.items() if held.get(node) == verdict}
            for node, verdict in allowed.items():
                self._primary.uplinks[node].progress.decide(msgspec.structs.replace(verdict, is_allowed=True))
        with contextlib.suppress(OSError):  # the resync goes on all the same, and at worst the next agent holds again
            source.save()
        self._primary.ring.poke()
        return allowed

    @property
    def is_serving(self) -> bool:
        return self._primary.is_serving

    def report(self) -> PrimaryReport:
        return primary_report(self._primary)

    def waiting_for(self) -> str | None:
        in_sync = self._primary.in_sync
        if self._primary.health.failure:
            return None
        if in_sync.lacks_lease():
            return "its lease, before it takes more writes"
        if absent := in_sync.awaited_but_absent():
            return f"{self._primary.cluster.names_of(absent)} or a quorum, before flushes return"
        return None

    def copy(self) -> Copy:
        ring = self._primary.ring
        status = ReplicaStatus(0, Position(ring.stream, ring.head), promotable=True)
        return Copy(status, ring.now_ns(), self._primary.source.origin(), is_primary=True)

    def wait(self, call: Call, seconds: float | None, deadline: float) -> list[str]:
        """Until every backup has applied every write so far, and is listed as current if it can be."""
        primary, barrier = self._primary, Barrier(self._primary)
        name = primary.descriptor.name

        def unfinished() -> list[str]:
            descriptor = primary.descriptor
            unlisted = [node for node in descriptor.backups if descriptor.rules and node not in descriptor.current]
            return barrier.behind(descriptor.backups) or (unlisted if primary.cluster.metadata.has_quorum() else [])

        while not primary.await_progress(lambda: bool(primary.descriptor.backups) and not unfinished(), 0.1):
            self._check_open()
            if not primary.descriptor.backups and not primary.descriptor.wants_backup:
                raise VolrepError(f"{name} has no backups. Give it one with `volrep set {name} backups=NODE`.")
            if held := [uplink for uplink in primary.uplinks.values() if uplink.state == "held"]:
                raise VolrepError(f"Backup {primary.cluster.name_of(held[0].node)}: {held[0].hold}.")
            activity = report_progress(call, primary, unfinished())
            if time.monotonic() >= deadline:
                waited = spell_duration(seconds or 0)
                raise VolrepError(f"Timed out after {waited}: {activity}. See `volrep status {name}`.")
        return primary.descriptor.backups

    def await_target(self, call: Call, target: str) -> None:
        """Refuses while any backup is held, as a new primary would hand the changed image on to it."""
        primary = self._primary
        for node in self.await_verdicts(call):
            if (uplink := primary.uplinks.get(node)) and (hold := uplink.hold):
                raise Refused(f"Backup {primary.cluster.name_of(node)}: {hold}.")
        handover.await_target(call, primary, target)

    def has_failed(self, node: str) -> bool:
        return (uplink := self._primary.uplinks.get(node)) is not None and uplink.state == "failed"

    def await_streaming(self, call: Call) -> dict[str, object]:
        """Lets resyncs end, since one would pass a mark without stopping at it. The result is for `await_mark`."""
        primary = self._primary
        await_backups(
            call,
            primary,
            Barrier(primary),
            lambda: [n for n, u in primary.uplinks.items() if u.sender and not u.trouble],
        )
        return {node: uplink.run for node, uplink in primary.uplinks.items() if uplink.state == "streaming"}

    def await_mark(self, call: Call, streaming: dict[str, object], offset: int) -> list[str]:
        """The backups that have recorded the mark: those that have streamed without a break from before it."""
        primary = self._primary

        def unbroken() -> list[str]:
            return [node for node, uplink in primary.uplinks.items() if streaming.get(node) == uplink.run]

        await_backups(call, primary, Barrier(primary, offset), unbroken)
        return unbroken()

    @contextlib.contextmanager
    def verifying(self) -> Iterator[None]:
        if not self._primary.verifying.acquire(blocking=False):
            raise Refused(f"A verify of {self._primary.descriptor.name} is already running. Wait for it to end.")
        try:
            with self._primary.comparing:
                yield
        finally:
            self._primary.verifying.release()

    def verify(self, call: Call, blocks: Blocks, repair: Repair | None) -> Outcome:
        return verifying.verify(call, self._primary, self.backups, blocks, repair)

    @property
    def streaming(self) -> list[str]:
        return healing.streaming(self._primary)

    @contextlib.contextmanager
    def scrubbing(self) -> Iterator[None]:
        """Around one step. A verify waits for that, and cuts it short."""
        if self._primary.verifying.locked() or not self._primary.comparing.acquire(blocking=False):
            raise Refused("a verify is running")
        try:
            yield
        finally:
            self._primary.comparing.release()

    def scrub(self, nodes: list[str], blocks: Blocks) -> Outcome:
        return verifying.scrub(self._primary, nodes, blocks)

    def export(self, call: Call, target: Disks, disk: int) -> int:
        """Writes one disk into a blank `target`, and returns the time of the image."""
        return image_transfer.write_image(call, self._live_copy(call), self._data_bytes(), target, disk)

    def send_image(self, channel: Channel) -> None:
        image_transfer.send(channel, image_transfer.Offer(self._data_bytes()), self._live_copy(Call()))

    @property
    def clock(self) -> PrimaryClock:
        return self._primary.clock

    def take_damage_report(self, report: ReportDamage) -> bytes:
        table, disks = report.table, self._primary.source.disks
        if not (uplink := self._primary.uplinks.get(report.node)):
            raise Refused("that node is not a backup of this volume")
        uplink.damage = report.damaged_bytes, time.monotonic()
        data_bytes = 0 if len(table) % ROW.size else data_bytes_of(table)
        if data_bytes > MOST_REPORTED_BLOCKS * BLOCK_BYTES or not fits(table, data_bytes, disks.sizes):
            raise Refused("those blocks are too many, or lie outside the disks")
        # A verify or a scrub must still find what it has just uncovered, in order to report it.
        return b"" if self._primary.comparing.locked() else bytes(disks.read(table))

    def look_for_bypass(self) -> None:
        self._primary.look_for_bypass()

    def label(self, name: str) -> int:
        return self._primary.mark(name)

    def serve_head(self, channel: Channel, greeting: Greeting, session: Session, ticket: int) -> None:
        head_link.serve(self._primary, channel, greeting, session, ticket)

    def lease_granted(self, node: str, lease: Lease) -> None:
        self._primary.in_sync.granted(node, lease)

    def backup_restarts(self, node: str, lease: Lease | None) -> None:
        self._primary.in_sync.excuse(node, lease)

    def announce_restart(self, seconds: float) -> None:
        self._primary.in_sync.announce_restart(seconds)

    def peer_changed(self, node: str, online: bool) -> None:
        if uplink := self._primary.uplinks.get(node):
            uplink.backoff.hurry() if online else uplink.suspect()

    def _live_copy(self, call: Call) -> Iterator[ResyncPart | Commit]:
        def pause() -> None:
            call.check()
            self._check_open()
            time.sleep(0.005)

        for message in live_copy(self._primary.source, pause):
            self._check_open()
            if isinstance(message, Commit):
                yield msgspec.structs.replace(message, time_ns=self.clock.wall_ns(message.time_ns))
            else:
                yield message

    def _data_bytes(self) -> int:
        return bytes_in(data_blocks(self._primary.source.disks))

    def _check_open(self) -> None:
        if self._primary.is_closed:
            name = self._primary.descriptor.name
            raise VolrepError(f"This node has stopped being the primary of {name}. See `volrep status`.")
