"""Letting a node in. A token holds the seed of a key that this node trusts for one purpose, once, for a while."""

import logging
import os
import threading
import time
from collections.abc import Callable

import msgspec

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.layout import Layout, read_json, write_json
from volrep.agent.base.names import MAX_NAME_LENGTH, check_name
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.records import MAX_NODES, Member, Members, replace
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import Address, parse_address
from volrep.agent.net.channel import UNKNOWN_TO_PEER, Channel, Closed
from volrep.agent.net.identity import Identity, id_of
from volrep.agent.net.tokens import SECRET_BYTES, Token

PURPOSE = "join"

_MAX_OUTSTANDING = 256
_PATIENCE_SECONDS = 10
_SPENT = "The token has expired or was used by another node. Get a new one with `volrep invite`."
_log = logging.getLogger(__name__)


class Application(msgspec.Struct):
    """A name that nobody chose may be changed, if another member has it."""

    member: Member
    name_was_chosen: bool
    uses_etcd: bool


class _Invitation(msgspec.Struct):
    certificate: bytes
    expires_at: float
    used_by: str | None = None


class Invitations:
    def __init__(self, layout: Layout, cluster: Cluster, changed: Callable[[], None]) -> None:
        self._path, self._cluster, self._changed = layout.root / "invitations.json", cluster, changed
        self._lock = threading.Lock()
        try:
            self._open = msgspec.convert((read_json(self._path) or {}).get("open", {}), dict[str, _Invitation])
        except (VolrepError, msgspec.ValidationError):
            self._open = {}

    def certificates(self) -> list[bytes]:
        return [invitation.certificate for invitation in self._open.values()]

    def invite(self, address: Address, seconds: float) -> Token:
        token = Token(address, self._cluster.me, os.urandom(SECRET_BYTES))
        guest, now = Identity(token.seed), time.time()
        with self._lock:
            still_open = [(key, found) for key, found in self._open.items() if found.expires_at > now]
            self._open = dict(still_open[1 - _MAX_OUTSTANDING :]) | {
                guest.id: _Invitation(guest.certificate, now + seconds)
            }
            self._save()
        self._changed()
        return token

    def admit(self, channel: Channel, body: msgspec.Raw) -> None:
        application = endpoint.decode(body, Application)
        node, cluster = id_of(application.member.certificate), self._cluster
        check_name(application.member.name, "node")
        parse_address(application.member.address)
        if application.uses_etcd != cluster.members.uses_etcd:
            advice = "with the same --etcd as its members" if cluster.members.uses_etcd else "without --etcd"
            raise BadValue(f"That cluster keeps its records elsewhere. Start this node {advice}.")
        with self._lock:
            invitation = self._open.get(channel.peer)
            if invitation is None or invitation.expires_at < time.time() or invitation.used_by not in (None, node):
                raise Refused(_SPENT)
            _with_member(cluster.members, node, application)  # a name that is taken must not spend the token
            invitation.used_by = node
            self._save()
        cluster.change_members(lambda members: _with_member(members, node, application))
        _log.info("node %s has joined", cluster.name_of(node))
        endpoint.accept(channel, cluster.members)

    def _save(self) -> None:
        write_json(self._path, {"open": msgspec.to_builtins(self._open)})


def apply_to_join(token: Token, application: Application) -> Members:
    context, deadline = Identity(token.seed).client_context(), time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            channel, members = endpoint.dial(context, token.address, token.inviter, PURPOSE, application, Members)
        except Closed as reason:
            if str(reason) == UNKNOWN_TO_PEER:
                raise Refused(_SPENT) from None
            if time.monotonic() > deadline:
                raise VolrepError(
                    f"Cannot reach the inviting node at {token.address}: {reason}. Check that it is running and that "
                    "its port is open; if that address is wrong, start it with --advertise and invite again."
                ) from None
            time.sleep(0.5)
        else:
            channel.close()
            return members


def _with_member(members: Members, node: str, application: Application) -> Members:
    member, others = application.member, {key: other for key, other in members.nodes.items() if key != node}
    if len(others) >= MAX_NODES:
        raise Refused(f"The cluster already has {MAX_NODES} nodes, which is the limit. Remove one first.")
    taken, name, number = {other.name for other in others.values()}, member.name, 1
    if name in taken and application.name_was_chosen:
        raise BadValue(
            f"The cluster already has a node named {name}. Choose another --name, "
            f"or if this node replaces it, run `volrep node remove {name}` on a member first."
        )
    while name in taken:
        number += 1
        name = f"{member.name[: MAX_NAME_LENGTH - 3]}-{number}"
    removed = [other for other in members.removed if other != node]
    return replace(members, nodes=members.nodes | {node: replace(member, name=name)}, removed=removed)
