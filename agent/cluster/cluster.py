"""This node's view of the cluster: who the members are, what the descriptors say, and changing either by quorum."""

import contextlib
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TypeVar

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.base.names import no_such
from volrep.agent.cluster.entries import made_safe
from volrep.agent.cluster.records import MEMBERS_KEY, VOLUME_PREFIX, Descriptor, Members, decode, replace
from volrep.agent.net.addresses import parse_address
from volrep.agent.net.mesh import Mesh
from volrep.agent.quorum.interface import Change, Metadata, NoQuorum, Voter
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import Peers, Unreachable
from volrep.agent.rpc.requests import Request
from volrep.agent.store import formats

QUORUM_SECONDS, _TRIAL_SECONDS = 7.0, 3.0
IN_DOUBT = "The quorum was lost in the middle of the change, which may take effect when it is back."

T = TypeVar("T")


class QuorumLost(Refused):
    """A change that `is_in_doubt` had been proposed already, and may still take effect."""

    missing: Collection[str] = ()
    is_in_doubt = False


class Ping(Request[bool], method="ping"):
    pass


class Cluster:
    """`members` and `volumes` are what was last heard, and are replaced rather than changed."""

    def __init__(self, me: str, members: Members, metadata: Metadata, mesh: Mesh) -> None:
        self.me, self.members, self.metadata, self.mesh = me, members, metadata, mesh
        self.peers = Peers(mesh)
        self.peers.table.add(Ping, lambda _call, _request: True)
        self.volumes: dict[str, Descriptor] = {}
        self.has_been_fresh = False
        self.members_changed: Callable[[], None] = lambda: None
        self._lock, self.forcing = threading.Lock(), threading.Lock()
        self._decoded: dict[str, tuple[bytes, Descriptor]] = {}
        self._applied: Members | None = None

    @property
    def is_clone(self) -> bool:
        """Another running node had this one's identity first. See `clones`."""
        return self.mesh.places.first is not None

    def absorb(self) -> None:
        """Takes in what the metadata store has learnt."""
        with self._lock:
            records = self.metadata.known()
            if MEMBERS_KEY in records:
                self.members = made_safe(decode(records[MEMBERS_KEY], Members))
            decoded = {}
            for key, stored in records.items():
                if key.startswith(VOLUME_PREFIX):
                    before = self._decoded.get(key)
                    decoded[key] = before if before and before[0] == stored else (stored, decode(stored, Descriptor))
            self._decoded, self.volumes = decoded, {found.name: found for _, found in decoded.values()}
            if self.members != self._applied:
                self._applied, nodes = self.members, self.members.nodes
                self.members_changed()
                others = {node: parse_address(member.address) for node, member in nodes.items() if node != self.me}
                self.mesh.set_peers(others)
                self.metadata.set_members({node: Voter(member.site) for node, member in nodes.items()})

    def refresh(self, seconds: float = QUORUM_SECONDS) -> None:
        with self._needing_quorum():
            self.metadata.read(seconds)
        self.has_been_fresh = True

    def try_refresh(self, seconds: float) -> bool:
        try:
            self.refresh(seconds)
        except QuorumLost:
            return False
        return True

    def change_members(self, change: Callable[[Members], Members], seconds: float = QUORUM_SECONDS) -> None:
        def apply(stored: bytes | None) -> bytes:
            return formats.encode(change(decode(stored, Members) if stored else self.members))

        self._swap(MEMBERS_KEY, apply, seconds)

    def check_writable(self) -> None:
        """etcd may answer reads and refuse writes, which a command must learn before it closes a volume."""
        if self.members.uses_etcd:
            self.change_members(lambda members: members, _TRIAL_SECONDS)

    def retire(self, nodes: Collection[str]) -> None:
        self._check_not_clone()
        with self._needing_quorum():
            self.metadata.retire(nodes, QUORUM_SECONDS)

    def force(self, without: Collection[str], seconds: float) -> None:
        self._check_not_clone()
        with self._needing_quorum():
            self.metadata.force(without, seconds)

    def fresh_descriptor(self, name: str, seconds: float) -> Descriptor | None:
        """While this node holds its leases, that costs no message."""
        try:
            stored = self.metadata.get(VOLUME_PREFIX + name, seconds)
        except NoQuorum:
            return None
        return decode(stored, Descriptor) if stored else None

    def swap_volume(
        self, name: str, change: Callable[[Descriptor | None], Descriptor | None], seconds: float = QUORUM_SECONDS
    ) -> Descriptor | None:
        """Every swap raises the revision, so an earlier one whose fate was unknown can no longer take effect."""

        def apply(stored: bytes | None) -> bytes | None:
            changed = change(decode(stored, Descriptor) if stored else None)
            return formats.encode(replace(changed, revision=changed.revision + 1)) if changed else None

        stored = self._swap(VOLUME_PREFIX + name, apply, seconds)
        return decode(stored, Descriptor) if stored else None

    def change_volume(
        self, known: Descriptor, change: Callable[[Descriptor], Descriptor], seconds: float = QUORUM_SECONDS
    ) -> Descriptor:
        def apply(found: Descriptor | None) -> Descriptor:
            if found is None or found.id != known.id:
                raise VolrepError(f"The volume {known.name} has just been removed. See `volrep status`.")
            return change(found)

        return self.swap_volume(known.name, apply, seconds) or known

    def descriptor(self, name: str, *, ask: bool = True) -> Descriptor:
        """As last heard, unless that knows no such volume."""
        name = name.strip()
        if ask and name not in self.volumes:
            self.try_refresh(1.5)
        if name not in self.volumes:
            raise no_such("volume", name, self.volumes, "Add one with `volrep add`.")
        return self.volumes[name]

    def name_of(self, node: str) -> str:
        member = self.members.nodes.get(node)
        return member.name if member else f"removed-{node[:8]}"

    def names_of(self, nodes: Iterable[str]) -> str:
        return ", ".join(sorted(map(self.name_of, nodes)))

    def node_named(self, name: str) -> str:
        by_name = {member.name: node for node, member in self.members.nodes.items()}
        if name.strip() not in by_name:
            raise no_such("node", name.strip(), by_name)
        return by_name[name.strip()]

    def is_online(self, node: str) -> bool:
        return node == self.me or node in self.mesh.reachable()

    def ask(self, node: str, request: Request[T], seconds: float, call: Call | None = None) -> T:
        """Calls any member, this node included. The progress and cancellation of `call` carry over."""
        if node == self.me:
            return self.peers.table.run(call or Call(), request)
        try:
            return self.peers.result(self.peers.send(node, request, call), seconds)
        except Unreachable as error:
            raise Unreachable(f"Node {self.name_of(node)} does not answer ({error}). See `volrep status`.") from None

    def ask_each(self, nodes: Iterable[str], request: Request[T], seconds: float) -> dict[str, T]:
        """All at once. Nodes that fail or do not answer are left out, and the others keep their order."""
        nodes, deadline, answers = list(dict.fromkeys(nodes)), time.monotonic() + seconds, {}
        sent = {node: self.peers.send(node, request) for node in nodes if node != self.me}
        for node in nodes:
            with contextlib.suppress(VolrepError, OSError):
                if node == self.me:
                    answers[node] = self.ask(node, request, seconds)
                else:
                    answers[node] = self.peers.result(sent[node], deadline - time.monotonic())
        return answers

    def _swap(self, key: str, change: Change, seconds: float) -> bytes | None:
        """Once this has given up, `change` is not applied again, so only what it has proposed can take effect."""
        self._check_not_clone()
        deciding, was_proposed, is_over = threading.Lock(), False, False

        def propose(stored: bytes | None) -> bytes | None:
            nonlocal was_proposed
            self._check_not_clone()
            changed = change(stored)
            with deciding:
                if is_over:
                    raise QuorumLost("The change was given up.")
                was_proposed |= changed != stored
            return changed

        try:
            with self._needing_quorum():
                return self.metadata.swap(key, propose, seconds)
        except QuorumLost as lost:
            with deciding:
                is_over, lost.is_in_doubt = True, was_proposed
            if lost.is_in_doubt:
                lost.args = (f"{lost} {IN_DOUBT}",)
            raise

    def _check_not_clone(self) -> None:
        """A clone reaches no peer, but it may reach etcd, or have the only vote."""
        if self.is_clone:
            raise QuorumLost("This node is a clone of another, so it can change nothing. See `volrep status`.")

    @contextlib.contextmanager
    def _needing_quorum(self) -> Iterator[None]:
        try:
            yield
        except NoQuorum as error:
            if error.missing:
                cause, step = f"no answer from {self.names_of(error.missing)}", "Bring those nodes back"
                step += ", or if they are gone for good, use `volrep node remove --force`."
            else:
                cause, step = error.detail or "too few voters agree", error.step or "Try again in a moment."
                if not self.members.uses_etcd:
                    step += " If a node has lost its state, `volrep node remove --force` rebuilds the quorum."
            lost = QuorumLost(f"There is no quorum: {cause}. {step}")
            lost.missing = error.missing
            raise lost from None
        finally:
            self.absorb()
