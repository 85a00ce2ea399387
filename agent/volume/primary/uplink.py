"""The thread that keeps one backup supplied: connects, runs a `Sender` over the link, and connects again."""

import contextlib
import functools
import logging
import threading
import time

import msgspec

from volrep.agent.base.errors import Refused, VolrepError, describe
from volrep.agent.base.units import about_size
from volrep.agent.net.backoff import Backoff
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.endpoint import decode
from volrep.agent.replication.fanout.routed_parts import Receipt
from volrep.agent.replication.fanout.sender import Rerouted, RoutedSender
from volrep.agent.replication.messages import Ack, Commit, ProtocolError, ToPrimary
from volrep.agent.replication.primary.in_sync import Reach
from volrep.agent.replication.primary.progress import BackupProgress
from volrep.agent.replication.primary.sender import Reassess, Tally
from volrep.agent.volume import link
from volrep.agent.volume.primary.context import PrimaryContext
from volrep.agent.volume.primary.meter import Meter

_OPENING_SECONDS = 600  # a backup first applies what it has staged
_RETRY_SECONDS, _WATCH_SECONDS, _IDLE_SECONDS = 0.02, 0.2, 60.0
_log = logging.getLogger(__name__)


class Uplink:
    """`outage` is why there is no link. `failure` is trouble with the backup's disk, and `own_trouble` with this
    node's. Both last until the backup makes progress.

    A backup that is held keeps its link but has no `sender`, so nothing waits for it to catch up.
    """

    def __init__(self, shared: PrimaryContext, node: str, progress: BackupProgress) -> None:
        self.node, self.progress = node, progress
        self.sender: RoutedSender | None = None
        self.failure: str | None = None
        self.own_trouble: str | None = None
        self.outage: str | None = "connecting"
        self.backoff = Backoff()
        self.damage = 0, 0.0  # the bytes that the backup last reported as damaged, and when
        self._sent, self._settled, self._lag = Meter(), Meter(), Meter()
        self.tally, self.most_owed_bytes = Tally(), 0
        self._shared = shared
        self._channel: Channel | None = None
        self._sent_before, self._stopped, self._logged = 0, False, ""
        self._is_holding, self._replying = False, threading.Lock()
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)
        self._thread.start()

    @property
    def sent_bytes(self) -> int:
        channel = self._channel
        return self._sent_before + (channel.sent_bytes if channel else 0)

    @property
    def state(self) -> str:
        record = self.progress.record
        if self._is_holding:
            return "held" if self.progress.is_held else "catching-up"
        if self.failure or not (self.sender or self.own_trouble):
            return "failed" if self.failure else "offline"
        if self.sender and not record.resyncing and not self.own_trouble:
            return "streaming"
        return "catching-up" if record.promotable else "seeding"

    @property
    def trouble(self) -> str | None:
        own_trouble = self.own_trouble and f"on the primary, {self.own_trouble}"
        return self.failure or own_trouble or self.outage or self.hold

    @property
    def hold(self) -> str | None:
        """Why replication to this backup holds, and the ways on."""
        if not (verdict := self.progress.record.verdict) or not verdict.holds:
            return None
        name, backup = self._shared.descriptor.name, self._shared.cluster.name_of(self.node)
        return (
            "replication holds, because the primary's image or state was changed behind volrep's back, and "
            f"{about_size(verdict.lost_bytes)} of the backup's {about_size(verdict.data_bytes)} of data would be "
            f"overwritten. If the backup is right, run `volrep failover {name}` on {backup}. "
            f"If the primary is, run `volrep resync {name}`"
        )

    @property
    def is_connecting(self) -> bool:
        """Whether it is yet to be seen if the copy needs a verdict."""
        if sender := self.sender:
            return sender.is_outdated
        return not self._is_holding and not self.failure and not self.own_trouble

    @property
    def run(self) -> object:
        """Stays equal for as long as the backup gets every write in order, over one link."""
        return self.sender, self.progress.setbacks

    @property
    def reach(self) -> Reach:
        since = self.progress.record.since
        return Reach(
            since.offset if since and since.stream == self._shared.ring.stream else 0, self.state == "streaming"
        )

    def has_applied(self, offset: int) -> bool:
        applied = self.progress.applied
        return self.state == "streaming" and applied is not None and applied >= offset

    def rates(self) -> tuple[float, float, float]:
        """Bytes each second: sent, taken off the backlog, and written."""
        settled_bytes = self.tally.covered_bytes + self.tally.copied_bytes
        return self._sent.sample(self.sent_bytes), self._settled.sample(settled_bytes), self._shared.write_rate()

    def is_losing_ground(self, lag_bytes: int) -> bool:
        _, settled, written = self.rates()
        return written > settled and self._lag.sample(lag_bytes) >= 0

    def suspect(self) -> None:
        """The node has gone silent. That is not waited out if other backups may depend on it."""
        if (channel := self._channel) and self.node in self._shared.fanout.members and channel.silent_seconds > 2:
            channel.close(f"silent for {channel.silent_seconds:.0f} s")
            self._shared.ring.poke()

    def stop(self) -> None:
        """On return the thread has let go of the source, though it may still be dialling."""
        self._stopped = True
        self.backoff.hurry()
        if channel := self._channel:
            channel.close()
            self._shared.ring.poke()
            self._thread.join()

    def _run(self) -> None:
        shared = self._shared
        while not self._stopped:
            try:
                self._converse(*self._open())
            except Rerouted:
                self.outage = "its route is changing"
                continue
            except Reassess:
                self.outage = "connecting"
                continue
            except (Closed, Refused) as reason:
                self.outage = str(reason)
                if not shared.cluster.is_online(self.node):
                    self.failure = self.own_trouble = None
            except (VolrepError, ProtocolError) as error:
                self.failure = str(error)
            except OSError as error:
                self.own_trouble = f"the image or the state cannot be read or written ({describe(error)})"
                shared.health.note(error)
            if not self._stopped:
                self._announce()
                self.backoff.pause()

    def _open(self) -> tuple[Channel, link.Opened]:
        shared = self._shared
        opening = link.Opening(**msgspec.structs.asdict(shared.descriptor), origin=shared.source.origin())
        return shared.cluster.mesh.dial(self.node, link.PURPOSE, opening, link.Opened, _OPENING_SECONDS)

    def _converse(self, channel: Channel, opened: link.Opened) -> None:
        shared = self._shared
        self._channel = channel
        try:
            if opened.newer:
                shared.notice(opened.newer)
            if self._stopped or not opened.status:
                raise Closed("it follows another primary")
            channel.notify, channel.pacer, channel.writes_directly = shared.ring.wake_senders, shared.pacer, True
            sender = RoutedSender(shared.source, self.progress, opened.status, self.tally, shared.fanout, self.node)
            try:
                self.outage, self.most_owed_bytes = None, max(self.most_owed_bytes, self.progress.owed_bytes)
                if not self.progress.is_held:
                    self.sender = sender
                    self._announce()
                    self._pump(channel, sender)
                self._is_holding, self.failure, self.own_trouble = True, None, None
            finally:
                with self._replying:
                    self.sender = None
                sender.close()
            self._hold(channel)
        finally:
            channel.close()
            self._is_holding = False
            self._channel, self._sent_before = None, self._sent_before + channel.sent_bytes

    def _hold(self, channel: Channel) -> None:
        shared = self._shared
        with contextlib.suppress(OSError):  # without the verdict, the next agent compares again
            shared.source.save()
        self._announce()
        while True:
            bell = shared.ring.bell()
            for frame in channel.receive_all():
                _read_reply(frame)
            if not self.progress.is_held:
                raise Reassess
            if channel.ended is None:
                shared.ring.wait(bell, None, _IDLE_SECONDS, is_sender=True)

    def _pump(self, channel: Channel, sender: RoutedSender) -> None:
        """Returns if the backup comes to be held."""
        ring, began = self._shared.ring, time.monotonic()
        flushing_until, channel.intercept = 0.0, functools.partial(self._take_plain_ack, sender)
        reading = self._shared.watchdog.watch("reading the log or the image for a backup")
        while True:
            bell = ring.bell()
            if frames := channel.receive_all():
                self._take_replies(sender, frames)
                if self.progress.is_held:
                    return
                if channel.ended is not None:  # the end came with these frames, so the bell will not ring for it
                    continue
            if (self.failure or self.own_trouble) and sender.has_progressed:
                self.failure = self.own_trouble = None
                self._announce()
            if not self.failure and not self.own_trouble and time.monotonic() - began > 1:
                self.backoff.reset()
            started, compression = time.monotonic(), sender.compression_in_use
            if not channel.has_room():
                sender.check()
                ring.wait(bell, None, _IDLE_SECONDS, is_sender=True)
                compression.observe(0, time.monotonic() - started)
                continue
            with reading:
                outgoing = sender.next_routed()
            if isinstance(outgoing, Commit):
                # The resync has read the image itself, and the commit drops the backup's way back.
                self._shared.look_for_bypass()
                sender.check_past()
            if outgoing:
                channel.send(outgoing if isinstance(outgoing, bytearray) else msgspec.msgpack.encode(outgoing))
                compression.observe(time.monotonic() - started, 0)
                if ring.flush_wanted >= sender.cursor:
                    flushing_until = started + _WATCH_SECONDS
            else:
                ring.wait(bell, *self._what_to_wait_for(sender, started < flushing_until), is_sender=True)

    def _take_plain_ack(self, sender: RoutedSender, frame: memoryview) -> bool:
        """On the channel's thread, so that a sync flush does not wait for this one to be woken as well."""
        with self._replying:
            is_plain = self.sender is sender and not (self.failure or self.own_trouble)
            if (
                not is_plain
                or self._shared.descriptor.settings.mode != "sync"
                or not sender.take_plain_ack(_ack_in(frame))
            ):
                return False
            self._announce_progress()
            return True

    def _take_replies(self, sender: RoutedSender, frames: list[memoryview]) -> None:
        progress, was_assessing = self.progress, self.progress.assessment is not None
        for frame in frames:
            sender.receive_routed(_read_reply(frame))
        if was_assessing and (verdict := progress.record.verdict) and verdict.differs and not verdict.holds:
            _log.warning(
                "%s: the changed image replaces %s of the data on %s, which is asked to keep it as a recovery point",
                self._shared.descriptor.name, about_size(verdict.lost_bytes), self._shared.cluster.name_of(self.node),
            )  # fmt: skip
        self._announce_progress()

    def _announce_progress(self) -> None:
        self._announce()
        self._shared.source.release()

    def _what_to_wait_for(self, sender: RoutedSender, is_flushing: bool) -> tuple[int | None, float]:
        """A position of the ring's head, and a time limit. A reply or room on the link ends any wait."""
        ring, policy = self._shared.ring, self._shared.source.policy
        if sender.due_ns is not None:
            return sender.cursor + policy.slice_bytes, (sender.due_ns - ring.now_ns()) / 1e9 + 0.001
        if self.progress.record.resyncing or sender.verification or sender.cursor < ring.head:
            return None, _RETRY_SECONDS
        if is_flushing and policy.window != 1:
            # A position would wake every thread that waits for the ring. A flush wakes only the senders, and a write
            # without one is not due before this time is up.
            return sender.cursor + policy.slice_bytes, policy.linger_ns / 1e9
        return sender.cursor + 1, _WATCH_SECONDS if sender.is_watchful else _IDLE_SECONDS

    def _announce(self) -> None:
        self._shared.progressed()
        if self.progress.applied == self._shared.ring.head:
            self.most_owed_bytes = 0
        if (state := self.state) != self._logged:
            self._logged, cause = state, self.trouble
            name = self._shared.cluster.name_of(self.node)
            level = logging.WARNING if cause else logging.INFO
            _log.log(
                level, "%s: backup %s is %s%s", self._shared.descriptor.name, name, state, f": {cause}" * bool(cause)
            )


def _ack_in(frame: memoryview) -> Ack | None:
    try:
        message: object = decode(frame, link.Upward)
    except Closed:
        return None
    return message if isinstance(message, Ack) else None


def _read_reply(frame: memoryview) -> ToPrimary | Receipt:
    message: ToPrimary | Receipt | link.Failure = decode(frame, link.Upward)
    if isinstance(message, link.Failure):
        raise VolrepError(message.cause)
    return message
