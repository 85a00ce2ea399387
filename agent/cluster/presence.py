"""Taking this node's place in a cluster: founding one, joining one or returning, and keeping its own entry true."""

import contextlib
import hashlib
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import msgspec

from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe
from volrep.agent.base.layout import Layout, damaged_file, read_json, write_json
from volrep.agent.cluster import invitations
from volrep.agent.cluster.cluster import Cluster, QuorumLost
from volrep.agent.cluster.options import Options, load_identity
from volrep.agent.cluster.records import MEMBERS_KEY, Member, Members, merge, replace
from volrep.agent.net import endpoint, mesh, netlink
from volrep.agent.net.addresses import Address, parse_address
from volrep.agent.net.tokens import Token
from volrep.agent.quorum.embedded import EmbeddedMetadata
from volrep.agent.quorum.interface import Metadata, NoQuorum
from volrep.agent.store import formats
from volrep.agent.store.keyvalue import Damaged, LmdbStore

_METADATA_TOPIC = "metadata"
_JOIN_SECONDS = 30
_log = logging.getLogger(__name__)


class _Transport:
    def __init__(self, over: mesh.Mesh) -> None:
        self._mesh, self.reachable = over, over.reachable

    def send(self, node: str, payload: bytes) -> None:
        self._mesh.tell(node, _METADATA_TOPIC, payload)


