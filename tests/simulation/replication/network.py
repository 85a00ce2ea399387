"""Connections between agents, with the behaviour of TCP and of the real `Channel`'s pings.

Frames arrive in order or not at all. While a way is cut they wait, and arrive late if the connection outlives the cut.
Pings are not sent: an end is silent for as long as they could not reach it.
"""

from collections import deque

from volrep.agent.net import endpoint
from volrep.agent.net.channel import SILENCE_SECONDS, Channel, Closed

from simulation.replication.machine import MILLISECOND, SECOND
from simulation.replication.sockets import Detached

_HUNG_UP = "closed by the other node"


class FakeChannel(Channel):
    """One end. `outgoing` has what is on its way to the other: times of arrival with frames, or None for the end."""

    def __init__(self, network, port, peer, purpose, *, has_dialled):
        self.network, self.port, self.peer, self.purpose, self.has_dialled = network, port, peer, purpose, has_dialled
        self.notify = self.intercept = self.ended = self.other = self.silent_since_ns = self.pacer = None
        self.silence_seconds, self.sent_bytes, self.queued_bytes = SILENCE_SECONDS, 0, 0
        self.outgoing, self.inbox, self.is_due = deque(), deque(), False
        self._scheduler, self.waiters, self._handed_over = network.scheduler, [], 0

    @property
    def silent_seconds(self):
        since_ns = self.silent_since_ns
        return 0.0 if since_ns is None else (self._scheduler.clock.now_ns - since_ns) / SECOND

    def send(self, payload):
        if self.ended is None and self.network.admits(self, frame := bytes(payload)):
            self.queued_bytes += len(frame)
            self.network.carry(self, frame)
        self.port.after_send()

    def has_room(self):
        return self.queued_bytes <= self.network.room_bytes

    def await_room(self):
        while not self.has_room() and self.ended is None:
            self._scheduler.wait_in(self.waiters)
        if self.ended is not None:
            raise Closed(self.ended)

    def receive_all(self, timeout_seconds=0, limit=None):
        inbox = self.inbox
        while timeout_seconds and not inbox and self.ended is None:
            if not self._scheduler.wait_in(self.waiters, timeout_seconds):
                break
        if not inbox and self.ended is not None:
            raise Closed(self.ended)
        return [inbox.popleft() for _ in range(min(len(inbox), limit or len(inbox)))]

    def close(self, reason="closed by this node", *, flush=False):
        if self.ended is None:
            self.inbox.clear()
            self.end(reason, loses_frames=not flush)

    def detach(self):
        if self.ended is not None:
            raise Closed(self.ended)
        return Detached(self)

    def end(self, reason, *, loses_frames=True):
        if self.ended is None:
            self.ended = reason
            if loses_frames:
                self.lose_frames()
            self.network.carry(self, None)
            self.announce()

    def lose_frames(self):
        for _ in range(self._scheduler.random.randint(0, len(self.outgoing))):
            self.outgoing.pop()

    def arrive(self, frame):
        """What the real channel's thread does may wait for a lock, so a thread of the agent does it here too."""
        if self.intercept or self._handed_over:
            self._handed_over += 1
            self.port.later(lambda: self._take_later(frame))
        else:
            self._take(frame)

    def announce(self):
        self._scheduler.wake_all(self.waiters)
        if self.notify:
            self.port.later(self.notify)

    def _take_later(self, frame):
        try:
            if frame is None or self.ended is not None or not self.intercept(memoryview(frame)):
                self._take(frame)
        except ValueError as error:
            self.end(str(error))
        self._handed_over -= 1

    def _take(self, frame):
        if frame is None:
            self.end(_HUNG_UP)
        elif self.ended is None:
            self.inbox.append(memoryview(frame))
            self.announce()


class Port(endpoint.Endpoint):
    """One agent's place on the network. The real `Endpoint` serves each connection, which needs no authentication."""

    def __init__(self, network, process, after_send, identity=None):
        self.process, self.name, self.after_send = process, process.name, after_send
        self.id = identity or self.name
        self.is_listening = self.is_silent = False
        self._network, self._jobs, self._idle = network, deque(), []
        self._lock, self._channels = endpoint.threading.Lock(), set()
        self._trusted = dict.fromkeys(network.names)
        network.ports[self.name] = self
        network.scheduler.spawn(process, "channels", self._work)

    def start(self, handlers, gate):
        self._handlers, self._gate, self.is_listening = dict(handlers), gate, True

    def close(self):
        self.is_listening = False

    def client_context(self):
        """Stands in for the identity, so that `dial` knows who calls."""
        return self

    def credentials(self):
        return ""

    def take(self, channel):
        self._network.scheduler.spawn(self.process, "incoming", self._serve, channel)

    def later(self, job):
        self._jobs.append(job)
        self._network.scheduler.wake_all(self._idle)

    def dial(self, address, peer, purpose, body, kind, seconds, caller):
        channel = self._network.connect(self, address.host, peer, purpose)
        hello = endpoint.Hello(endpoint.PROTOCOL, purpose, endpoint.raw(body), caller)
        return channel, endpoint.greet(channel, hello, kind, seconds)

    def _authenticate(self, channel):
        return channel

    def _work(self):
        while True:
            while self._jobs:
                self._jobs.popleft()()
            self._network.scheduler.wait_in(self._idle)


