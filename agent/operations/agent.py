"""What every operation works on."""

import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.layout import Layout
from volrep.agent.base.watchdog import Watchdog
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.options import Options
from volrep.agent.cluster.presence import Presence
from volrep.agent.cluster.records import Descriptor
from volrep.agent.keeper.wire import KeeperClient
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import Unreachable
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import Volumes

R = TypeVar("R")

LONG_SECONDS = 7 * 86400.0

_SPREAD_SECONDS = 3.0


class Refresh(Request[bool], method="refresh"):
    """Has a node read the cluster's records, and act on those of this volume."""

    volume: str


@dataclass
class Agent:
    """`troubles` are with the node itself, by the kind of warning that each gives."""

    layout: Layout
    options: Options
    presence: Presence
    cluster: Cluster
    volumes: Volumes
    stopping: threading.Event
    keeper: KeeperClient
    troubles: dict[str, str] = field(default_factory=dict)
    watchdog: Watchdog = field(default_factory=Watchdog)
    adding: threading.Lock = field(default_factory=lambda: threading.Lock())

    def note_trouble(self, kind: str, trouble: str | None) -> None:
        """None ends it. Several threads do this without a lock, each for kinds of its own, so readers take a copy."""
        if trouble is None:
            self.troubles.pop(kind, None)
        else:
            self.troubles[kind] = trouble

    def primary_elsewhere(self, name: str, forwarded: bool) -> Descriptor | None:
        """The descriptor, if another node is the primary. A command is forwarded only once."""
        descriptor, _ = self.volumes.find(name)
        if descriptor.primary != self.cluster.me:
            self.cluster.try_refresh(1)
            descriptor, _ = self.volumes.find(name)
        if descriptor.primary == self.cluster.me:
            return None
        if forwarded:
            raise VolrepError(f"The primary of {name} has just changed. Try again.")
        return descriptor

    def forward(self, call: Call, descriptor: Descriptor, request: Request[R]) -> R:
        try:
            return self.cluster.ask(descriptor.primary, request, LONG_SECONDS, call)
        except Unreachable as error:
            raise Unreachable(f"{error} If the command was past stopping there, it finishes.") from None

    def spread(self, name: str, nodes: Iterable[str]) -> None:
        """Has the nodes that are up act on a change before the command returns."""
        self.cluster.ask_each(nodes, Refresh(name), _SPREAD_SECONDS)


def refresh(agent: Agent, _call: Call, request: Refresh) -> bool:
    agent.cluster.try_refresh(1)
    if request.volume in agent.cluster.volumes:
        agent.volumes.find(request.volume)
    for volume in agent.volumes.named(request.volume):
        volume.catch_up(_SPREAD_SECONDS)
    return True


def check_disk(descriptor: Descriptor, disk: int | None) -> int:
    return check_disk_among(descriptor.name, len(descriptor.sizes), disk)


def check_disk_among(name: str, count: int, disk: int | None) -> int:
    if disk is None and count > 1:
        raise BadValue(f"{name} has {count} disks. Say which with --disk, from 0 to {count - 1}.")
    if not 0 <= (disk or 0) < count:
        raise BadValue(f"{name} has no disk {disk}. Give --disk a number from 0 to {count - 1}.")
    return disk or 0
