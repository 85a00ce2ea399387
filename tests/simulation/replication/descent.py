"""The record for promise 7: which image came from which by writes through volrep alone, and what a copy gave up."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field

from volrep.agent.replication.primary.recovery import saved_state
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume.primary.primary import LOG_STORE
from volrep.kernel_shim.patches import BLOCK_BYTES

from simulation.replication.machine import Violation
from simulation.replication.oracle import differences, digest_of


@dataclass(eq=False)
class Line:
    """The images of one primary, through kills and power cuts, until something else than volrep changes them.

    `earlier` maps each line that led to this one to the number of its last image that did. `written` are the blocks
    that applications have written in it.
    """

    earlier: dict = field(default_factory=dict)
    written: set = field(default_factory=set)

    def wrote(self, disk, offset, length):
        self.written |= {(disk, at) for at in range(offset - offset % BLOCK_BYTES, offset + length, BLOCK_BYTES)}


class Snapshot:
    """The line that a node goes on with if its whole machine is put back to this moment.

    Until a primary changes something else than its images, nobody can tell that from a power cut.
    """

    def __init__(self, node):
        self._node, self._descent, self._parent = node, node.world.descent, node.line
        self.line, self._version = self._descent.line_from([(node.line, self._descent.count)]), None
        with node.world.clock.paused(), suppress(Damaged):
            if node.keeper and node.folder.exists(LOG_STORE) and (state := saved_state(node.folder.open(LOG_STORE))):
                self._version = node.keeper.capture.stream, node.keeper.capture.intent_serial, state.saves

    def image_changed(self, capture):
        node = self._node
        saves = node.primary.source.intent_version().saves if node.primary else 0
        if self._version and node.line is self._parent:
            stream, serial, known_saves = self._version
            if (stream, serial) == (capture.stream, capture.intent_serial) and saves <= known_saves:
                self.line.earlier[node.line] = self._descent.count
            else:
                self._version = None


class Descent:
    def __init__(self):
        self.count, self._places = 0, defaultdict(list)

    def record(self, line, digest):
        self.count += 1
        self._places[digest].append((line, self.count))

    def line_from(self, places):
        line = Line()
        for parent, number in places:
            for other, reached in [*parent.earlier.items(), (parent, number)]:
                line.earlier[other] = max(reached, line.earlier.get(other, 0))
        return line

    def promoted(self, digest):
        return self.line_from(self._places[digest])

    def leads_to(self, digest, later):
        return any(
            number <= (reached if line is other else other.earlier.get(line, 0))
            for line, number in self._places[digest]
            for other, reached in self._places[later]
        )

    def is_loss(self, before, after):
        """Whether a copy that went from one image to the other gave up a block that no application wrote over."""
        if self.leads_to(digest_of(before), later := digest_of(after)):
            return False
        line, _ = self._places[later][-1]
        return bool(differences(before, after) - line.written)


class Custody:
    """What one node answers for. It must be able to export each image in `owed`, or one that followed from it.

    `files` are the images that it has written out. A copy that `may_be_replaced` has the operator's word for that.
    """

    def __init__(self, node):
        self._node, self._descent = node, node.world.descent
        self.files, self.owed = set(), []
        self.may_be_replaced = self.may_rewind = False
        self._images = None

    def check(self, images, kept):
        """`images` are what the copy offers now, and `kept` gives the digests of the other images that it has."""
        node, before, self._images = self._node, self._images, [bytes(image) for image in images]
        if node.has_rot or self.may_rewind:
            self.owed = []
        elif before and before != self._images and self._descent.is_loss(before, self._images):
            node.world.note("data given up", node.name)
            if not self.may_be_replaced:
                self.owed.append(digest_of(before))
            elif not node.has_had_disk_errors:
                self._demand([digest_of(before)], kept())
            self.may_be_replaced = False
        if self.owed:
            self._demand(self.owed, kept())

    def promoted(self, *, is_planned):
        """A failover ends a node's recovery points. What it set aside is checked as it is written out."""
        if is_planned and not self._node.has_rot:
            self._demand(self.owed, [])
        self.owed, self._images, self.may_be_replaced, self.may_rewind = [], None, False, False

    def _demand(self, digests, kept):
        for digest in digests:
            if not any(self._descent.leads_to(digest, other) for other in [*kept, *self.files]):
                raise Violation(
                    f"{self._node.name} has lost data that no application wrote over, and no operator gave up"
                )
