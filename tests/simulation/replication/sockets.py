"""The connections between a head and its server, and the pump that joins them. They carry whole batches as frames.

An end gives its frames to `take`, which returns None once it has closed. It wakes its `waiters` when there is news.
"""

from volrep.agent.net.channel import Closed
from volrep.agent.net.framing import header_of

from simulation.replication.scheduler import Scheduler

_TICK_SECONDS = 0.25


class _Socket:
    def setblocking(self, _blocks):
        pass

    def shutdown(self, _how):
        self.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class PairEnd(_Socket):
    """What was sent before a close can still be read."""

    def __init__(self):
        self.waiters, self.other, self._frames, self._is_closed = [], None, [], False

    def take(self):
        frames, self._frames = self._frames, []
        return frames or (None if self._is_closed else [])

    def put(self, frame):
        if not self._is_closed:
            self.other._frames.append(frame)
            Scheduler.active.wake_all(self.other.waiters)

    def close(self):
        for end in (self, self.other):
            end._is_closed = True
            Scheduler.active.wake_all(end.waiters)


def socket_pair():
    first, second = PairEnd(), PairEnd()
    first.other, second.other = second, first
    return first, second


class Detached(_Socket):
    """A connection between two nodes that its `Channel` has given up."""

    def __init__(self, channel):
        self._channel, self.put = channel, channel.send

    @property
    def waiters(self):
        return self._channel.waiters

    @waiters.setter
    def waiters(self, waiters):
        self._channel.waiters = waiters

    def take(self):
        try:
            return self._channel.receive_all()
        except Closed:
            return None

    def sendall(self, framed):
        self.put(framed[len(header_of(b"")) :])

    def close(self):
        self._channel.close()


class FakePump:
    def run(self, first, second):
        first.waiters = second.waiters = waiters = []
        while True:
            has_moved = False
            for source, sink in ((first, second), (second, first)):
                if (frames := source.take()) is None:
                    return
                for frame in frames:
                    sink.put(frame)
                    has_moved = True
            if not has_moved:
                Scheduler.active.wait_in(waiters, _TICK_SECONDS)