class Presence:
    """Nothing is stored until the port is bound and, with a token, the inviter has agreed."""

    def __init__(self, layout: Layout, options: Options, token: Token | None, name_was_chosen: bool) -> None:
        self._layout, self._options = layout, options
        self._members_path = layout.root / "members.json"
        listener = endpoint.listen(parse_address(options.listen), "--listen")
        if options.cluster and not layout.identity.exists():
            raise damaged_file(layout.identity)
        self._identity = load_identity(layout)
        self.endpoint = endpoint.Endpoint(self._identity, listener)
        self.network_changed = threading.Event()
        self._joined_with: str | None = None
        self._unsaved: set[Path] = set()
        members, founding = self._find_members(token, name_was_chosen)
        links = mesh.Mesh(self._identity, self.address)
        self.cluster = Cluster(self._identity.id, members, self._open_metadata(members, links), links)
        if founding:
            try:
                self.cluster.metadata.found({MEMBERS_KEY: formats.encode(members)})
            except NoQuorum as error:
                raise QuorumLost(f"Cannot found the cluster: {error}. Check --etcd and its TLS options.") from None
        self.invitations = invitations.Invitations(layout, self.cluster, self._trust)
        self.cluster.members_changed = self._remember_members
        links.topics[_METADATA_TOPIC] = self.cluster.metadata.deliver

    def start(self, handlers: Mapping[str, endpoint.Handler], changed: Callable[[], None]) -> None:
        """Returns once this node is a full member."""
        cluster = self.cluster
        cluster.absorb()
        cluster.metadata.start(changed)
        self.endpoint.start({**handlers, mesh.PURPOSE: cluster.mesh.serve, invitations.PURPOSE: self.invitations.admit})
        deadline = time.monotonic() + _JOIN_SECONDS
        while self._joined_with and not (cluster.metadata.is_voting() and cluster.try_refresh(1)):
            if time.monotonic() > deadline:
                raise VolrepError(
                    f"This node was admitted but cannot reach a quorum of {cluster.names_of(cluster.members.nodes)}. "
                    "Check that their addresses can be reached from here, then repeat the command."
                )
            time.sleep(0.02)
        self._options.cluster = cluster.members.cluster
        self._options.tokens = [*self._options.tokens, *filter(None, [self._joined_with])]
        self._remember_options()
        self.network_changed.set()

    def address(self) -> Address:
        options, listen = self._options, parse_address(self._options.listen)
        if options.advertise or not listen.is_wildcard():
            return parse_address(options.advertise) if options.advertise else listen
        options.own_host = options.own_host or netlink.own_host()
        return Address(options.own_host, listen.port)

    def keep_entry_true(self) -> None:
        """Raises `QuorumLost` if the entry needs a change that cannot be made yet."""
        options, me = self._options, self.cluster.me
        if self.network_changed.is_set() and options.own_host and not options.advertise:
            self.network_changed.clear()
            if options.own_host == "127.0.0.1" or not netlink.has_address(options.own_host):
                others = [member.address for node, member in self.cluster.members.nodes.items() if node != me]
                options.own_host = netlink.own_host(parse_address(others[0]).host if others else None)
                self._remember_options()
        entry = self._entry()

        def change(members: Members) -> Members:
            return replace(members, nodes=members.nodes | {me: entry}) if me in members.nodes else members

        if self.cluster.members.nodes.get(me, entry) != entry:
            self.cluster.change_members(change, seconds=2)

    def save_what_is_unsaved(self) -> None:
        if self._layout.node in self._unsaved:
            self._remember_options()
        if self._members_path in self._unsaved:
            self._remember_members()

    def _entry(self) -> Member:
        options, certificate = self._options, self._identity.certificate
        return Member(options.name, str(self.address()), certificate, options.witness, options.site, options.capacity)

    def _find_members(self, token: Token | None, name_was_chosen: bool) -> tuple[Members, bool]:
        options, me = self._options, self._identity.id
        known = self._stored_members() if options.cluster else None
        digest = hashlib.sha256(token.secret).hexdigest()[:16] if token else ""
        if known and (
            token is None or digest in options.tokens or (token.inviter in known.nodes and me in known.nodes)
        ):
            self._check_changes(known)
            return known, False
        if token is None:
            self._forget_cluster()
            return Members(os.urandom(8).hex(), {me: self._entry()}, uses_etcd=bool(options.etcd)), True
        if known and me in known.nodes and (len(known.nodes) > 1 or any(self._layout.volumes.glob("*/volume.json"))):
            raise Refused(
                "This node already belongs to a cluster with other nodes or volumes, and the token is for another. "
                "Run `volrep invite` here and join the other node to this one, or use a fresh --dir."
            )
        if parse_address(options.listen).is_wildcard() and not options.advertise:
            options.own_host = netlink.own_host(towards=token.address.host)
        application = invitations.Application(self._entry(), name_was_chosen, bool(options.etcd))
        members = invitations.apply_to_join(token, application)
        if known:
            self._forget_cluster()
        options.name, self._joined_with = members.nodes[me].name, digest
        return members, False

    def _check_changes(self, members: Members) -> None:
        options, me = self._options, self._identity.id
        if members.uses_etcd != bool(options.etcd):
            raise BadValue("A cluster cannot move its records to or from etcd. Start this node as before.")
        if any(member.name == options.name for node, member in members.nodes.items() if node != me):
            raise BadValue(f"The cluster already has a node named {options.name}. Choose another --name.")
        if options.witness and any(self._layout.volumes.glob("*/volume.json")):
            raise Refused("This node holds volumes, and a witness holds none. Move them off it first.")

    def _stored_members(self) -> Members:
        """A copy apart from the metadata store, so that a node whose store is damaged can find the others."""
        try:
            return msgspec.convert(read_json(self._members_path), Members)
        except msgspec.ValidationError:
            raise damaged_file(self._members_path) from None

    def _open_metadata(self, members: Members, links: mesh.Mesh) -> Metadata:
        try:
            return self._metadata_in(LmdbStore(self._layout.cluster), members, links)
        except Damaged as error:
            _log.error("%s; this node will learn the cluster's records again from the others", error)
            self._layout.cluster.replace(self._layout.cluster.with_suffix(".damaged"))
            self._forget_cluster()
            return self._metadata_in(LmdbStore(self._layout.cluster), members, links)

    def _metadata_in(self, store: LmdbStore, members: Members, links: mesh.Mesh) -> Metadata:
        options = self._options
        try:
            if not options.etcd:
                return EmbeddedMetadata(self._identity.id, store, _Transport(links), merge)
            from volrep.agent.quorum.etcd.metadata import EtcdMetadata, EtcdOptions

            prefix = f"/volrep/{members.cluster}/"
            return EtcdMetadata(
                EtcdOptions(options.etcd, prefix, options.etcd_ca, options.etcd_cert, options.etcd_key), store
            )
        except Damaged:
            store.close()
            raise

    def _forget_cluster(self) -> None:
        for suffix in (".mdb", ".mdb-lock"):
            self._layout.cluster.with_suffix(suffix).unlink(missing_ok=True)

    def _remember_options(self) -> None:
        with self._tolerating_a_full_disk(self._layout.node):
            self._options.save(self._layout)

    def _remember_members(self) -> None:
        self._trust()
        with self._tolerating_a_full_disk(self._members_path):
            write_json(self._members_path, msgspec.to_builtins(self.cluster.members))

    @contextlib.contextmanager
    def _tolerating_a_full_disk(self, path: Path) -> Iterator[None]:
        """An older copy of the file will do until there is room."""
        try:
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
        certificates = [member.certificate for member in self.cluster.members.nodes.values()]
        self.endpoint.trust(certificates, self.invitations.certificates(), frozenset([invitations.PURPOSE]))
