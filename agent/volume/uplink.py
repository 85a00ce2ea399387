"""The thread that keeps one backup supplied: connects, runs a `Sender` over the link, and connects again."""

import logging
import threading
import time
from typing import TYPE_CHECKING

import msgspec

from volrep.agent.errors import Refused, VolrepError, describe
from volrep.agent.net.backoff import Backoff
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.endpoint import decode
from volrep.agent.replication.follower import Follower
from volrep.agent.replication.messages import ProtocolError
from volrep.agent.replication.sender import Sender, Tally
from volrep.agent.volume import link
from volrep.agent.volume.meter import Meter

if TYPE_CHECKING:
    from volrep.agent.volume.primary import Primary

_OPENING_SECONDS = 600  # a backup first applies what it has staged
_RETRY_SECONDS, _IDLE_SECONDS = 0.02, 60.0
_log = logging.getLogger(__name__)


class Uplink:
    """`failure` is trouble with a disk, and lasts until the backup makes progress. `outage` is why there is no link."""

    def __init__(self, primary: "Primary", node: str, follower: Follower) -> None:
        self.node, self.follower = node, follower
        self.sender: Sender | None = None
        self.failure: str | None = None
        self.outage: str | None = "connecting"
        self.backoff = Backoff()
        self._sent, self._settled, self._lag = Meter(), Meter(), Meter()
        self.tally, self.most_owed_bytes = Tally(), 0
        self._primary = primary
        self._channel: Channel | None = None
        self._sent_before, self._stopped, self._logged = 0, False, ""
        self._thread = threading.Thread(target=self._run, name="uplink", daemon=True)
        self._thread.start()

    @property
    def sent_bytes(self) -> int:
        channel = self._channel
        return self._sent_before + (channel.sent_bytes if channel else 0)

    @property
    def state(self) -> str:
        record = self.follower.record
        if self.failure or not self.sender:
            return "failed" if self.failure else "offline"
        return "streaming" if not record.mending else "catching-up" if record.promotable else "seeding"

    def has_applied(self, offset: int) -> bool:
        applied = self.follower.applied
        return self.state == "streaming" and applied is not None and applied >= offset

    def rates(self) -> tuple[float, float, float]:
        """Bytes each second: sent, taken off the backlog, and written."""
        primary, settled_bytes = self._primary, self.tally.covered_bytes + self.tally.copied_bytes
        written = primary.write_meter.sample(primary.ring.written_bytes)
        return self._sent.sample(self.sent_bytes), self._settled.sample(settled_bytes), written

    def is_losing_ground(self, lag_bytes: int) -> bool:
        _, settled, written = self.rates()
        return written > settled and self._lag.sample(lag_bytes) >= 0

    def stop(self) -> None:
        """On return the thread has let go of the source, though it may still be dialling."""
        self._stopped = True
        self.backoff.hurry()
        if channel := self._channel:
            channel.close()
            self._primary.ring.poke()
            self._thread.join()

    def _run(self) -> None:
        primary = self._primary
        while not self._stopped:
            try:
                self._converse(*self._open())
            except (Closed, Refused) as reason:
                self.outage = str(reason)
                if not primary.cluster.is_online(self.node):
                    self.failure = None
            except (VolrepError, ProtocolError) as error:
                self.failure = str(error)
            except OSError as error:
                self.failure = f"the primary cannot read or write its own disk ({describe(error)})"
            if not self._stopped:
                self._announce()
                self.backoff.pause()

    def _open(self) -> tuple[Channel, link.Opened]:
        primary = self._primary
        return primary.cluster.mesh.dial(self.node, link.PURPOSE, primary.descriptor, link.Opened, _OPENING_SECONDS)

    def _converse(self, channel: Channel, opened: link.Opened) -> None:
        primary, sender = self._primary, None
        self._channel = channel
        try:
            if opened.newer:
                primary.superseded(opened.newer)
            if self._stopped or not opened.standing:
                raise Closed("it follows another primary")
            channel.notify, channel.pacer = primary.ring.poke, primary.pacer
            self.sender = sender = Sender(primary.source, self.follower, opened.standing, self.tally)
            self.outage = None
            self._pump(channel, sender)
        finally:
            channel.close()
            self.sender = None
            if sender:
                sender.close()
            self._channel, self._sent_before = None, self._sent_before + channel.sent_bytes

    def _pump(self, channel: Channel, sender: Sender) -> None:
        source, ring, follower = self._primary.source, self._primary.ring, self.follower
        began = time.monotonic()
        while True:
            bell = ring.bell()
            if frames := channel.receive_all():
                before = (follower.record.floor, follower.record.parts)
                for frame in frames:
                    if isinstance(message := decode(frame, link.Upward), link.Failure):
                        raise VolrepError(message.cause)
                    sender.receive(message)
                if before != (follower.record.floor, follower.record.parts) or follower.applied == ring.head:
                    self.failure = None
                source.release()
                self._announce()
            if not self.failure and time.monotonic() - began > 1:
                self.backoff.reset()
            started, room = time.monotonic(), channel.has_room()
            if room and (outgoing := sender.next()):
                channel.send(msgspec.msgpack.encode(outgoing))
                sender.compression.observe(time.monotonic() - started, 0)
            elif not room:
                ring.wait(bell, None, _IDLE_SECONDS)
                sender.compression.observe(0, time.monotonic() - started)
            elif sender.due_ns is not None:
                ring.wait(
                    bell, sender.cursor + source.policy.slice_bytes, (sender.due_ns - ring.now_ns()) / 1e9 + 0.001
                )
            elif follower.record.mending or sender.verification or sender.cursor < ring.head:
                ring.wait(bell, None, _RETRY_SECONDS if follower.record.mending or sender.verification else 0.002)
            else:
                ring.wait(bell, sender.cursor + 1, _IDLE_SECONDS)

    def _announce(self) -> None:
        self._primary.progressed()
        if (state := self.state) != self._logged:
            self._logged, cause = state, self.failure or self.outage
            name = self._primary.cluster.name_of(self.node)
            level = logging.WARNING if cause else logging.INFO
            _log.log(
                level, "%s: backup %s is %s%s", self._primary.descriptor.name, name, state, f": {cause}" * bool(cause)
            )
