"""The records that the nodes agree on: one list of members, and a descriptor for each volume."""

import functools
import secrets
from collections.abc import Collection
from typing import TypeVar

import msgspec

from volrep.agent.base.settings import Rules, Settings, read_settings
from volrep.agent.cluster.positions import Fork, Position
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
    """`nodes` are keyed by id, in the order in which they joined.

    `forced_past` has the revision of each volume whose primary the last forced quorums left out. That primary may have
    struck a backup off with the other side.
    """

    cluster: str
    nodes: dict[str, Member]
    removed: list[str] = []
    uses_etcd: bool = False
    forced_past: dict[str, int] = {}

    def storage_nodes(self) -> list[str]:
        return [node for node, member in self.nodes.items() if not member.witness]


class Descriptor(msgspec.Struct, frozen=True):
    """`current` are the backups that the primary waits for: with `mode=sync` they hold every flushed write, and with
    `failover=auto` its lease is theirs to give. Only a primary adds to them. `fork` began this generation.
    A volume that `wants_backup` takes the first storage node to join.

    A switchover lists the old primary, which has every write, in `current` and in `handed_over_by`. The new primary
    clears `handed_over_by` before it serves. Until then, the old one may take the volume back.

    `heads` has the number of each head's attachment, and the first holds the service address. A session lasts only as
    long as its number. With none, the primary is the head. `moving_to` is a head for as long as a migration runs.
    `contested_in` is the revision in which a head was struck off that may still hold the address, or 0. Until the
    primary has cleared it, no node takes the address. `left_at` is the offset up to which a head that has left in this
    generation had seen the stream, which those that stayed may not have yet.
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
    heads: dict[str, int] = {}
    moving_to: str | None = None
    contested_in: int = 0
    left_at: int = 0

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

    @property
    def head_nodes(self) -> list[str]:
        return list(self.heads) or [self.primary]

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys([*self.holders, *self.heads]))

    @property
    def is_direct(self) -> bool:
        """Whether the primary is its own only head, so that nothing is forwarded."""
        return self.head_nodes == [self.primary]

    @property
    def writes_through(self) -> bool:
        """Whether a head gets no answer that reflects a write before every current backup holds that."""
        return self.settings.writers == "many" and self.rules == Rules(sync=True, lease=True)

    def with_head(self, node: str, *, alone: bool = False) -> "Descriptor":
        heads = {} if alone else self.heads or {self.primary: _new_attachment()}
        return replace(self, heads=heads | {node: heads.get(node) or _new_attachment()})

    def without_heads(self, nodes: Collection[str]) -> "Descriptor":
        heads = {node: attachment for node, attachment in self.heads.items() if node not in nodes}
        return replace(self, heads=heads, moving_to=self.moving_to if heads == self.heads else None)

    def by_force_from(self, before: "Descriptor") -> "Descriptor":
        """For a change of the heads to which those that are struck off have not agreed."""
        has_moved = before.head_nodes[0] not in self.head_nodes
        is_contested = has_moved and self.settings.address is not None and self.settings.failover == "auto"
        return replace(self, contested_in=before.revision + 1) if is_contested else self

    def succeeded_by(self, node: str, fork: Fork | None) -> "Descriptor":
        """A primary that is its own only head takes that along. Other heads stay where they are."""
        backups = [holder for holder in self.holders if holder != node]
        changed = replace(self, primary=node, backups=backups, generation=self.generation + 1, fork=fork)
        if self.is_direct and not self.handed_over_by:
            changed = replace(changed, heads={})
        elif not self._keeps_every_write(node, fork):
            changed = changed.after_lost_writes(fork.status.position if fork and fork.status else None)
        return replace(changed, current=[], handed_over_by=None, left_at=0)

    def after_lost_writes(self, kept: Position | None = None) -> "Descriptor":
        """A head knows how far it has seen the stream, but not what another has told its applications. So all lose
        their sessions if there are several, or if one that has left had seen more than is `kept`."""
        if len(self.heads) < 2 and self.left_at <= (kept.offset if kept else 0):
            return self
        return replace(self, heads={node: attachment + 1 for node, attachment in self.heads.items()})

    def _keeps_every_write(self, node: str, fork: Fork | None) -> bool:
        if fork is None or fork.point is not None:
            return False
        is_current = self.writes_through and node in self.current and not fork.forced
        return fork.planned or node == self.handed_over_by or is_current

    def caught_up_with(self, acted_on: "Descriptor") -> "Descriptor":
        """Puts back a change of primary that the metadata store has lost, as after a voter was restored from a copy."""
        if self.generation >= acted_on.generation or acted_on.primary not in self.holders:
            return self
        changed = self.succeeded_by(acted_on.primary, acted_on.fork)
        return replace(changed, generation=acted_on.generation, heads=acted_on.heads, moving_to=acted_on.moving_to)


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
    return formats.encode(replace(merged.after_lost_writes(), revision=revision))


def _new_attachment() -> int:
    """Not a revision, which a forced quorum can use again."""
    return secrets.randbits(52) + 1


@functools.lru_cache(maxsize=MAX_VOLUMES)
def _settings_of(stored: tuple[tuple[str, str], ...]) -> Settings:
    return read_settings(dict(stored))
