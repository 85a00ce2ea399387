"""The records that the nodes agree on: one list of members, and a descriptor for each volume."""

import functools
from typing import TypeVar

import msgspec

from volrep.agent.base.settings import Rules, Settings, read_settings
from volrep.agent.cluster.positions import Fork
from volrep.agent.store import formats

MEMBERS_KEY, VOLUME_PREFIX = "members", "volume/"
MAX_NODES, MAX_VOLUMES = 32, 256

T = TypeVar("T")


class Member(msgspec.Struct, frozen=True):
    name: str
    address: str
    certificate: bytes
    witness: bool = False
    site: str = ""
    capacity: float = 1.0


class Members(msgspec.Struct, frozen=True):
    """`nodes` are keyed by id, in the order in which they joined."""

    cluster: str
    nodes: dict[str, Member]
    removed: list[str] = []
    uses_etcd: bool = False

    def storage_nodes(self) -> list[str]:
        return [node for node, member in self.nodes.items() if not member.witness]


class Descriptor(msgspec.Struct, frozen=True):
    """`current` are the backups that the primary waits for: with `mode=sync` they hold every flushed write, and with
    `failover=auto` its lease is theirs to give. Only a primary adds to them. `fork` began this generation.
    A volume that `wants_backup` takes the first storage node to join.

    A switchover lists the old primary, which has every write, in `current` and in `handed_over_by`. The new primary
    clears `handed_over_by` before it serves. Until then, the old one may take the volume back.
    """

    id: str
    name: str
    sizes: list[int]
    primary: str
    backups: list[str]
    generation: int = 1
    revision: int = 0
    stored_settings: dict[str, str] = {}
    current: list[str] = []
    fork: Fork | None = None
    wants_backup: bool = False
    handed_over_by: str | None = None

    @property
    def settings(self) -> Settings:
        return _settings_of(tuple(self.stored_settings.items()))

    @property
    def rules(self) -> Rules:
        return Rules(self.settings.mode == "sync", self.settings.failover == "auto")

    @property
    def primary_term(self) -> str:
        """Two sides of a forced split can reach the same generation, but not with the same primary."""
        return f"{self.generation}/{self.primary}"

    @property
    def holders(self) -> list[str]:
        return [self.primary, *self.backups]

    def succeeded_by(self, node: str, fork: Fork | None) -> "Descriptor":
        backups = [holder for holder in self.holders if holder != node]
        changed = replace(self, primary=node, backups=backups, generation=self.generation + 1, fork=fork)
        return replace(changed, current=[], handed_over_by=None)

    def caught_up_with(self, acted_on: "Descriptor") -> "Descriptor":
        """Puts back a change of primary that the metadata store has lost, as after a voter was restored from a copy."""
        if self.generation >= acted_on.generation or acted_on.primary not in self.holders:
            return self
        return replace(self.succeeded_by(acted_on.primary, acted_on.fork), generation=acted_on.generation)


replace = msgspec.structs.replace


def decode(stored: bytes, kind: type[T]) -> T:
    return formats.decode(stored, kind, "a record of the cluster")


def merge(key: str, winning: bytes, losing: bytes) -> bytes:
    """Joins what the two sides of a forced split made of one record."""
    if key == MEMBERS_KEY:
        winner, loser = decode(winning, Members), decode(losing, Members)
        names = {member.name for member in winner.nodes.values()}
        known = {*winner.nodes, *winner.removed}
        joined = {
            node: member for node, member in loser.nodes.items() if node not in known and member.name not in names
        }
        return formats.encode(replace(winner, nodes=winner.nodes | joined))
    ours, theirs = decode(winning, Descriptor), decode(losing, Descriptor)
    if ours.id != theirs.id or ours.generation > theirs.generation:
        return winning
    revision = max(ours.revision, theirs.revision) + 1
    if ours.primary_term == theirs.primary_term:
        # Either side's primary may have stopped waiting for a backup.
        current = [node for node in ours.current if node in theirs.current]
        merged = replace(ours, current=current, handed_over_by=theirs.handed_over_by and ours.handed_over_by)
        return winning if ours == theirs else formats.encode(replace(merged, revision=revision))
    if ours.generation < theirs.generation and not (ours.fork and ours.fork.forced):
        return losing
    merged = replace(ours, generation=theirs.generation + 1, fork=None, current=[], handed_over_by=None)
    return formats.encode(replace(merged, revision=revision))


@functools.lru_cache(maxsize=MAX_VOLUMES)
def _settings_of(stored: tuple[tuple[str, str], ...]) -> Settings:
    return read_settings(dict(stored))
