"""Looking at what a backup offers, and judging it by the oracle."""

from contextlib import contextmanager

from volrep.agent.replication.backup.moments import Moment, open_view, sizes_at
from volrep.agent.store.damage import DamagedBlocks
from volrep.agent.store.kept_points import LABEL
from volrep.agent.store.keyvalue import Damaged
from volrep.kernel_shim.patches import Extent, table_of

from simulation.replication.machine import Violation
from simulation.replication.oracle import differences, digest_of
from simulation.replication.storage import FakeDisks, File

LATEST = Moment()


def images_of(view):
    return [bytes(view.read(table_of([Extent(0, size, disk)] if size else []))) for disk, size in enumerate(view.sizes)]


class Copy:
    """One opening of a node's replica. Look only while it `is_at_hand`, as any reader needs its lock."""

    def __init__(self, node, replica):
        self.replica, self.held_views = replica, []
        self._node, self._world, self._digest = node, node.world, None
        node.machine.has_changed = True

    @property
    def is_at_hand(self):
        return not self.replica.lock.locked() and not self.replica.checked.table.lock.locked()

    @property
    def points(self):
        return self.replica.cow.points

    def view(self, moment):
        overlay = FakeDisks(self._node.machine, [File(bytes(size)) for size in sizes_at(self.replica, moment)])
        return open_view(self.replica, moment, overlay)

    def offered(self, moment=LATEST):
        """The images of a moment, or None if rot keeps them from being put together."""
        with self._looking():
            try:
                view = self.view(moment)
            except Damaged:
                if not self._node.has_rot:
                    raise
                return None
            try:
                return images_of(view)
            except DamagedBlocks as error:
                if not self._node.has_rot and not self._node.has_bad_blocks:
                    raise Violation(f"a false alarm on {self._node.name}: {error}") from None
                return None
            finally:
                view.close()

    def check(self):
        """Returns the digest of the image, if it is whole."""
        node, state = self._node, self.replica.state
        if self.replica.checked.damaged and not node.has_rot and not node.has_bad_blocks:
            raise Violation(f"{node.name} takes sound blocks for damaged")
        if not node.machine.has_changed:
            return self._digest
        if node.was_whole and not state.whole:
            raise Violation(f"{node.name} was seeded, and no longer offers an image")
        node.was_whole, node.machine.has_changed, self._digest = state.whole and not node.has_rot, False, None
        if state.whole and (images := self._latest_images()):
            self._digest, position = digest_of(images), None if state.suspect or state.inexact else state.position
            self._world.oracle.check_past(f"the image of {node.name}", self._digest, position)
            node.custody.check(images, self._kept_images)
        if node.set_aside:
            self._check_set_aside(*node.set_aside)
        return self._digest

    def lacks(self, moment):
        """Whether the copy is known not to have every write up to that moment."""
        digest = self.is_at_hand and not self._node.has_rot and self.check()
        return bool(digest and moment) and not self._world.oracle.includes(digest, moment)

    def check_point(self, point):
        if images := self.offered(Moment(point)):
            oracle, digest = self._world.oracle, digest_of(images)
            oracle.check_past(f"point {point.number} of {self._node.name}", digest)
            if any(digest not in oracle.marks[label] for label in point.labels if label != LABEL):
                raise Violation(f"a mark among {point.labels} is not the image that was marked")

    def hold_view(self, moment):
        if len(self.held_views) < 2 and self.offered(moment):
            with self._looking():
                view = self.view(moment)
                self.held_views.append((view, images_of(view)))
            self._world.note("view held")

    def check_held_views(self):
        with self._looking():
            for view, expected in self.held_views:
                try:
                    if images_of(view) != expected:
                        raise Violation(f"a view on {self._node.name} has changed")
                except DamagedBlocks as error:
                    if not self._node.has_rot and not self._node.has_bad_blocks:
                        raise Violation(f"a false alarm on {self._node.name}: {error}") from None
                except OSError:
                    if not self._node.has_had_disk_errors:
                        raise

    @contextmanager
    def _looking(self):
        """The node must not learn of damage from what the oracle reads."""
        checked = self.replica.checked
        known = checked.damaged
        with self._world.clock.paused():
            try:
                yield
            finally:
                checked.damaged = known

    def _kept_images(self):
        kept_points = self.replica.cow.kept_points
        moments = [Moment(point) for point in (kept_points.points if kept_points else ())]
        moments += [Moment(diverged=True)] * bool(self.replica.state.diverged)
        return [digest_of(images) for moment in moments if (images := self.offered(moment))]

    def _latest_images(self):
        """With nothing to lay over the files, a view would only be a slower way to read them."""
        replica = self.replica
        if replica.is_up_to_date() and not replica.cow.kept and not self._node.has_bad_blocks:
            return [file.data[:size] for file, size in zip(self._node.files, replica.state.sizes, strict=True)]
        return self.offered()

    def _check_set_aside(self, term, images):
        """What the next primary did not begin with is set aside, unless this copy has it still."""
        node, state = self._node, self.replica.state
        if state.diverged:
            if self.offered(Moment(diverged=True)) not in (images, None):
                raise Violation(f"what {node.name} set aside is not the image that it had as primary")
        elif node.has_rot:
            node.set_aside = None
        elif term.first_images and not (state.suspect or state.inexact):
            node.set_aside = None
            if differences(images, term.first_images) & differences(images, self.offered()):
                raise Violation(f"writes that {node.name} made as primary were dropped")
