"""One history: random work and mishaps with a check after every step, then healing, and convergence."""

from itertools import count

from msgspec.structs import replace

from volrep.agent.replication.backup.moments import Moment
from volrep.agent.replication.messages import Commit
from volrep.agent.replication.primary.verification import Verification
from volrep.agent.replication.resync import transfer
from volrep.agent.store.blocks import Blocks, all_blocks
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication import mishaps, operations
from simulation.replication.backup import images_of
from simulation.replication.healing import advance, converge
from simulation.replication.machine import SECOND, Violation
from simulation.replication.oracle import digest_of
from simulation.replication.plan import random_settings
from simulation.replication.storage import FakeDisks, File
from simulation.replication.world import World

STEPS = 130


class Trial:
    def __init__(self, seed, trace=None):
        self.world = World(seed, trace=trace)
        self._random, self._verifications = self.world.random, []

    def run(self):
        world, random = self.world, self._random
        weights = {
            self._write: 16,
            self._exchange: 30,
            self._drain_ring: 8,
            self._wait: 7,
            self._rest: 4,
            self._tick: 5,
        }
        weights |= {self._recover: 12, self._in_sync: 10 if world.descriptor.rules else 2}
        weights |= {self._stream: 12} if world.plan.backups > 1 else {}
        optional = {self._switch_over: 2, self._fail_over: 3, self._grow: 1, self._mark: 2, self._look: 3}
        optional |= {self._verify: 2, self._export: 0.5, self._change_settings: 1}
        optional |= {(lambda node, m=mishap: m(world, node)): weight for mishap, weight in mishaps.WEIGHTS.items()}
        weights |= {action: weight for action, weight in optional.items() if random.random() < 0.45}
        if random.random() < 0.8 and converge(world):
            world.become_thrifty()
        nodes = list(world.nodes.values())
        for action in random.choices(list(weights), list(weights.values()), k=STEPS):
            node = random.choice(nodes)
            advance(node)
            action(node)
            world.check()
        self._check_views()
        if converge(world):
            self._check_views()
            if random.random() < 0.2:
                self._find_rot()
        may_differ = world.events.keys() & {"pages dropped on a primary", "image changed while running"}
        if any(run.differences for run in self._verifications) and not may_differ:
            raise Violation("verify raised a false alarm")
        return self

    def _a_primary(self):
        primaries = [node for node in self.world.nodes.values() if node.primary]
        return self._random.choice(primaries) if primaries else None

    def _write(self, _):
        for node in self.world.nodes.values():
            if node.keeper and not node.is_frozen:
                for _ in range(self._random.choice([1, 1, 2, 5])):
                    self.world.write(node)
                if self._random.random() < 0.3:
                    node.keeper.flush()

    def _exchange(self, _):
        if (node := self._a_primary()) and node.primary.source.backups and node.known.primary == node.name:
            name = self._random.choice(node.primary.descriptor.backups)
            self.world.trace("exchange", node.name, name)
            self.world.pass_time(SECOND // 25)
            if node.primary:
                self.world.exchange(node, name, lambda: self._random.choice([0, 1, 3, 50, 50]))

    def _stream(self, node):
        """A turn for every link, which keeps the backups close enough together to share routes."""
        self._write(node)
        self.world.pass_time(SECOND // 10)
        for name in self._random.sample(self.world.descriptor.backups, self.world.plan.backups):
            if (leader := self.world.leader).primary and name in leader.primary.source.backups:
                self.world.exchange(leader, name, lambda: self._random.choice([1, 50, 50, 50]))

    def _drain_ring(self, _):
        if node := self._a_primary():
            self.world.trace("tend", node.name)
            node.run(node.primary.drain_ring)

    def _wait(self, _):
        self.world.pass_time(int(self._random.choice([0.1, 0.1, 0.4, 1.1, 2.7]) * SECOND))

    def _rest(self, node):
        if node.backup and not node.task:
            self.world.trace("rest", node.name)
            node.run(node.backup.rest)

    def _tick(self, node):
        self.world.tick(self._a_primary() or node)

    def _recover(self, node):
        self.world.trace("recover", node.name)
        node.is_frozen = False
        if not node.is_up:
            node.run(node.start)
        elif not node.task:
            if self._random.random() < 0.5:
                node.learn(self.world.descriptor)
            node.run(node.reconcile)

    def _in_sync(self, _):
        world, random = self.world, self._random
        if node := self._a_primary():
            world.ask_for_leases(node)
            if not node.primary.swap:
                node.primary.propose()
            if node.primary.swap and random.random() < 0.7:
                node.primary.finish_swap(lands=random.random() < 0.9, is_heard=random.random() < 0.9)
        while world.leases and random.random() < 0.93:
            world.deliver_lease(random.randrange(len(world.leases)))

    def _change_settings(self, _):
        world, settings = self.world, random_settings(self._random)
        if world.leader.local.role == "primary":
            changed = replace(world.descriptor, stored_settings=settings)
            world.swap(changed, current=changed.current if changed.rules == world.descriptor.rules else [])
            world.note("settings changed")

    def _switch_over(self, target):
        node = self.world.leader
        if node.primary and not node.task and node.keeper.is_offered and node.primary.is_streaming(target.name):
            node.task = operations.switchover(node, target)
            advance(node)

    def _fail_over(self, node):
        world, random = self.world, self._random
        if not node.backup or node.task or not node.backup.replica.state.whole or node.known.primary == node.name:
            return
        history = node.backup.replica.cow.history
        point = random.choice(history.points) if history and history.points and random.random() < 0.25 else None
        if random.random() < 0.5 and world.leader.is_up and world.leader is not node:
            mishaps.crash(world, world.leader)
        node.task = operations.failover(node, force=random.random() < 0.25, point=point)
        advance(node)

    def _grow(self, _):
        world = self.world
        more = [self._random.choice([0, 100, BLOCK_BYTES, 9000]) for _ in world.descriptor.sizes]
        world.swap(sizes=[size + added for size, added in zip(world.descriptor.sizes, more, strict=True)])
        world.note("grow")

    def _mark(self, _):
        if (node := self._a_primary()) and node.keeper.is_offered:
            label = f"mark-{self.world.new_id()}"
            self.world.oracle.marks[label] = self.world.oracle.digests_at(node.keeper.capture)
            self.world.note("mark", label)
            node.run(node.primary.source.label, label)

    def _look(self, node):
        """Opens a view and keeps it, or looks at a recovery point."""
        if not (backup := node.backup) or not backup.replica.state.whole:
            return
        history = backup.replica.cow.history
        point = self._random.choice([None, *history.points]) if history else None
        if point:
            backup.check_point(point)
            self.world.note("point checked")
        if len(backup.held_views) < 2 and backup.offered(Moment(point)):
            with self.world.clock.paused():
                view = backup.view(Moment(point))
                backup.held_views.append((view, images_of(view)))
            self.world.note("view held")

    def _check_views(self):
        for node in self.world.nodes.values():
            if backup := node.backup:
                backup.check_held_views()
                for point in backup.replica.cow.history.points[-4:] if backup.replica.cow.history else ():
                    backup.check_point(point)

    def _verify(self, peer):
        if (node := self._a_primary()) and node.primary.is_streaming(peer.name):
            sender = node.primary.links[peer.name].sender
            if not sender.verification or sender.verification.is_over():
                sender.verification = run = Verification(all_blocks(node.primary.disks.sizes))
                self._verifications.append(run)
                self.world.note("verify", peer.name)

    def _export(self, _):
        """From the primary's own disks, while they are written."""
        world, node = self.world, self._a_primary()

        def export():
            target, turns = FakeDisks(node.machine, [File() for _ in node.files]), count()

            def go_on():
                if (turn := next(turns)) < 4:
                    world.write(node)
                elif turn == 200:  # no copy can end while writes keep overflowing the ring
                    node.machine.meddle = None
                node.primary.drain_ring()

            for message in transfer.live_copy(node.primary.source, go_on):
                target.grow(message.sizes)
                if isinstance(message, Commit):
                    world.oracle.check_past("an export", digest_of(f.data for f in target.files), message.position)
                    world.note("export")
                else:
                    target.apply(message.patch.unpack(message.sizes))
                    go_on()

        if node:
            node.run(export)
            world.let_threads_meddle()

    def _find_rot(self):
        """Plants rot where no write will cover it, and has it found under load, then repaired."""
        world, node = self.world, self.world.leader
        peer = world.nodes[self._random.choice(world.descriptor.backups)]
        for _ in range(5):
            sender = node.primary.links[peer.name].sender
            sender.verification = run = Verification(all_blocks(node.primary.disks.sizes))
            peer.files[0].data[BLOCK_BYTES + 7] ^= 0x40
            while not run.is_over():
                world.exchange(node, peer.name, lambda: self._random.choice([1, 3]))
                node.run(node.primary.drain_ring)
                world.pass_time(SECOND // 100)
                if not run.interrupted:
                    world.write(node, tiny=True)
                run.interrupted |= not node.primary.is_streaming(peer.name)
            if run.differences != Blocks([1]) - run.unchecked:
                raise Violation(f"verify found blocks {list(run.differences)}, and block 1 is the rotten one")
            world.is_thrifty = False
            node.primary.source.backups[peer.name].fall_back(0, node.keeper.capture.now_ns(), dirty=Blocks([1]))
            converge(world, checks=False)
            if run.differences:
                world.note("rot found and repaired")
                return
