"""How the primary reaches a backup: its link, on which a `Receiver` runs, and its requests for a lease."""

import contextlib
import errno
import logging
import threading
import time
from collections.abc import Callable, Iterator

import msgspec

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.base.errors import Refused, VolrepError, describe
from volrep.agent.cluster.records import Descriptor
from volrep.agent.net import endpoint
from volrep.agent.net.channel import Channel, Closed
from volrep.agent.net.pacing import Pacer
from volrep.agent.replication.backup.receiver import Receiver
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.messages import Origin, ProtocolError
from volrep.agent.replication.primary.in_sync import GivenLease
from volrep.agent.replication.succession import NewPrimary, has_older_diverged, must_set_aside
from volrep.agent.replication.timeline import wall_time
from volrep.agent.volume import link
from volrep.agent.volume.backup.copy_files import CopyFiles
from volrep.agent.volume.backup.relay import Greeting, Relay, ToTail
from volrep.agent.volume.calls import Lease
from volrep.agent.volume.context import Context

_REST_SECONDS, _OWING_SECONDS = 1.0, 0.005
_SMALL_BYTES = 256 << 10
_log = logging.getLogger(__name__)


class Downlink:
    """`failure` is trouble with the copy's disk, and lasts until the copy has been recovered and synced."""

    def __init__(
        self, context: Context, descriptor: Descriptor, replica: Replica, files: CopyFiles,
        write_out_diverged: Callable[[], None],
    ) -> None:  # fmt: skip
        self.descriptor, self.lease = descriptor, GivenLease(boot_time_ns(), context.home.local.promised_ns)
        self._granted: Lease | None = None
        self.failure: str | None = None
        self._cluster, self._replica, self._files, self._pacer = context.cluster, replica, files, Pacer()
        self._home, self._writing = context.home, context.watchdog.watch("writing the copy")
        self._link: Channel | None = None
        self._relay: Relay | None = None
        self._unlinked_at_ns: int | None = None
        self._linking, self._gate, self._seals = threading.Lock(), threading.Lock(), 0
        self._clock = (0, 0)
        self._write_out_diverged, self._ran_out_of_space = write_out_diverged, False
        with contextlib.suppress(OSError), self._noting_failure():
            replica.recover()

    @property
    def is_sealed(self) -> bool:
        return self._seals > 0

    def follow(self, descriptor: Descriptor) -> None:
        with self._gate:
            if descriptor.primary_term != self.descriptor.primary_term:
                self._granted, self.lease.grace_ns = None, 0
                if channel := self._link:
                    channel.close("the primary has changed")
            self.descriptor, self._pacer.bytes_per_second = descriptor, descriptor.settings.bandwidth

    def checkpoint(self) -> None:
        """Syncs the copy, unless the link is busy with it. After a failure, and without a link, recovers it first."""
        replica = self._replica
        if not replica.lock.acquire(timeout=1):
            return
        try:
            self._files.check_durable()
            if self.failure and not self._link:
                replica.recover()
                replica.checkpoint()
                self.failure = None
            elif not self.failure and not replica.state.resyncing:
                replica.checkpoint()
        except OSError as error:
            self.fail(error)
        finally:
            replica.lock.release()

    def fail(self, error: OSError) -> None:
        """For an error outside the link's thread. It ends the link too, as the next one begins by recovering."""
        self._note_failure(error)
        if channel := self._link:
            channel.send(msgspec.msgpack.encode(link.Failure(self.failure or "")))
            channel.close("its disk fails", flush=True)

    def close(self) -> None:
        with self.sealed(), self._gate:
            self._seals += 1

    def unheard_seconds(self) -> float:
        """How long the primary may have gone on without this node, as far as this node can tell."""
        if self._link:
            return 0.0
        if self._unlinked_at_ns is None:
            written_ns = wall_time(self._home.local.clocks, self._replica.state.time_ns).shown_ns
            return max(0, time.time_ns() - written_ns) / 1e9 if self._replica.state.whole else 0.0
        return (boot_time_ns() - self._unlinked_at_ns) / 1e9

    def serve(self, channel: Channel, descriptor: Descriptor, origin: Origin | None) -> None:
        """A new link replaces the old, which may be dead without knowing it."""
        if old := self._link:
            old.close("the primary has connected again")
        with self._linking:
            with self._gate:
                if not self._follows(descriptor.primary_term):
                    raise Refused("it is busy with a change of role or of image")
                self._link = channel
            try:
                self._receive(channel, NewPrimary(descriptor.primary_term, descriptor.fork, origin))
            except Closed:
                # A failover may follow, and would have to wait for this.
                with contextlib.suppress(OSError), self._noting_failure(), self._replica.lock:
                    self._replica.checkpoint()
            except (OSError, ProtocolError):
                channel.send(msgspec.msgpack.encode(link.Failure(self.failure or "")))
            finally:
                self._link, self._unlinked_at_ns = None, boot_time_ns() - int(channel.silent_seconds * 1e9)

    def serve_relay(self, channel: Channel, greeting: Greeting) -> None:
        relay = self._relay
        if not relay or relay.greeting != greeting or channel.peer not in self.descriptor.backups:
            raise Refused("it expects no parcels from this node")
        relay.serve_relay(channel)

    def hear_as_tail(self, node: str, report: ToTail) -> None:
        if (relay := self._relay) and relay.greeting == report.greeting:
            relay.acks.tail.hear(node, report.held)

    @contextlib.contextmanager
    def sealed(self) -> Iterator[None]:
        """No link and no lease, for as long as this lasts."""
        with self._gate:
            self._seals += 1
            if self._link:
                self._link.close("this node is changing its role or its image")
        try:
            with self._linking:
                pass
            yield
        finally:
            with self._gate:
                self._seals -= 1

    def grant(self, lease: Lease) -> bool:
        with self._gate:
            if not self._follows(lease.primary_term):
                return False
            self.lease.renew(boot_time_ns(), lease.grace_ns)
            self._granted = lease
            return True

    def extend_lease(self) -> Lease | None:
        """Promises that the last lease outlasts a restart of this agent, and returns it. Raises `OSError`."""
        with self._gate:
            if not (lease := self._granted) or not self._follows(lease.primary_term):
                return None
            promised_ns = self.lease.promise(boot_time_ns())
        self._home.save(promised_ns=promised_ns)
        return lease

    def primary_time_ns(self) -> int:
        """The primary's time, as near as this node can tell without trusting its own wall clock."""
        time_ns = self._replica.state.time_ns
        if self._clock[0] != time_ns:
            self._clock = (time_ns, boot_time_ns())
        return time_ns + boot_time_ns() - self._clock[1]

    def _follows(self, primary_term: str) -> bool:
        return not self._seals and not self._home.local.unsettled and primary_term == self.descriptor.primary_term

    def _receive(self, channel: Channel, primary: NewPrimary) -> None:
        greeting = Greeting(self.descriptor.id, primary.term)
        relay = Relay(self._cluster.me, self._cluster.mesh, greeting, channel, self._pacer)
        try:
            with self._noting_failure():
                self._files.check_durable()
                if self.failure:  # a disk that takes writes and cannot sync them must not pass for streaming
                    with self._replica.lock:
                        self._make_room()
                        self._replica.recover()
                        self._replica.checkpoint()
                if has_older_diverged(state := self._replica.state) and must_set_aside(state, primary):
                    self._write_out_diverged()
                receiver = Receiver(self._replica, primary, relay.acks.reply)
        except (OSError, ProtocolError):
            raise VolrepError(self.failure) from None
        self._relay = relay
        endpoint.accept(channel, link.Opened(receiver.status))
        with self._noting_failure(), contextlib.closing(relay):
            rested_at, channel.writes_directly = time.monotonic(), True
            while True:
                frames = self._await_frames(channel, receiver)
                is_small = sum(map(len, frames)) <= _SMALL_BYTES  # bulk is read beside the work on it
                rested_at = time.monotonic() if self._replica.state.quiet else rested_at
                for run in relay.runs(frames):
                    # A routed part must be passed on whatever this thread is busy with, and is reported to its tail.
                    is_direct = bool(run) and not any(label for label, _ in run)
                    is_hurried = is_small and is_direct and self.descriptor.settings.mode == "sync"
                    channel.reads_directly = receiver.is_terse = is_hurried
                    with self._writing:
                        relay.acks.deliver(run, receiver.receive)
                if self._replica.state.resyncing:
                    self._files.disks.start_writeback()
                self.primary_time_ns()
                # The parts of a resync are acknowledged only then, and sent again if the link breaks first.
                if not frames or (self._replica.state.resyncing and time.monotonic() - rested_at > _REST_SECONDS):
                    with self._writing:
                        receiver.rest()
                    self.failure, rested_at = None, time.monotonic()
                    if not frames and (retention := self._replica.cow.retention):
                        retention.is_full = False

    def _await_frames(self, channel: Channel, receiver: Receiver) -> list[memoryview]:
        if receiver.owes_acknowledgement:
            if frames := channel.receive_all(_OWING_SECONDS):
                return frames
            receiver.acknowledge()
        return channel.receive_all(60 if self._replica.state.quiet else _REST_SECONDS)

    def _make_room(self) -> None:
        cow = self._replica.cow
        if self._ran_out_of_space and cow.kept_points and not cow.kept_points.required:
            _log.warning("%s: there is no room to keep the image from before the resync", self.descriptor.name)
            cow.drop_kept_points()

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ProtocolError) as error:
            self._note_failure(error)
            raise

    def _note_failure(self, error: OSError | ProtocolError) -> None:
        failure = f"its disk fails ({describe(error)})" if isinstance(error, OSError) else str(error)
        self._ran_out_of_space = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        if self._ran_out_of_space and (kept := self._replica.cow.kept_points) and kept.required:
            failure += f"; `volrep discard {self.descriptor.name} --points` there frees its image from before a resync"
        if self._ran_out_of_space and (retention := self._replica.cow.retention):
            retention.is_full = True
            failure += "; it takes no more writes rather than give up its kept history"
        if failure != self.failure:
            _log.error("%s: %s", self.descriptor.name, failure)
        self.failure = failure
