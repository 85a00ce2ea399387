"""One machine: what survives on its disks, and the lives and deaths of its agent."""

import errno

from volrep.agent.volume.local import Local, own_image_names

from simulation.replication.agent import run_agent
from simulation.replication.capture import IntentFile
from simulation.replication.descent import Custody, Line
from simulation.replication.machine import Machine
from simulation.replication.network import Port
from simulation.replication.oracle import digest_of
from simulation.replication.paths import Paths
from simulation.replication.scheduler import Process
from simulation.replication.services import Services
from simulation.replication.storage import FakeFolder

AGENT_KILL, KILL, POWER_CUT, STOP = "agent kill", "kill", "power cut", "stop"


class Node:
    """It meets its `fate` after `fuse` more I/O steps, and its next step takes `stall_seconds`.

    `has_rot` excuses the loss of a copy, and `has_bad_blocks` only reads that fail their checksums.
    One that `is_lost` does not come back until the very end. While it
    `is_paused`, its keeper and application are frozen too. `synced` is the last moment that its images must keep.
    `errors_at_ns` are the times at which this agent, in its present role, has met a dead disk.

    `keeper` is its write path, and `session` its forwarder. Their threads belong to `keeper_process`. `sockets` are the
    agent's connections to those.
    """

    def __init__(self, world, name, files, metadata):
        self.world, self.name, self.files, self.metadata = world, name, files, metadata
        self.host, self.kept = name, {}
        self.machine = Machine(world.clock, world.random)
        self.machine.interrupt, self.machine.on_failure = self._interrupt, self._disk_failed
        self.folder, self.intent, self.quiet_after_ns = FakeFolder(self.machine), IntentFile(), 0
        descriptor, self.record, self.services = world.descriptor, None, Services(self)
        if name in descriptor.holders:
            role = "primary" if descriptor.primary == name else "backup"
            self.record = Local(descriptor, role, 1, own_image_names(len(files)), descriptor.sizes)
        self.process = self.port = self.running = self.keeper = self.copy = None
        self.fate = self.fuse = self.stall_seconds = self.set_aside = self.old_copy = self.synced = None
        self.absent_since_ns = self.stalled_since_ns = None
        self.errors_at_ns, self.line, self.custody, self.snapshot = [], Line(), Custody(self), None
        self.was_whole = self.has_rot = self.has_had_disk_errors = self.is_lost = self.is_paused = False
        self.is_covered = self.was_served = self.has_bad_blocks = False
        self.paths, self.keeper_process, self.session, self.sockets = Paths(self), None, None, []

    @property
    def the_keeper(self):
        if self.keeper is None:
            raise OSError(errno.ENXIO, "the keeper has no write path")
        return self.keeper

    @property
    def is_up(self):
        return self.process is not None

    @property
    def is_awake(self):
        return self.running is not None and not self.process.is_frozen

    @property
    def term(self):
        return self.world.terms.of(self.record.generation, self.name)

    @property
    def cluster(self):
        return self.running.cluster

    @property
    def volume(self):
        return self.running and self.running.agent.volumes.get("id")

    @property
    def primary(self):
        return self.volume and self.volume._steps.primary

    @property
    def copy_at_hand(self):
        return self.copy if self.copy and self.copy.is_at_hand else None

    def start(self):
        def live():
            run_agent(self, port)
            self.crash(STOP)

        if self.port:
            self.port.is_silent = False
        self.process, self.absent_since_ns, self.errors_at_ns = Process(self.host, self.machine), None, []
        self.keeper_process = self.keeper_process or Process(self.host, self.machine)
        self.port = port = Port(self.world.network, self.process, self._preempt, self.name)
        self.world.network.reassess()
        self.spawn(live)

    def spawn(self, action, *arguments):
        return self.world.scheduler.spawn(self.process, action.__name__, action, *arguments)

    def ask_keeper(self, action):
        """The keeper finishes the call even if the agent dies in it."""

        def answer():
            try:
                outcome.append((action(), None))
            except OSError as error:
                outcome.append((None, error))

        scheduler, outcome = self.world.scheduler, []
        self.machine.step()
        task = scheduler.spawn(self.keeper_process, "call", answer)
        scheduler.wait_for_owner(task, task.joiners)
        self.machine.step()
        if not outcome:  # it has ended the history
            scheduler.block()
        result, error = outcome[0]
        if error:
            raise error
        return result

    def crash(self, fate):
        """Does not return to a thread of this node."""
        world, process, self.fuse = self.world, self.process, None
        world.note(fate, self.name)
        world.thrift.interrupted(self.name)
        self.process = self.running = self.copy = self.stall_seconds = self.stalled_since_ns = None
        self.absent_since_ns, self.is_paused = self.absent_since_ns or world.clock.now_ns, False
        self.services.running = None
        if self.keeper_process:
            world.scheduler.thaw(self.keeper_process)
        if fate != STOP:
            self.paths.give_up()
        while self.sockets:
            self.sockets.pop().close()
        if fate != AGENT_KILL:
            self._end_keeper()
        elif self.keeper:
            self.keeper.capture.lose_spool(world.random.choice([0, 0, 3, 100]))
        if fate == POWER_CUT:
            self.quiet_after_ns, self.is_covered, self.services.is_in_use = 0, False, False
            self.services.release_address()
            kept = [file for folder in self.kept.values() for file in (*folder.files, *folder.stores.files.values())]
            for file in (*self.files, *self.folder.files.values(), *kept):
                file.cut_power(world.random)
        if self.port:
            world.network.hang_up(self.port, is_silent=fate == POWER_CUT or self.port.is_silent)
        if process:
            world.scheduler.kill(process)

    def freeze(self, *, whole_machine):
        self.process.is_frozen, self.is_paused = True, whole_machine
        self.keeper_process.is_frozen = whole_machine
        self.absent_since_ns = self.absent_since_ns or self.world.clock.now_ns
        self.world.network.reassess()

    def thaw(self):
        self.is_paused, self.absent_since_ns = False, None
        self.world.scheduler.thaw(self.process)
        self.world.scheduler.thaw(self.keeper_process)
        self.world.network.reassess()
        if self.keeper:
            self.keeper.gate_changed()

    def close_keeper(self, *, settled):
        self.machine.step()
        if self.keeper:
            self.keeper.drop_heads()
            if self.keeper.is_offered:
                self.world.usage.closed(self)
            if settled:
                self.world.usage.stream_settled(self)
        self.keeper, self.quiet_after_ns = None, 0 if settled else self.quiet_after_ns

    def save_record(self, record):
        """A change of its role is the commit of a promotion or a demotion."""
        world, before, self.record = self.world, self.record, record
        if record.sizes == [len(file.data) for file in self.files]:
            world.thrift.growing.discard(self.name)
        if before.role == record.role:
            return
        images, self.errors_at_ns = [bytes(file.data) for file in self.files], []
        if record.role == "primary":
            world.note("promotion", self.name)
            fork = record.descriptor.fork
            if is_point_lost := fork is not None and fork.point is not None and not record.owes_promote:
                world.note("point lost")
                self.term.promised = None
            self.synced = world.terms.promoted(self.term, digest_of(images), images, is_excused=self.has_rot)
            self.custody.promoted(is_planned=bool(fork and fork.planned))
            self.line = world.descent.promoted(digest_of(images))
            self.set_aside = self.copy = None
            if not record.descriptor.heads and not self.session:
                self.services.needs_promote = not is_point_lost
        else:
            world.note("rejoin", self.name)
            images = [image[:size] for image, size in zip(images, self.keeper.capture.sizes, strict=True)]
            self.set_aside = world.terms.of(record.descriptor.generation, record.descriptor.primary), images
            self.was_whole = not self.has_rot

    def _end_keeper(self):
        if process := self.keeper_process:
            self.world.network.hang_up_keeper(process)
            self.world.scheduler.kill(process)
        self.world.usage.closed(self)
        self.keeper = self.session = self.keeper_process = None
        self.services.has_lost_files = True

    def _disk_failed(self):
        self.has_had_disk_errors = True
        self.world.usage.disk_failed(self)
        self.world.thrift.interrupted(self.name)
        if self.machine.broken:
            self.errors_at_ns.append(self.world.clock.now_ns)

    def _interrupt(self):
        scheduler = self.world.scheduler
        scheduler.count_step()
        if scheduler.current.process is not self.process:
            return
        if self.fuse is not None:
            self.fuse -= 1
            if self.fuse < 0:
                self.world.note("crash inside a method")
                self.crash(self.fate)
        if self.stall_seconds and not (self.keeper and self.keeper.has_unreported_change):
            seconds, self.stall_seconds = self.stall_seconds, None
            self.stalled_since_ns = self.world.clock.now_ns
            scheduler.block(seconds)
            self.stalled_since_ns = None
        self._preempt()

    def _preempt(self):
        """Lets the application write, or any other thread run, in the middle of a method."""
        world = self.world
        if not world.meddling or world.random.random() >= world.meddling:
            return
        if world.scheduler.current.process is not self.process or (self.keeper and self.keeper.has_unreported_change):
            return
        if self.keeper and world.spare_writes and world.random.random() < 0.4:
            world.spare_writes -= 1
            world.write(self)
        else:
            world.scheduler.block(world.random.choice([0, 0, 0.0005, 0.005]))
