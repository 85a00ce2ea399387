"""Whether volrep may compare a whole volume. Where it may not, a block that was never written must not be touched."""

from volrep.agent.replication.messages import Commit, Probe, ResyncPart
from volrep.agent.store.blocks import blocks_of

from simulation.replication.machine import Violation


class Thrift:
    """While it `is_owed`, nothing has happened that would excuse a comparison of the whole volume.
    While it `is_unbroken`, every backup has got every write as a group of one stream.
    `growing` are the nodes whose files may have grown without their state knowing it."""

    def __init__(self, world):
        self._world, self.growing = world, set()
        self.is_owed = self.is_unbroken = False

    def excuse(self):
        self.is_owed = False

    def interrupted(self, name):
        """Such files look like anyone else's work."""
        if name in self.growing:
            self.is_owed = False
            self._world.note("resize cut short", name)

    def primary_changes(self, before, fork):
        """A third copy is spared a whole comparison only as far as the retained groups reach."""
        plan = self._world.plan
        is_spared = plan.backups == 1 or (self.is_unbroken and plan.keeping.retained_bytes > 1 << 20)
        self.is_owed &= is_spared and fork.point is None and self._has_everyone_rejoined(before)
        self.is_unbroken = False

    def pulls(self):
        """A pull leaves nothing retained, and a primary that is up would take the holder past the fork."""
        world = self._world
        self.is_owed &= self.is_unbroken and world.plan.backups == 2 and not world.leader.is_up

    def sent(self, node, peer, message):
        """A resync from a superseded primary takes its successor, or a third copy, away from the fork."""
        if not isinstance(message, ResyncPart | Probe | Commit):
            return
        uplink = node.primary and node.primary.uplinks.get(peer)
        verification = uplink and uplink.sender and uplink.sender.verification
        if isinstance(message, Probe) and (not uplink or (verification and verification.awaits_answer())):
            return
        self.is_unbroken = False
        self.is_owed &= node is self._world.leader
        if self.is_owed and not isinstance(message, Commit):
            table = message.table if isinstance(message, Probe) else message.patch.checked_table(message.sizes)
            if 0 in blocks_of(table):
                raise Violation(f"a block that was never written is being compared with {peer} or sent")

    def _has_everyone_rejoined(self, descriptor):
        nodes = self._world.nodes
        keeper, copies = nodes[descriptor.primary].keeper, [nodes[name].copy for name in descriptor.backups]
        positions = [copy and copy.replica.state.position for copy in copies]
        return descriptor.generation == 1 or all(
            keeper and position and position.stream == keeper.capture.stream for position in positions
        )
