"""A copy of a node's machine, at an address of its own."""

import copy

from simulation.replication.node import Node
from simulation.replication.oracle import Oracle
from simulation.replication.terms import Terms
from simulation.replication.thrift import Thrift


def clone_of(node):
    """It has what the node's disks hold now, and is not started.

    The world's oracle never hears of its writes, so a copy that takes any is no moment of the primary's past.
    """
    world, unseen = node.world, copy.copy(node.world)
    unseen.oracle = Oracle()
    unseen.terms, unseen.thrift = Terms(unseen.oracle, world.descriptor), Thrift(unseen)
    clone = Node(unseen, node.name, [file.clone() for file in node.files], dict(node.metadata))
    clone.host, clone.record, clone.intent = f"{node.name}-clone", node.record, copy.copy(node.intent)
    clone.folder.stores = {name: dict(records) for name, records in node.folder.stores.items()}
    clone.machine.wall_offset_ns, clone.quiet_after_ns = node.machine.wall_offset_ns, node.quiet_after_ns
    world.clones[clone.host] = clone
    return clone
