"""An ordinary history, in which nodes run with `--keep-history`, and in half of which points are thinned."""

from volrep.agent.base.errors import VolrepError
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.volume.kept_copies import KeptCopy

from simulation.replication.copies import images_of
from simulation.replication.kept_folders import FakeKeptFolders
from simulation.replication.machine import SECOND, Violation
from simulation.replication.oracle import digest_of
from simulation.replication.storage import FakeDisks, File
from simulation.replication.trial import Trial

QUICK_TIERS = ((SECOND, 2 * SECOND), (3 * SECOND, 8 * SECOND))


def kept_points(node):
    """Each point on the node's disks, as its labels and its images. Call while the node has no copy, or one at hand."""

    def blank(sizes):
        return FakeDisks(node.machine, [File(bytes(size)) for size in sizes])

    found, folders = [], FakeKeptFolders(node)
    with node.world.clock.paused():
        for name in filter(folders.has_history, node.kept):
            copy = KeptCopy(folders, name, node.kept[name].record, None)
            for point in copy.points()[0]:
                try:
                    with copy.viewing(point.number, blank) as view:
                        found.append((point.labels, images_of(view)))
                except VolrepError as error:
                    raise Violation(f"a kept copy on {node.name} cannot be read: {error}") from None
    history = node.copy and node.copy.replica.cow.history
    return found + [(point.labels, node.copy.offered(Moment(point))) for point in (history.points if history else ())]


class KeptTrial(Trial):
    """No history lasts as long as the rule, so a point that a node once had must stay, unless it may be thinned."""

    def __init__(self, seed, trace=None):
        super().__init__(seed, trace)
        plan, self._owed = self.world.plan, set()
        plan.keep_seconds, plan.tiers = 1800, QUICK_TIERS if seed % 2 else None

    def _weights(self):
        weights = super()._weights() | {self._check_kept: 8}
        return weights | {lambda node: node.is_awake and not self._operator.running and self._switch_over(node): 1}

    def _end(self):
        super()._end()
        for node in self.world.holders:
            # A disk error can cost the checksums, and then nothing keeps an ending's rot out of the history.
            if not (self.world.events["bit flipped"] and node.has_had_disk_errors):
                self._check_kept(node)

    def _check_kept(self, node):
        world = self.world
        if node.has_rot or not node.record or not (node.copy_at_hand or (node.primary and not node.copy)):
            return
        found = kept_points(node)
        if any(images is None for _, images in found):  # planted rot, which `offered` has checked, hides some for now
            return
        points = [(labels, digest_of(images)) for labels, images in found]
        for _, digest in points:
            world.oracle.check_past(f"a kept point of {node.name}", digest)
        present = {(node.name, label, digest) for labels, digest in points for label in [None, *labels]}
        if lost := {owed for owed in self._owed if owed[0] == node.name} - present:
            raise Violation(f"{node.name} has lost {len(lost)} of its kept points")
        self._owed |= {owed for owed in present if owed[1] or not world.plan.tiers}
        if node.kept:
            world.note("kept copy checked")
