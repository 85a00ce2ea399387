"""What the paths of a node's images lead to, and the mishaps that change that."""

import errno

from volrep.agent.base.errors import VolrepError
from volrep.agent.volume.backup import restoring
from volrep.agent.volume.identity import Candidate, Identity, is_recognised

from simulation.replication.machine import Violation
from simulation.replication.storage import FakeDisks, File


class Paths:
    """`replacements` are files, by disk, that lie at the paths of those that are open. While `is_swapped`, the paths
    lead to someone else's disks, which hold the same bytes as a snapshot would."""

    def __init__(self, node):
        self._node, self.replacements, self.is_swapped = node, {}, False

    def open(self, home):
        """The node's files become whatever is at their paths, if volrep takes that for its own."""
        node = self._node
        known = Identity(True, f"serial {node.name}", attachment="an earlier boot")
        there = Identity(True, "serial other" if self.is_swapped else known.name, attachment="this boot")
        found = Candidate(there, False, lambda: False, lambda: True, lambda _: None, list)
        if not is_recognised(known, found, is_primary=home.local.role == "primary"):
            node.has_had_disk_errors = True
            raise VolrepError("Its path leads to another disk.")
        if self.is_swapped:
            raise Violation(f"{node.name} opens a disk that is not its own")
        self._switch()

    def restore(self, replica):
        node = self._node
        if disks := list(self.replacements):
            target = FakeDisks(node.machine, [self.replacements.get(d, file) for d, file in enumerate(node.files)])
            try:
                restoring.restore(replica, target, disks, self._switch)
            except OSError:
                self.give_up()

    def give_up(self):
        """A death or a disk error before the copy is back at its path may cost that copy."""
        if self.replacements:
            self._node.has_rot, self._node.was_whole, self._node.set_aside = True, False, None
            self._node.world.thrift.excuse()

    def check_in_place(self):
        if self.replacements:
            raise OSError(errno.ESTALE, "an image is no longer the file that is open")

    def _switch(self):
        while self.replacements:
            disk, file = self.replacements.popitem()
            self._node.files[disk], self._node.machine.has_changed = file, True


def swap_disk(world, node):
    """The node comes back from a reboot with its disks under other names."""
    if node.files and not node.is_up and not node.keeper:
        world.note("disks swapped", node.name)
        node.paths.is_swapped = node.has_had_disk_errors = True


def replace_file(world, node):
    """A running backup's file is replaced by a copy that keeps its time, as by rsync or a tool that deduplicates."""
    if node.copy_at_hand and node.record.role == "backup" and node.name != world.descriptor.primary:
        old = node.files[disk := world.random.randrange(len(node.files))]
        if disk not in node.paths.replacements:
            world.note("image replaced while running", node.name, disk)
            node.paths.replacements[disk] = File(old.data, 1000 + world.new_id(), old.modified_ns)
            node.has_had_disk_errors = True