class Network:
    """`cuts` says since when a way (from, to) carries nothing. `admits` sees each frame that is sent, and may lose it.
    A frame for which `holds` is true waits, with those behind it, on a connection that stays alive."""

    def __init__(self, scheduler, names, delay_ns=MILLISECOND // 4, room_bytes=1 << 20):
        self.scheduler, self.names, self.delay_ns, self.room_bytes = scheduler, names, delay_ns, room_bytes
        self.ports, self.cuts, self.ends = {}, {}, []
        self.admits, self.holds = lambda _end, _frame: True, None

    def open_ends(self):
        self.ends = [end for end in self.ends if end.ended is None or (end.outgoing and end.other.ended is None)]
        return [end for end in self.ends if end.ended is None]

    def connect(self, port, host, peer, purpose):
        scheduler = self.scheduler
        for pause_seconds in (1, 2, 2):
            scheduler.block(3 * self.delay_ns / SECOND)
            theirs = self.ports.get(host)
            if not self.cuts.keys() & {(port.name, host), (host, port.name)} and not (theirs and theirs.is_silent):
                if not theirs or theirs.process.is_dead or not theirs.is_listening:
                    raise Closed("Connection refused")
                if not theirs.process.is_frozen:
                    break
            scheduler.block(pause_seconds)
        else:
            raise Closed("no answer came in time")
        near = FakeChannel(self, port, peer, purpose, has_dialled=True)
        far = FakeChannel(self, theirs, port.id, purpose, has_dialled=False)
        near.other, far.other = far, near
        self.ends += [near, far]
        theirs.take(far)
        return near

    def carry(self, end, frame):
        delay_ns = int(self.delay_ns * (0.5 + self.scheduler.random.random()))
        end.outgoing.append((self.scheduler.clock.now_ns + delay_ns, frame))
        if not end.is_due:
            self._look_after(end, delay_ns)

    def stall(self, end, duration_ns):
        """What this end sends is held up for a while, as behind a slow link."""
        end.outgoing.append((self.scheduler.clock.now_ns + duration_ns, b""))
        if not end.is_due:
            self._look_after(end, duration_ns)

    def reset(self, end):
        """Either end may notice first, and what is in flight is lost from some frame on."""
        for side in (end, end.other):
            if side.ended is None:
                side.lose_frames()
                self.carry(side, None)

    def hang_up(self, port, *, is_silent):
        """The kernel closes a dead agent's connections. A machine without power says nothing until it is back."""
        port.is_silent = is_silent
        for end in self.open_ends():
            if end.port is port:
                end.end("its agent died")
        self.reassess()

    def hang_up_keeper(self, process):
        for end in self.open_ends():
            if end.port.process is process:
                end.end("its keeper died")

    def reassess(self):
        """Call after any change to `cuts`, `holds`, or whether a port is silent or frozen."""
        now_ns, random = self.scheduler.clock.now_ns, self.scheduler.random
        for end in self.open_ends():
            if self._is_open(end.other) and not end.other.port.process.is_frozen:
                end.silent_since_ns = None
            elif end.silent_since_ns is None:
                end.silent_since_ns = now_ns - random.randrange(SECOND // 2)
                self._watch(end, end.silent_since_ns)
        for end in self.ends:
            if end.outgoing and not end.is_due:
                self._look_after(end, 0)

    def _is_open(self, end):
        return (end.port.name, end.other.port.name) not in self.cuts and not end.port.is_silent

    def _watch(self, end, since_ns):
        if end.ended is None and end.silent_since_ns == since_ns:
            if end.silent_seconds > end.silence_seconds and not end.port.process.is_frozen:
                end.end(f"silent for {end.silence_seconds:.0f} s")
            else:
                self.scheduler.after(SECOND // 2, lambda: self._watch(end, since_ns))

    def _look_after(self, end, delay_ns):
        end.is_due = True
        self.scheduler.after(delay_ns, lambda: self._deliver(end))

    def _deliver(self, end):
        end.is_due, outgoing, now_ns = False, end.outgoing, self.scheduler.clock.now_ns
        had_room = end.has_room()
        while outgoing and self._is_open(end):
            due_ns, frame = outgoing[0]
            if due_ns > now_ns:
                self._look_after(end, due_ns - now_ns)
                break
            if frame and self.holds and self.holds(end, frame):
                break
            outgoing.popleft()
            if frame:
                end.queued_bytes, end.sent_bytes = end.queued_bytes - len(frame), end.sent_bytes + len(frame)
            if frame != b"":
                end.other.arrive(frame)
        if not had_room and end.has_room():
            end.announce()
