"""One node: what survives on its disks, and its changes of role, in the order of `agent/volume/roles.py`."""

from contextlib import suppress

from msgspec.structs import replace

from volrep.agent.base.errors import Refused
from volrep.agent.replication import succession
from volrep.agent.replication.backup import moments
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.primary.in_sync import InSyncSet
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK, HISTORY
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume.local import Local

from simulation.replication.backup import Backup
from simulation.replication.capture import IntentFile
from simulation.replication.machine import Crash, Machine, Violation
from simulation.replication.oracle import digest_of
from simulation.replication.primary import LOG, Primary
from simulation.replication.storage import FakeFolder

AGENT_KILL, KILL, POWER_CUT = "agent kill", "kill", "power cut"

_BACKUP_STORES = (replicas.STORE, FALLBACK, HISTORY, DIVERGED)


class Node:
    """`task` is an operation under way, which holds the volume's lock. `has_rot` excuses the loss of a copy."""

    def __init__(self, world, name, files):
        self.world, self.name, self.files = world, name, files
        self.machine = Machine(world.clock, world.random)
        self.folder, self.intent, self.quiet_after_ns = FakeFolder(self.machine), IntentFile(), 0
        self.known = descriptor = world.descriptor
        self.local = Local(descriptor, "primary" if descriptor.primary == name else "backup", 1, [], descriptor.sizes)
        self.keeper = self.role = self.task = self.fate = self.set_aside = self.old_copy = None
        self.is_up, self.is_frozen, self.is_stuck = True, False, False
        self.was_whole = self.has_rot = False

    @property
    def primary(self):
        return self.role if isinstance(self.role, Primary) and not self.is_frozen else None

    @property
    def backup(self):
        return self.role if isinstance(self.role, Backup) and not self.is_frozen else None

    def run(self, action, *arguments):
        """As one of the agent's threads, which report a failing disk and try again later."""
        self.machine.steps = 0
        try:
            return action(*arguments)
        except Crash:
            self.world.note("crash inside a method")
            self.crash(self.fate)
        except OSError:
            if "disk errors" not in self.world.events:
                raise
        except Damaged:
            if not self.has_rot:
                raise
        return None

    def crash(self, fate):
        self.world.note(fate, self.name)
        self._drop_role()
        self.is_up, self.is_frozen, self.task = False, False, None
        self.machine.is_dying, self.machine.fuse = False, None
        if fate != AGENT_KILL:
            self.keeper = None
        elif self.keeper:
            self.keeper.capture.lose_spool(self.world.random.choice([0, 0, 3, 100]))
        if fate == POWER_CUT:
            self.quiet_after_ns = 0
            for file in self.files:
                file.cut_power(self.world.random)

    def stop(self):
        if primary := self.primary:
            self.keeper.is_offered = False
            for name in list(primary.links):
                primary.hang_up(name)
            with suppress(OSError):
                primary.source.settle()
                self.quiet_after_ns = 0
        elif self.backup:
            self.backup.rest()
        self.crash(KILL)

    def start(self):
        self.is_up, self.known = True, self.local.descriptor
        self.machine.has_changed = True
        self.reconcile()

    def learn(self, descriptor):
        if (descriptor.generation, descriptor.revision) > (self.known.generation, self.known.revision):
            self.known = descriptor
        if isinstance(self.role, Primary) and self.known.primary != self.name:
            self.keeper.capture.is_fenced = True

    def save(self, **changes):
        if (changed := replace(self.local, **changes)) != self.local:
            self.machine.step()
            if error := self.machine.failure("store"):
                raise error
            self.local = changed
            self.machine.step()

    def reconcile(self):
        if self.local.unsettled:
            self.learn(self.world.descriptor)
            if self.known.primary == self.name:
                self.save(unsettled=False)
        if self.local.role == "primary" and self.role is None:
            self._open()
        descriptor = self.known
        self.save(descriptor=descriptor)
        if self.local.role == "primary" and descriptor.primary != self.name:
            self._demote(descriptor)
        if self.role is None:
            self._open()
        if self.backup:
            self.backup.follow(descriptor)
            if descriptor.primary == self.name:
                self._promote(descriptor)
        if self.primary:
            self.primary.follow(descriptor)
            self.keeper.is_offered, self.keeper.generation = True, descriptor.generation
            self.save(generation=descriptor.generation)
            self.primary.grow(descriptor.sizes)

    def _open(self):
        for store in _BACKUP_STORES if self.local.role == "primary" else [LOG]:
            self.folder.delete(store)
        if self.local.role == "backup":
            self.keeper, self.intent, self.quiet_after_ns = None, IntentFile(), 0
            self.role = Backup(self)
            return
        try:
            self.role = Primary(self)
        except OSError:
            self.keeper = self.keeper if self.keeper and self.keeper.is_offered else None
            raise

    def _promote(self, descriptor):
        backup, replica, fork = self.backup, self.backup.replica, descriptor.fork
        backup.hang_up()
        leased = descriptor.settings.failover == "auto" and not fork.planned
        if leased and self.machine.boot_ns() < backup.lease.ends_ns:
            return
        try:
            succession.check_handover(replica, fork)
        except Refused:
            if not self.has_rot:
                raise
            self.is_stuck = True
            return
        self.set_aside = None
        if replica.state.diverged:
            replica.discard_diverged()
        try:
            if fork.point is not None and not moments.rewind_to(replica, fork.point):
                self.world.promised.pop(descriptor.generation, None)
                self.world.note("point lost")
            self.folder.delete(LOG)
            self.intent = IntentFile()
            succession.promote(replica, self.folder.open(LOG), descriptor.backups)
        except (Refused, Damaged):
            if not self.has_rot:
                raise
            self.is_stuck = True
            return
        digest = digest_of(file.data for file in self.files)
        self.world.oracle.check_past(f"the image with which {self.name} takes over", digest)
        if (promised := self.world.promised.get(descriptor.generation)) and digest not in promised and not self.has_rot:
            raise Violation(f"{self.name} takes over with another image than was promised")
        sizes = [len(file.data) for file in self.files]
        self.world.first_images[descriptor.generation] = [bytes(file.data) for file in self.files]
        self.save(role="primary", generation=descriptor.generation, sizes=sizes, unsettled=False)
        self.world.note("promotion", self.name)
        self._drop_role()
        self._open()
        self.primary.in_sync = InSyncSet(self.primary.in_sync.rules, (), self.machine.boot_ns())

    def _demote(self, descriptor):
        primary = self.primary
        self.keeper.capture.is_fenced, self.keeper.is_offered = True, False
        for name in list(primary.links):
            primary.hang_up(name)
        fork = descriptor.fork if descriptor.generation == self.local.generation + 1 else None
        state = succession.demoted_state(primary.source, fork, self.world.new_id(), descriptor.primary_term)
        for store in _BACKUP_STORES:
            self.folder.delete(store)
        replicas.create_replica(self.folder, primary.disks, state)
        images = [bytes(file.data[:size]) for file, size in zip(self.files, state.sizes, strict=True)]
        self.set_aside, self.was_whole = (descriptor.generation, images), not self.has_rot
        self.save(role="backup", generation=descriptor.generation, unsettled=False)
        self.world.note("rejoin with writes set aside" if state.diverged else "rejoin", self.name)
        self._drop_role()

    def _drop_role(self):
        if isinstance(self.role, Primary):
            for link in self.role.links.values():
                link.is_closed = True
        elif self.role:
            self.role.hang_up()
        self.role, self.is_stuck = None, False
