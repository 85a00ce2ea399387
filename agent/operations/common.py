"""Finding the role that an operation needs, here or on another node."""

import time
from typing import Any

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.cluster.records import Descriptor
from volrep.agent.node.node import Node
from volrep.agent.rpc.server import Caller
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.volume import Volume

LONG_SECONDS = 7 * 86400.0

_OPENING_SECONDS = 15


def at_primary(node: Node, descriptor: Descriptor, method: str, **arguments: object) -> dict[str, Any]:
    """Has the primary run an operation. The call ends early if the connection does."""
    return node.cluster.ask(
        descriptor.primary, method, dict[str, Any], LONG_SECONDS, volume=descriptor.name, forwarded=True, **arguments
    )


def must_forward(node: Node, name: str, forwarded: bool) -> Descriptor | None:
    """The descriptor, if another node is its primary."""
    descriptor, _ = node.find(name)
    if descriptor.primary != node.cluster.me:
        node.cluster.try_refresh(1)
        descriptor, _ = node.find(name)
    if descriptor.primary == node.cluster.me:
        return None
    if forwarded:
        raise VolrepError(f"The primary of {name} has just changed. Try again.")
    return descriptor


def serving(node: Node, caller: Caller, name: str, seconds: float = _OPENING_SECONDS) -> tuple[Volume, Primary]:
    """Waits for a primary that is still opening."""
    deadline = time.monotonic() + seconds
    while True:
        descriptor, volume = node.find(name)
        if volume and volume.is_serving and isinstance(role := volume.role, Primary):
            return volume, role
        if descriptor.primary != node.cluster.me:
            raise VolrepError(f"The primary of {name} is now {node.cluster.name_of(descriptor.primary)}. Try again.")
        if volume is None:
            raise VolrepError(f"This node has lost its record of {name}. Run `volrep failover {name}` on a backup.")
        if volume.error or time.monotonic() > deadline:
            raise VolrepError(volume.error or f"{name} is waiting for {volume.waiting_for or 'its disks'}. Try again.")
        caller.progress(f"waiting for {volume.waiting_for or 'the disks to open'}")
        time.sleep(0.02)


def backing_up(node: Node, name: str, command: str) -> tuple[Volume, Backup]:
    descriptor, volume = node.find(name)
    cluster = node.cluster
    if volume is None or cluster.me not in descriptor.backups:
        role = "the primary" if descriptor.primary == cluster.me else "not a backup"
        where = f"Run it on {cluster.names_of(descriptor.backups)}." if descriptor.backups else "It has none yet."
        raise BadValue(f"`volrep {command}` runs on a backup, and this node is {role} of {descriptor.name}. {where}")
    if not isinstance(volume.role, Backup):
        volume.reconcile()
    if not isinstance(backup := volume.role, Backup):
        raise VolrepError(volume.error or f"{descriptor.name} is waiting for {volume.waiting_for}. Try again.")
    return volume, backup


def check_disk(descriptor: Descriptor, disk: int | None) -> int:
    count = len(descriptor.sizes)
    if disk is None and count > 1:
        raise BadValue(f"{descriptor.name} has {count} disks. Say which with --disk, from 0 to {count - 1}.")
    if not 0 <= (disk or 0) < count:
        raise BadValue(f"{descriptor.name} has no disk {disk}. Give --disk a number from 0 to {count - 1}.")
    return disk or 0


def spread(node: Node, name: str, nodes: list[str]) -> None:
    """Has the nodes that are up act on a change before the command returns."""
    node.cluster.ask_each(nodes, "refresh", bool, 3, volume=name)


def refresh(node: Node, _caller: Caller, volume: str) -> bool:
    node.cluster.try_refresh(1)
    if volume in node.cluster.volumes:
        node.find(volume)
    for held in node.volumes.values():
        if held.name == volume:
            held.notice()
            held.reconcile()
    return True


def descriptor_of(node: Node, _caller: Caller, volume: str) -> Descriptor:
    """As this node knows it, without asking anyone."""
    held = [found.descriptor for found in node.volumes.values() if found.name == volume and not found.is_removed]
    if not held and volume not in node.cluster.volumes:
        raise VolrepError(f"There is no volume {volume!r} here.")
    return held[0] if held else node.cluster.volumes[volume]
