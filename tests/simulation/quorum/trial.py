"""One seed: a cluster under load and faults, then healed and required to work.

Each seed draws its own mix of faults, because a run with all of them at once rarely has a quorum to get wrong.
"""

import string
from collections import Counter
from random import Random

from volrep.agent.base.errors import Refused
from volrep.agent.quorum.context import Timing
from volrep.agent.quorum.interface import NoQuorum
from volrep.agent.quorum.messages import Accept, Accepted, Commit, Invalidate, Invalidated

from simulation.quorum.oracle import Oracle, Violation, numbers
from simulation.quorum.world import Network, World
from support.memory_store import MemoryStore

KEYS = ("x", "y")
STORM_SECONDS = 8.0


def unite(key, winner, loser):
    return b" ".join(dict.fromkeys(numbers(winner) + numbers(loser)))


class Trial:
    def __init__(self, seed):
        self.random = random = Random(seed)
        names = string.ascii_lowercase[: random.choice((2, 3, 3, 3, 4, 5, 5, 7, 8, 9))]
        sites = {name: random.choice("pqr") for name in names} if random.random() < 0.3 else {}
        self.world = World(names, seed, sites, timing=Timing(max_delayed=random.choice((0, 64))), merge=unite)
        self.oracle = Oracle()
        self.events = Counter()
        self._storming = False
        self._created = set()
        self._coordinator_risk = random.choice((0, 0, 0.1, 0.3))
        self._voter_risk = random.choice((0, 0, 0, 0.15))

    def run(self):
        world, random = self.world, self.random
        for node in world.nodes.values():
            node.clock_rate = random.choice(
                (1.0, 1 - world.timing.max_drift, 1 - world.timing.max_drift * random.random())
            )
            node.clock_offset = random.uniform(10, 1e6)
        world.on_save = self._saved
        world.on_send = self._sent
        world.form()
        world.network = Network(
            delay_seconds=random.choice((0.0005, 0.005, 0.04)),
            jitter_seconds=random.choice((0.001, 0.02, 0.1)),
            loss=random.choice((0, 0, 0.03, 0.2)),
            duplication=random.choice((0, 0.05, 0.3)),
            straying=random.choice((0, 0.02, 0.1)),
            unlucky=random.choice((None, None, None, Commit, Commit, Accept, Invalidate, Invalidated)),
        )
        self._storming = True
        faults = self._choose_faults()
        self._repeat(random.choice((0.4, 1.0, 2.0)), lambda: random.choice(faults)())
        self._repeat(random.choice((0.12, 0.4, 1.0)), self._swap)
        self._repeat(random.choice((0.05, 0.2, 1.0)), self._read)
        world.run(STORM_SECONDS)
        self._storming = False
        self._heal()
        return self

    def _choose_faults(self):
        common = [self._split, self._isolate, self._cut_links, self._crash, self._restart, self._retire]
        rare = [fault for fault in (self._force, self._wipe, self._power_cut) if self.random.random() < 0.08]
        return [*self.random.sample(common, self.random.randint(1, 4)), *rare, self._resync]

    def _repeat(self, mean_seconds, action):
        def again():
            if self._storming:
                if self.world.running:
                    action()
                self._repeat(mean_seconds, action)

        self.world.after(self.random.expovariate(1 / mean_seconds), again)

    def _anyone(self):
        return self.random.choice(self.world.running)

    def _swap(self, node=None, timeout=None):
        node, key = node or self._anyone(), self.random.choice(KEYS)
        number, begun = b"%d" % next(self.world.serials), self.oracle.begin()
        if self.events["force"] and self.random.random() < 0.3:
            key = f"new/{number.decode()}"

        def done(call):
            if self._succeeded(call):
                self.oracle.swapped(node.name, begun, key, number, call.value)
                self._created.add(key)
                # The moment after a swap is when a lease that should have ended would show.
                if self._storming:
                    for other in self.random.sample(self.world.running, min(2, len(self.world.running))):
                        self.world.after(0, self._read, other)

        def append(value):
            return b" ".join([*numbers(value), number])

        return node.swap(key, append, timeout or self.random.choice((0.3, 3.0, 3.0)), done)

    def _read(self, node=None, timeout=1.0):
        node, key, begun = node or self._anyone(), self.random.choice((None, *KEYS)), self.oracle.begin()

        def done(call):
            if self._succeeded(call):
                for each in KEYS if key is None else (key,):
                    self.oracle.read(node.name, begun, each, call.value.get(each) if key is None else call.value)

        return node.read(key, timeout, done)

    def _succeeded(self, call):
        if call.error and not isinstance(call.error, NoQuorum | Refused):
            raise call.error
        return call.error is None

    def _saved(self, node):
        self.oracle.committed(node.core.stored.committed)
        for key, value in node.core.known().items():
            self.oracle.saw(key, value)

    def _sent(self, node, receiver, message):
        if self._storming and isinstance(message, Accept | Commit):
            state = message.patch.rest
            regrouping = state.ballot.node == node.name and state.term != state.ballot.term
            if regrouping and self.random.random() < self._coordinator_risk:
                self.events["coordinator died"] += 1
                self._crash(node)
        elif self._storming and isinstance(message, Accepted) and self.random.random() < self._voter_risk:
            self._crash(node, 0.01)

    def _changed(self, event, side=None):
        self.events[event] += 1
        self.oracle.split(side)
        self._notice()

    def _notice(self):
        self.world.notice(spread_seconds=self.random.choice((0.01, 0.3, 4.0)))

    def _split(self, size=None):
        names = list(self.world.nodes)
        size = size or self.random.randint(1, len(names) - 1)
        # Neighbours in rank are likely to share a group.
        start = self.random.randint(0, len(names) - size)
        side = set(self.random.choice((self.random.sample(names, size), names[start : start + size])))
        self.world.split(side)
        self._changed("split", side)

    def _isolate(self):
        self._split(1)

    def _cut_links(self):
        names = list(self.world.nodes)
        self.world.cut = {(a, b) for a in names for b in names if self.random.random() < 0.25}
        self._changed("links cut")

    def _resync(self):
        self.world.cut = set()
        self._changed("mended")

    def _crash(self, node=None, down_seconds=None):
        node = node or self._anyone()
        node.crash()
        self.events["crash"] += 1
        self._notice()
        self.world.after(down_seconds or self.random.uniform(0.1, 5), self._revive, node)

    def _restart(self):
        self._crash(down_seconds=0.01)

    def _power_cut(self):
        for node in self.world.running:
            self._crash(node, self.random.uniform(0.01, 1))

    def _wipe(self):
        if self.events["store lost"] == len(self.world.nodes) - 1:
            return
        node = self._anyone()
        self._crash(node)
        node.store = MemoryStore()
        self.events["store lost"] += 1

    def _revive(self, node):
        if node.core is None:
            node.start()
            self._notice()

    def _retire(self):
        self.events["retire"] += 1
        self._anyone().retire({self._anyone().name})

    def _force(self, node=None):
        node = node or self._anyone()
        self.events["force"] += 1
        self.oracle.suspended = True
        return node.force(self.world.nodes.keys() - node.reachable - {node.name})

    def _heal(self):
        world = self.world
        world.network = Network()
        self.oracle.split(None)
        world.heal()
        world.revive(*(name for name, node in world.nodes.items() if node.core is None))
        world.run(3.5)
        if self.events["store lost"] and not self._recovers_unaided():
            world.wait(self._force(max(world.running, key=lambda node: node.core.stored.committed.ballot)))
            world.run(2)
        try:
            for node in self.random.sample(world.running, 2):
                world.wait(self._swap(node, timeout=5))
            views = [world.wait(call) for call in [node.read(None, 5) for node in world.running]]
        except NoQuorum as error:
            raise Violation(f"no progress after healing; missing {error.missing} {error.detail}") from error
        if any(view != views[0] or node.core.known() != view for node, view in zip(world.running, views, strict=True)):
            raise Violation("the nodes disagree after healing")
        for key in KEYS:
            self.oracle.read("the healed cluster", self.oracle.begin(), key, views[0].get(key))
        if not self.events["store lost"] and (lost := self._created - views[0].keys()):
            raise Violation(f"records created during a forced split were lost: {sorted(lost)}")
        everyone_votes = world.run(2, until=lambda: len(world.running[0].voters) == len(world.nodes))
        if not everyone_votes and not self.events["retire"]:
            raise Violation(f"only {world.running[0].voters} vote after healing")

    def _recovers_unaided(self):
        """Lost stores may have held the quorum, and then only force is left."""
        call = self._swap(timeout=3)
        self.world.run(4, until=lambda: call.ended_at is not None)
        return call.error is None
