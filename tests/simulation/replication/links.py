"""Links between nodes, and what `agent/volume/relaying.py` does with the routed parts on them."""

from collections import defaultdict, deque

import msgspec

from volrep.agent.replication.fanout.acks import AckRouter
from volrep.agent.replication.fanout.routed_parts import Arrived, Expect, Undelivered, is_routed_part, unwrap
from volrep.agent.replication.messages import Group
from volrep.agent.volume.link import Downward

_DOWNWARD, _GROUP = msgspec.msgpack.Decoder(Downward), msgspec.msgpack.Decoder(Group)


class Link:
    """What is in flight may still arrive after the link has closed."""

    def __init__(self):
        self.down, self.up = deque(), deque()
        self.sender = None
        self.is_closed = self.is_busy = False

    def send(self, message):
        if not self.is_closed:
            self.down.append(bytes(message) if isinstance(message, bytearray) else msgspec.msgpack.encode(message))

    def reply(self, message):
        if not self.is_closed:
            self.up.append(msgspec.msgpack.encode(message))


class Relay:
    """A backup's end of a link. `onward` holds the routed parts that are on their way to each child."""

    def __init__(self, name, link, primary_term, to_tail):
        self.acks = AckRouter(name, link.reply, to_tail)
        self.link, self.primary_term, self.onward = link, primary_term, defaultdict(deque)
        self._name, self._inbox, self._pool, self._last_passed, self._taken = name, deque(), {}, {}, 0

    def arrive(self, count):
        for _ in range(min(count, len(self.link.down))):
            frame = self.link.down.popleft()
            self._inbox.append(self._pass_on(frame) if is_routed_part(frame) else (None, _DOWNWARD.decode(frame)))

    def arrive_from_relay(self, frame):
        label, group = self._pass_on(frame)
        if label.number > self._taken:
            self._pool[label.number] = label, group

    def lose_way_to(self, child):
        del self.onward[child]
        self.link.reply(Undelivered(child, self._last_passed[child]))

    def deal_with(self, receive):
        """In the primary's order, as far as the routed parts that it announced are here."""
        run = []
        while self._inbox:
            _, message = delivery = self._inbox[0]
            if isinstance(message, Expect):
                if message.number not in self._pool:
                    break
                self._taken, delivery = message.number, self._pool.pop(message.number)
            self._inbox.popleft()
            run.append(delivery)
        self.acks.deliver(run, receive)

    def is_idle(self):
        return not (self._inbox or self.link.down or self.link.is_closed)

    def _pass_on(self, frame):
        label, encoded = unwrap(frame)
        self.link.reply(Arrived(label.number))
        for child, parent in label.route.items():
            if parent == self._name:
                self.onward[child].append(frame)
                self._last_passed[child] = max(label.number, self._last_passed.get(child, 0))
        return label, _GROUP.decode(encoded)
