"""Taking this node's place in a cluster: founding one, joining one or returning, and keeping its own entry true."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import msgspec

from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe
from volrep.agent.base.layout import Layout, damaged_file, read_json, write_json
from volrep.agent.cluster import arrival, clones, invitations, joining
from volrep.agent.cluster.cluster import Cluster, QuorumLost
from volrep.agent.cluster.entries import made_safe, safe_entry
from volrep.agent.cluster.options import Options, load_identity
from volrep.agent.cluster.records import MEMBERS_KEY, Member, Members, merge, replace
from volrep.agent.net import endpoint, mesh, netlink
from volrep.agent.net.addresses import Address, is_foreign, parse_address
from volrep.agent.net.places import VACANCY_SECONDS
from volrep.agent.net.tokens import Token
from volrep.agent.quorum.embedded import EmbeddedMetadata
from volrep.agent.quorum.interface import Denied, Metadata, NoQuorum
from volrep.agent.store import formats
from volrep.agent.store.keyvalue import Damaged, LmdbStore, delete_store

_METADATA_TOPIC = "metadata"
_JOIN_SECONDS = 30
_GUEST_PURPOSES = frozenset([joining.JOIN, joining.REJOIN])
_LOOPBACK = "127.0.0.1"
"""What `netlink.own_host` gives while the host has no other address."""
_log = logging.getLogger(__name__)


class _Transport:
    def __init__(self, over: mesh.Mesh) -> None:
        self._mesh, self.reachable = over, over.reachable

    def send(self, node: str, payload: bytes) -> None:
        self._mesh.tell(node, _METADATA_TOPIC, payload)


class Presence:
    """A start that cannot bind its port, or whose token is refused, stores nothing but the node's key."""

    def __init__(self, layout: Layout, options: Options, token: Token | None, name_was_chosen: bool) -> None:
        self._layout, self._options = layout, options
        self._members_path = layout.root / "members.json"
        listener = endpoint.listen(parse_address(options.listen), "--listen")
        if options.cluster and not layout.identity.exists():
            raise damaged_file(layout.identity)
        self._identity = load_identity(layout)
        self.endpoint = endpoint.Endpoint(self._identity, listener)
        self.network_changed = threading.Event()
        self._unsaved: set[Path] = set()
        self._saving, self._trusting = threading.Lock(), threading.Lock()
        self._towards: str | None = None
        """A peer's host. The route to it decides which of this host's addresses the node gives out."""
        self._arrival = self._arrive(token, name_was_chosen)
        members = self._arrival.members
        links = mesh.Mesh(self._identity, self.address)
        self.cluster = Cluster(self._identity.id, members, self._open_metadata(members, links), links)
        if self._arrival.founds:
            try:
                self.cluster.metadata.found({MEMBERS_KEY: formats.encode(members)})
            except NoQuorum as error:
                raise QuorumLost(f"Cannot found the cluster: {error}. {error.step}") from None
        self._clones = clones.CloneWatch(layout, self.cluster)
        self._moved_at: float | None = None
        self.invitations = invitations.Invitations(layout, self.cluster, self._trust)
        self.cluster.members_changed = self._members_changed
        links.topics[_METADATA_TOPIC] = self.cluster.metadata.deliver

    def start(self, handlers: Mapping[str, endpoint.Handler], changed: Callable[[], None]) -> None:
        """Returns once this node is a full member."""
        cluster = self.cluster
        self._clones.start(self.address(), changed)
        cluster.absorb()
        cluster.metadata.start(changed)
        for_guests = dict.fromkeys(_GUEST_PURPOSES, self.invitations.admit)
        self.endpoint.start({**handlers, **cluster.mesh.handlers, **for_guests}, cluster.mesh.admit)
        deadline = time.monotonic() + _JOIN_SECONDS
        while self._arrival.joins and not (cluster.metadata.is_voting() and cluster.try_refresh(1)):
            trouble, is_late = cluster.metadata.trouble(), time.monotonic() > deadline
            if trouble and (is_late or isinstance(trouble, Denied)):
                raise VolrepError(f"This node was admitted. {trouble.explain()} Then repeat the command.")
            if is_late:
                raise VolrepError(
                    f"This node was admitted but cannot reach a quorum of {cluster.names_of(cluster.members.nodes)}. "
                    "Check that their addresses can be reached from here, then repeat the command."
                )
            time.sleep(0.02)
        self._options.cluster = cluster.members.cluster
        self._options.tokens = [*self._options.tokens, *filter(None, [self._arrival.used_token])]
        self._remember_options()
        self.network_changed.set()

    def address(self) -> Address:
        options, listen = self._options, parse_address(self._options.listen)
        if options.advertise or not listen.is_wildcard():
            return parse_address(options.advertise) if options.advertise else listen
        options.own_host = options.own_host or netlink.own_host()
        # Checked here, because a node that has moved may get no quorum until it has told its peers where it is.
        if is_foreign(options.own_host) or (options.own_host == _LOOPBACK and self.network_changed.is_set()):
            with contextlib.suppress(OSError):
                self._find_own_host()
        return Address(options.own_host, listen.port)

    def keep_entry_true(self) -> None:
        """Raises `QuorumLost` if the entry needs a change that cannot be made yet."""
        options, me = self._options, self.cluster.me
        if self.network_changed.is_set() and options.own_host and not options.advertise:
            self.network_changed.clear()
            self._find_own_host()
        entry = safe_entry(self._entry())

        def change(members: Members) -> Members:
            return replace(members, nodes=members.nodes | {me: entry}) if me in members.nodes else members

        recorded = self.cluster.members.nodes.get(me, entry)
        if recorded.address == entry.address:
            self._moved_at = None
        if recorded != entry and (recorded.address == entry.address or self._may_record_move()):
            self.cluster.change_members(change, seconds=2)

    def save_what_is_unsaved(self) -> None:
        self._clones.save()
        if self._layout.node in self._unsaved:
            self._remember_options()
        if self._members_path in self._unsaved:
            self._remember_members()

    def _may_record_move(self) -> bool:
        """A clone can have a quorum without any peer, so it leaves them time to tell it what it is."""
        now = time.monotonic()
        self._moved_at = self._moved_at or now
        is_admitted = len(self.cluster.members.nodes) == 1 or bool(self.cluster.mesh.reachable())
        return is_admitted or now - self._moved_at > 2 * VACANCY_SECONDS

    def _entry(self) -> Member:
        options, certificate = self._options, self._identity.certificate
        return Member(options.name, str(self.address()), certificate, options.witness, options.site, options.capacity)

    def _find_own_host(self) -> None:
        """Keeps the address in use while the host has it, or has no other."""
        options = self._options
        if options.own_host and options.own_host != _LOOPBACK and netlink.has_address(options.own_host):
            return
        found = netlink.own_host(self._towards)
        if found not in (_LOOPBACK, options.own_host):
            options.own_host = found
            self._unsaved.add(self._layout.node)

    def _arrive(self, token: Token | None, name_was_chosen: bool) -> arrival.Arrival:
        options, me = self._options, self._identity.id
        known = self._stored_members() if options.cluster else None
        if known and (token is None or token.inviter == me or arrival.digest_of(token) in options.tokens):
            self._check_changes(known)
            self._towards = _another_host(known, me)
            return arrival.returning(known, token)
        if token is None:
            self._forget_cluster()
            return arrival.founding(self._entry(), bool(options.etcd))
        self._towards = token.address.host
        is_bound = known and me in known.nodes and (len(known.nodes) > 1 or self._holds_volumes())
        if not is_bound and parse_address(options.listen).is_wildcard() and not options.advertise:
            options.own_host = netlink.own_host(self._towards)
        application = joining.Application(self._entry(), name_was_chosen, bool(options.etcd))
        if known and is_bound:
            self._check_changes(known)
            arrived = arrival.rejoining(known, token, application)
        else:
            self._check_witness()
            arrived = arrival.joining(token, application)
        if arrived.added or (known and arrived.joins):
            self._forget_cluster()
            clones.forget(self._layout)
        options.name = arrived.name or options.name
        return arrived

    def _check_changes(self, members: Members) -> None:
        options, me = self._options, self._identity.id
        if members.uses_etcd != bool(options.etcd):
            raise BadValue("A cluster cannot move its records to or from etcd. Start this node as before.")
        if any(member.name == options.name for node, member in members.nodes.items() if node != me):
            raise BadValue(f"The cluster already has a node named {options.name}. Choose another --name.")
        self._check_witness()

    def _check_witness(self) -> None:
        if self._options.witness and self._holds_volumes():
            raise Refused("This node holds volumes, and a witness holds none. Move them off it first.")

    def _holds_volumes(self) -> bool:
        return any(self._layout.volumes.glob("*/volume.json"))

    def _stored_members(self) -> Members:
        """A copy apart from the metadata store, so that a node whose store is damaged can find the others."""
        try:
            return made_safe(msgspec.convert(read_json(self._members_path), Members))
        except msgspec.ValidationError:
            raise damaged_file(self._members_path) from None

    def _open_metadata(self, members: Members, links: mesh.Mesh) -> Metadata:
        path, reserve = self._layout.cluster, self._layout.reserve
        try:
            return self._metadata_in(LmdbStore(path, reserve), members, links)
        except Damaged as error:
            _log.error("%s; this node will learn the cluster's records again from the others", error)
            with contextlib.suppress(FileNotFoundError):
                path.replace(path.with_suffix(".damaged"))
            self._forget_cluster()
            return self._metadata_in(LmdbStore(path, reserve), members, links)

    def _metadata_in(self, store: LmdbStore, members: Members, links: mesh.Mesh) -> Metadata:
        options = self._options
        try:
            if not options.etcd:
                return EmbeddedMetadata(self._identity.id, store, _Transport(links), merge)
            from volrep.agent.quorum.etcd.metadata import EtcdMetadata, EtcdOptions

            prefix = f"/volrep/{members.cluster}/"
            files = options.etcd_ca, options.etcd_cert, options.etcd_key, options.etcd_login
            return EtcdMetadata(EtcdOptions(options.etcd, prefix, *files), store)
        except Damaged:
            store.close()
            raise

    def _forget_cluster(self) -> None:
        delete_store(self._layout.cluster)

    def _remember_options(self) -> None:
        with self._tolerating_a_full_disk(self._layout.node):
            self._options.save(self._layout)

    def _members_changed(self) -> None:
        """Runs before the mesh is given the new list, so the mesh drops the leads to removed nodes with it."""
        members, me = self.cluster.members, self.cluster.me
        peers = (members.nodes.keys() | self._introduced().keys()) - {me}
        self.cluster.mesh.leads = {node: address for node, address in self._arrival.leads.items() if node in peers}
        if members != self._arrival.members:
            self._towards = _another_host(members, me)
        self.invitations.note_members()
        self._trust()
        self._remember_members()

    def _introduced(self) -> dict[str, Member]:
        """An inviter that the stored list lacks counts as a member until a later list says that it was removed."""
        members, arrived = self.cluster.members, self._arrival
        removed = members.removed if members != arrived.members else []
        return {node: entry for node, entry in arrived.introduced.items() if node not in removed}

    def _remember_members(self) -> None:
        with self._tolerating_a_full_disk(self._members_path):
            write_json(self._members_path, msgspec.to_builtins(self.cluster.members))

    @contextlib.contextmanager
    def _tolerating_a_full_disk(self, path: Path) -> Iterator[None]:
        """An older copy of the file will do until there is room."""
        try:
            with self._saving:
                yield
        except OSError as error:
            if not path.exists():
                raise
            if not self._unsaved:
                _log.warning("the state directory cannot be written: %s", describe(error))
            self._unsaved.add(path)
        else:
            self._unsaved.discard(path)

    def _trust(self) -> None:
        with self._trusting:  # or a list read before a removal could be applied after it
            members = self._introduced() | self.cluster.members.nodes
            certificates = [member.certificate for member in members.values()]
            self.endpoint.trust(certificates, self.invitations.certificates(), _GUEST_PURPOSES)


def _another_host(members: Members, me: str) -> str | None:
    return next((parse_address(member.address).host for node, member in members.nodes.items() if node != me), None)
