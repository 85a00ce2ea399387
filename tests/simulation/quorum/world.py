"""Nodes, links and time. Everything that happens follows from the seed."""

import heapq
import itertools
import math
from collections import Counter
from dataclasses import dataclass
from random import Random

from volrep.agent.quorum import messages
from volrep.agent.quorum.context import Timing
from volrep.agent.quorum.core import Core
from volrep.agent.quorum.interface import Voter

from support.memory_store import MemoryStore


@dataclass
class Network:
    delay_seconds: float = 0.001
    jitter_seconds: float = 0.0
    loss: float = 0.0
    duplication: float = 0.0
    straying: float = 0.0
    """The share of messages that arrive up to two seconds late."""
    unlucky: type | None = None
    """A kind of message that is mostly lost, which holds the protocol open at one step."""


@dataclass
class Call:
    started_at: float
    on_done: object = None
    ended_at: float | None = None
    value: object = None
    error: Exception | None = None

    @property
    def seconds(self):
        return self.ended_at - self.started_at


def join_values(key, winner, loser):
    return winner + b"+" + loser


class Node:
    def __init__(self, world, name):
        self.world, self.name = world, name
        self.store = MemoryStore()
        self.core = None
        self.reachable = frozenset()
        self.clock_rate, self.clock_offset = 1.0, 1000.0
        self._calls = {}
        self._wake_at = math.inf

    @property
    def clock(self):
        return self.clock_offset + self.world.now * self.clock_rate

    @property
    def voters(self):
        return [seat.node for seat in self.core.stored.committed.arrangement.seats]

    def start(self, records=None):
        world = self.world
        self.core = Core(self.name, self.store, world.merge, self.clock, Random(world.random.random()), world.timing)
        self.reachable = world.neighbours(self.name)
        if records is not None:
            self.core.found(records)
        self.turn(lambda core: core.set_members(dict(world.members)))

    def crash(self):
        self.core, self._calls, self._wake_at = None, {}, math.inf

    def read(self, key=None, timeout=1.0, on_done=None):
        return self._call(lambda core, request, by: core.read(request, key, by), timeout, on_done)

    def swap(self, key, change, timeout=3.0, on_done=None):
        return self._call(lambda core, request, by: core.swap(request, key, change, by), timeout, on_done)

    def retire(self, nodes, timeout=3.0):
        return self._call(lambda core, request, by: core.retire(request, nodes, by), timeout, None)

    def force(self, without, timeout=2.0):
        return self._call(lambda core, request, by: core.force(request, without, by), timeout, None)

    def turn(self, step=None):
        if self.core is None:
            return
        world = self.world
        self.core.observe(self.clock, self.reachable)
        if step:
            step(self.core)
        actions = self.core.actions()
        if actions.writes:
            put = {key: value for key, value in actions.writes.items() if value is not None}
            self.store.commit(put, actions.writes.keys() - put.keys())
            world.on_save(self)
        for receiver, envelope in actions.sends:
            world.send(self.name, receiver, envelope)
            if self.core is None:
                return
        wake_at = world.now + max(0.0, actions.wake_at - self.clock) / self.clock_rate + 1e-9
        if wake_at < self._wake_at - 1e-6:
            self._wake_at = wake_at
            world.at(wake_at, self._wake, wake_at)
        for outcome in actions.outcomes:
            call = self._calls.pop(outcome.request)
            call.ended_at, call.value, call.error = world.now, outcome.value, outcome.error
            if call.on_done:
                call.on_done(call)

    def _wake(self, wake_at):
        if wake_at == self._wake_at:
            self._wake_at = math.inf
            self.turn()

    def _call(self, submit, timeout, on_done):
        request = next(self.world.serials)
        call = self._calls[request] = Call(self.world.now, on_done)
        self.turn(lambda core: submit(core, request, self.clock + timeout))
        return call


class World:
    def __init__(self, names, seed=0, sites=None, network=None, timing=None, merge=join_values):
        self.random = Random(seed)
        self.network, self.timing, self.merge = network or Network(), timing or Timing(), merge
        self.now = 0.0
        self.serials = itertools.count()
        self.members = {name: Voter((sites or {}).get(name, "")) for name in names}
        self.nodes = {name: Node(self, name) for name in names}
        self.cut = set()
        """Pairs of sender and receiver between which nothing passes."""
        self.sent = Counter()
        self.sent_bytes = 0
        self.on_save = lambda node: None
        self.on_send = lambda node, receiver, message: None
        self._events = []

    def __getitem__(self, name):
        return self.nodes[name]

    @property
    def running(self):
        return [node for node in self.nodes.values() if node.core]

    def form(self, records=None):
        """The first node founds the cluster, and the others join in order."""
        for index, node in enumerate(self.nodes.values()):
            node.start(None if index else records or {})
            self.notice()
            if not self.run(10, until=lambda node=node: node.core.stored.seated):
                raise AssertionError(f"{node.name} was not taken in")
        self.run(0.5)
        return self

    def at(self, when, action, *arguments):
        heapq.heappush(self._events, (when, next(self.serials), action, arguments))

    def after(self, seconds, action, *arguments):
        self.at(self.now + seconds, action, *arguments)

    def run(self, seconds, until=None):
        """Whether `until` came true in that time."""
        end = self.now + seconds
        while not (until and until()):
            if not self._events or self._events[0][0] > end:
                self.now = end
                return False
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        return True

    def wait(self, call):
        """The call's result, as the blocking interface would give it."""
        if not self.run(60, until=lambda: call.ended_at is not None):
            raise AssertionError("a call outlived its timeout")
        if call.error:
            raise call.error
        return call.value

    def neighbours(self, name):
        return frozenset(node.name for node in self.running if node.name != name and (node.name, name) not in self.cut)

    def notice(self, after_seconds=0.0, spread_seconds=0.0):
        """Lets each node find out whom it can hear."""
        for node in self.nodes.values():
            self.after(after_seconds + self.random.random() * spread_seconds, self._refresh, node)

    def kill(self, *names, noticed_after=0.0):
        for name in names:
            self[name].crash()
        self.notice(noticed_after)

    def revive(self, *names):
        for name in names:
            self[name].start()
        self.notice()

    def split(self, side):
        self.cut = {(a, b) for a in self.nodes for b in self.nodes if (a in side) != (b in side)}

    def heal(self):
        self.cut = set()
        self.notice()

    def set_members(self, members):
        self.members = members
        for node in self.running:
            node.turn(lambda core: core.set_members(dict(members)))

    def send(self, sender, receiver, envelope):
        network, random = self.network, self.random
        payload = messages.encode(envelope)
        self.sent[type(envelope.message).__name__] += 1
        self.sent_bytes += len(payload)
        loss = 0.8 if type(envelope.message) is network.unlucky else network.loss
        if (sender, receiver) not in self.cut:
            for _ in range((random.random() >= loss) + (random.random() < network.duplication)):
                late_seconds = random.random() * (2 if random.random() < network.straying else network.jitter_seconds)
                self.after(network.delay_seconds + late_seconds, self._deliver, sender, receiver, payload)
        self.on_send(self[sender], receiver, envelope.message)

    def _deliver(self, sender, receiver, payload):
        if (sender, receiver) not in self.cut:
            self[receiver].turn(lambda core: core.receive(messages.decode(payload)))

    def _refresh(self, node):
        if node.reachable != (reachable := self.neighbours(node.name)):
            node.reachable = reachable
            node.turn()
