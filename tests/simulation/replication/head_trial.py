"""One history of a volume with heads: requests on each, commands that move them, and mishaps. Then healing."""

from dataclasses import replace
from random import Random

from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps
from simulation.replication.healing import converge, heal, revive, settle
from simulation.replication.machine import SECOND, Violation
from simulation.replication.plan import ADDRESS, random_plan
from simulation.replication.trial import Trial
from simulation.replication.world import World

WRITE_THROUGH = {"writers": "many", "mode": "sync", "failover": "auto"}

_STEPS, _MOST_COMMANDS = 130, 2
_MISHAPS = {
    mishaps.crash: 3,
    mishaps.stop: 0.7,
    mishaps.reload: 1,
    mishaps.freeze: 1,
    mishaps.lose_node: 0.4,
    mishaps.partition: 1.5,
    mishaps.drop_link: 3,
    mishaps.stall_link: 3,
    mishaps.slow_disk: 1,
    mishaps.fail_disk: 1,
    mishaps.break_disk: 1,
    mishaps.break_block: 2,
}


def _plan(random):
    """The witness is the head without a copy. One disk in three is large enough for more than one bucket."""
    plan = random_plan(random)
    settings = plan.settings | {"writers": random.choice(["one", "one", "many"]), "address": ADDRESS}
    settings |= WRITE_THROUGH if random.random() < 0.45 else {"failover": random.choice(["manual", "auto"])}
    sizes = [size + random.choice([1, 1, 16]) * BLOCK_BYTES for size in plan.sizes]
    return replace(plan, sizes=sizes, settings=settings, witnesses=1, backups=min(plan.backups, 2))


def check_heads(world):
    """After healing, every head must read what another has written, and the whole history must be linearizable."""
    if not converge(world):
        return
    heads = [world.nodes[name] for name in world.descriptor.head_nodes]
    for request in (world.usage.write, world.usage.read):
        for node in heads:
            io = request(node, 3)
            if not io or not world.run(5, lambda io=io: not io.is_waiting) or io.has_failed:
                raise Violation(f"after healing, a request on {node.name} hangs or fails")
    world.usage.check_linearizable()


class HeadTrial(Trial):
    def __init__(self, seed, trace=None):
        self.world = world = World(seed, _plan(Random(f"heads {seed}")), trace)
        self._random, self._operator, self._usage = world.random, world.operator, world.usage
        world.uses_heads = True

    def run(self):
        with self.world as world:
            settle(world)
            nodes, random, weights = list(world.nodes.values()), self._random, self._weights()
            for node in random.sample(nodes, random.randint(0, len(nodes))):
                command = self._operator.attach(node)
                world.run(5, lambda command=command: not command.is_running)
            for node in nodes:
                node.services.hooks_misbehave = world.plan.hooks_misbehave
                node.services.is_in_use |= node is world.leader and random.random() < 0.7
            for action in random.choices(list(weights), list(weights.values()), k=_STEPS):
                action(random.choice(nodes))
                self._work(random.choice([0, 0.0001, 0.001, 0.01]))
            if any(node.is_lost for node in nodes):
                self._await_replacement()
            check_heads(world)
        return self

    def _weights(self):
        def befall(mishap):
            return lambda node: mishap(world, world.leader if random.random() < 0.25 else node)

        def typed(command):
            def action(node):
                if node.is_awake and len(self._operator.running) < _MOST_COMMANDS and (running := command(node)):
                    self._may_interrupt(running)
                    if faults and random.random() < 0.3:  # a fault inside the command
                        self._work(random.randrange(60) * world.plan.delay_ns / SECOND)
                        random.choice(faults)(random.choice(list(world.nodes.values())))

            return action

        world, random = self.world, self._random
        weights = {self._use: 30, self._pause: 15, self._wait: 6, self._recover: random.choice([4, 12, 12])}
        weights |= {self._reconnect: 3, self._interrupt: 0.5, self._outwait: 0.4}
        commands = {self._attach: 3, self._operator.detach: 1.5, self._switch_over: 3, self._move: 2}
        commands |= {self._fail_over: 1, self._operator.mark: 0.5}
        faulty = {befall(mishap): weight for mishap, weight in _MISHAPS.items() if random.random() < 0.45}
        faults = list(faulty)
        return weights | faulty | {typed(command): w for command, w in commands.items() if random.random() < 0.6}

    def _work(self, seconds):
        """The applications go on meanwhile."""
        for _ in range(slices := 1 + 3 * (seconds > 0.005)):
            self.world.run(seconds / slices)
            if self._random.random() < 0.5:
                self._use(None)

    def _use(self, _):
        random, sizes, usage = self._random, self.world.plan.sizes, self._usage
        for node in random.choices(list(usage.files), k=random.choice([1, 2, 4])) if usage.files else ():
            disk, kind = random.randrange(len(sizes)), random.random()
            block = random.choice([2, 3, sizes[disk] // BLOCK_BYTES - 2])
            if kind < 0.07:
                usage.flush(node)
            else:
                (usage.write if kind < 0.4 else usage.read)(node, block, random.choice([1, 1, 2]), disk)

    def _pause(self, _):
        self._work(self._random.choice([0.01, 0.04, 0.1]))

    def _wait(self, _):
        self._work(self._random.choice([0.1, 0.4, 1.1, 3.5]))

    def _outwait(self, _):
        """Long enough for a head to count as lost."""
        self._work(12)

    def _attach(self, node):
        return self._operator.attach(node, force=self._random.random() < 0.4)

    def _switch_over(self, node):
        target = self.world.nodes[self._random.choice(self.world.descriptor.backups)]
        return self._operator.switchover(node, target, live=self._random.random() < 0.8)

    def _move(self, node):
        if target := self.world.descriptor.moving_to:
            return self._operator.end_move(node, self.world.nodes[target], has_moved=self._random.random() < 0.7)
        return self._operator.begin_move(node, self._random.choice(self.world.holders))

    def _fail_over(self, node):
        world = self.world
        if not node.copy or node is world.leader:
            return None
        (mishaps.crash if self._random.random() < 0.5 else mishaps.isolate)(world, world.leader)
        return self._operator.failover(node)

    def _await_replacement(self):
        """With `failover=auto` and a sound primary, a lost node does not stay the only head. One that has lost only
        its agent does, as its keeper goes on forwarding."""

        def is_silent(node):
            return node.is_lost and not (node.session and node.session.tunnel.is_linked)

        def is_stranded():
            descriptor = world.descriptor
            is_lost = all(is_silent(world.nodes[name]) for name in descriptor.head_nodes)
            return descriptor.rules.lease and is_lost and len(descriptor.heads) == 1 and not world.leader.is_lost

        world = self.world
        heal(world, for_good=False)
        for _ in range(60):
            for node in world.nodes.values():
                revive(node)
            self._work(0.5)
            if not is_stranded():
                return
        if world.leader.is_awake and world.leader.cluster.metadata.has_quorum():
            raise Violation("the only head is lost, and the volume does not open on the primary")
