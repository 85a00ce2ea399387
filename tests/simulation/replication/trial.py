"""One history: random work, commands and mishaps, then healing, and convergence."""

from functools import partial

from volrep.agent.base.clock import iso_time
from volrep.agent.net import mesh
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.replication.timeline import wall_time
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps
from simulation.replication.checksums import check_checksums
from simulation.replication.endings import ENDINGS
from simulation.replication.healing import await_service, converge, has_heir, heal, revive, settle
from simulation.replication.machine import SECOND, Violation
from simulation.replication.node import KILL, POWER_CUT
from simulation.replication.plan import random_settings
from simulation.replication.world import World

STEPS = 130

_MOST_COMMANDS = 3


def _shown_ns(node, point):
    return wall_time(node.record.clocks, point.time_ns).shown_ns


class Trial:
    def __init__(self, seed, trace=None):
        self.world = World(seed, trace=trace)
        self._random, self._operator = self.world.random, self.world.operator

    def run(self):
        with self.world as world:
            weights = self._weights()
            if self._random.random() < 0.8:
                settle(world)
            nodes = list(world.nodes.values())
            for node in nodes:
                node.services.hooks_misbehave = world.plan.hooks_misbehave
            for action in self._random.choices(list(weights), list(weights.values()), k=STEPS):
                world.spare_writes = 2
                action(self._random.choice(nodes))
                world.run(self._random.choice([0, 0.0001, 0.001, 0.01]))
            self._check_views()
            self._end()
        return self

    def _weights(self):
        def befall(mishap):
            def action(node):
                world.disturbances += 1
                mishap(world, node)

            return action

        def typed(command):
            return lambda node: node.is_awake and len(self._operator.running) < _MOST_COMMANDS and command(node)

        world, random, operator = self.world, self._random, self._operator
        weights = {self._write: 22, self._pause: 20, self._wait: 6, self._recover: random.choice([4, 12, 12])}
        weights |= {befall(mishaps.stall_link): random.choice([1, 6]), self._reconnect: 3, self._interrupt: 1}
        commands = {self._switch_over: 2, self._fail_over: 3, self._grow: 1, operator.mark: 2, operator.verify: 2}
        commands |= {self._export: 1, self._change_settings: 1, operator.status: 3}
        commands |= {partial(operator.verify, repair=True): 1, partial(operator.set, scrub="1s"): 0.5}
        commands |= {operator.verify_locally: 2, operator.resync: 0.5, self._force_a_staler_backup: 1}
        optional = {typed(command): weight for command, weight in commands.items()} | {self._look: 3}
        optional |= {befall(mishap): weight for mishap, weight in mishaps.WEIGHTS.items()}
        return weights | {action: weight for action, weight in optional.items() if random.random() < 0.45}

    def _end(self):
        world = self.world
        if any(node.is_lost or node.machine.broken for node in world.nodes.values()):
            heal(world, for_good=False)
            await_service(world, has_heir)
        if not converge(world):
            return
        if not world.write(world.leader):
            raise Violation("after healing, a write fails")
        world.leader.keeper.flush()
        moment = world.leader.keeper.moment
        if not converge(world):
            return
        if not any(term.flushed is moment for term in world.terms.all()):
            raise Violation("after healing, a flush fails")
        self._check_views()
        check_checksums(world)
        self._stop_scrubbing()
        self._random.choices(list(ENDINGS), list(ENDINGS.values()))[0](world)

    def _stop_scrubbing(self):
        """An ending plants rot for a command of its own to find."""
        world = self.world
        if world.descriptor.settings.scrub == 1:
            command = self._operator.set(world.leader, scrub="off")
            if not world.run(30, lambda: command.has_ended and not world.leader.primary.comparing.locked()):
                raise Violation("after healing, the scrub cannot be switched off")
            converge(world)

    def _write(self, _):
        for node in self.world.holders:
            if node.keeper and not node.is_paused:
                for _ in range(self._random.choice([1, 1, 2, 5])):
                    self.world.write(node)
                if self._random.random() < 0.3:
                    self.world.trace("flush", node.name)
                    node.keeper.flush()

    def _pause(self, _):
        self.world.run(self._random.choice([0.01, 0.04, 0.1]))

    def _wait(self, _):
        self.world.run(self._random.choice([0.1, 0.1, 0.4, 1.1, 2.7]))

    def _recover(self, node):
        if not node.is_awake:
            self.world.trace("recover", node.name)
            self.world.disturbances += 1
            revive(node)

    def _reconnect(self, _):
        if self.world.network.cuts:
            self.world.trace("reconnect")
            self.world.network.cuts = {}
            self.world.network.reassess()

    def _interrupt(self, _):
        if running := self._operator.running:
            self._operator.cancel(self._random.choice(running))

    def _may_interrupt(self, command):
        """Most commands take milliseconds, so a later step would seldom fall within one."""
        if self._random.random() < 0.25:
            delay_ns = self._random.randrange(self._random.choice([10, 40, 200]) * self.world.plan.delay_ns)
            self.world.scheduler.after(delay_ns, lambda: command.is_running and self._operator.cancel(command))

    def _change_settings(self, node):
        self._may_interrupt(self._operator.set(node, **random_settings(self._random, len(self.world.nodes))))

    def _switch_over(self, node):
        target = self.world.nodes[self._random.choice(self.world.descriptor.backups)]
        self._may_interrupt(self._operator.switchover(node, target))

    def _fail_over(self, node):
        world, random = self.world, self._random
        if not node.copy or not node.copy.replica.state.whole or node is world.leader:
            return
        world.disturbances += 1
        point = random.choice(node.copy.points) if node.copy.points and random.random() < 0.25 else None
        at = point and (point.labels[0] if point.labels else iso_time(_shown_ns(node, point)))
        if len(world.holders) > 2 and random.random() < 0.5:
            self._fall_behind(node)
        if not node.is_awake:
            return
        if (chance := random.random()) < 0.5:
            mishaps.crash(world, world.leader)
        elif chance < 0.8:
            world.note("partition", world.leader.name)
            mishaps.isolate(world, world.leader)
        force = random.random() < (0.25 if len(world.nodes) > 2 else 0.7)
        if node.is_awake:  # the other's crash may have taken time
            self._may_interrupt(self._operator.failover(node, force=force, at=at))

    def _force_a_staler_backup(self, node):
        """The backups that are further on are down, so there is nothing to pull."""
        world = self.world
        if len(world.holders) > 2 and node.copy and node.copy.replica.state.whole and node is not world.leader:
            world.disturbances += 1
            self._fall_behind(node)
            for other in world.holders:
                if other is not node:
                    other.crash(self._random.choice([KILL, POWER_CUT]))
            if node.is_awake:
                world.note("failover to a staler backup", node.name)
                self._operator.failover(node, force=True)

    def _fall_behind(self, node):
        """The other backups get writes that this one does not, so that a failover has something to pull."""
        for end in self.world.network.open_ends():
            if end.peer == node.name and end.purpose != mesh.PURPOSE:
                self.world.network.stall(end, 3 * SECOND)
        self._write(node)
        self.world.run(0.15)

    def _grow(self, node):
        disk = self._random.randrange(len(sizes := self.world.descriptor.sizes))
        self._may_interrupt(
            self._operator.resize(node, disk, sizes[disk] + self._random.choice([100, BLOCK_BYTES, 9000]))
        )

    def _export(self, node):
        self._may_interrupt(self._operator.export(node, self._random.randrange(len(self.world.plan.sizes))))

    def _look(self, node):
        """Opens a view and keeps it, or looks at a recovery point."""
        if (copy := node.copy_at_hand) and copy.replica.state.whole:
            if point := self._random.choice([None, *copy.points]):
                copy.check_point(point)
                self.world.note("point checked")
            copy.hold_view(Moment(point))

    def _check_views(self):
        for node in self.world.holders:
            if copy := node.copy_at_hand:
                copy.check_held_views()
                for point in copy.points[-4:]:
                    copy.check_point(point)
