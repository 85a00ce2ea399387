"""Letting a node in. A token holds the seed of a guest key, with which one node can apply until the token expires.

An application does not prove that its sender holds the key of the certificate in it. So it can add an entry to the
member list but never change one: a member corrects its own entry, over connections that do prove its key.
"""

import contextlib
import errno
import logging
import os
import threading
import time
from collections.abc import Callable

import msgspec

from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe
from volrep.agent.base.layout import Layout, read_json, write_json
from volrep.agent.base.names import MAX_NAME_LENGTH
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.entries import check_entry
from volrep.agent.cluster.joining import SPENT, Admission, Application
from volrep.agent.cluster.records import MAX_NODES, Members, replace
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import Address
from volrep.agent.net.channel import Channel
from volrep.agent.net.identity import Identity, id_of, public_key_in
from volrep.agent.net.tokens import SECRET_BYTES, Token

_MAX_OUTSTANDING = 256
_REFRESH_SECONDS = 1.5
_log = logging.getLogger(__name__)


class _Invitation(msgspec.Struct, frozen=True):
    """The first applicant claims it as `used_by`, and may repeat its application, whose answer can be lost.

    `adds` says that the applicant was not a member then. Only while `pending` can the token put it on the member
    list. That ends once it has been seen there, and is saved before it is told so, which makes a removal final.
    """

    certificate: bytes
    expires_at: float
    used_by: str | None = None
    adds: bool = False
    pending: bool = False


class Invitations:
    """`_lock` is never held across a call to the cluster, which calls `note_members` under a lock of its own."""

    def __init__(self, layout: Layout, cluster: Cluster, changed: Callable[[], None]) -> None:
        self._path, self._cluster, self._changed = layout.root / "invitations.json", cluster, changed
        self._lock, self._reserve = threading.Lock(), layout.reserve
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
            unexpired = [(key, found) for key, found in self._open.items() if found.expires_at > now]
            newest = dict(unexpired[1 - _MAX_OUTSTANDING :])
            try:
                self._commit(newest | {guest.id: _Invitation(guest.certificate, now + seconds)})
            except OSError as error:
                raise VolrepError(
                    f"Cannot save the invitation ({describe(error)}). Free some space or repair the disk, then "
                    "invite again."
                ) from None
        self._changed()
        return token

    def note_members(self) -> None:
        """Spends the tokens of applicants that are on the member list, even if they never heard so."""
        with self._lock:
            nodes = self._cluster.members.nodes
            done = {key: found for key, found in self._open.items() if found.pending and found.used_by in nodes}
            if done:
                self._open = self._open | {key: replace(found, pending=False) for key, found in done.items()}
                with contextlib.suppress(OSError):  # `admit` saves again before it answers
                    self._commit(self._open)

    def admit(self, channel: Channel, body: msgspec.Raw) -> None:
        application, cluster, guest = endpoint.decode(body, Application), self._cluster, channel.peer
        node = id_of(application.member.certificate)
        self._usable(guest, node)
        if application.cluster not in (None, cluster.members.cluster):
            endpoint.accept(channel, Admission(cluster.members.cluster, {}))
            return
        self._check(node, application)
        try:
            added = self._enrol(guest, node, application)
        except OSError as error:
            _log.error("cannot admit node %s: %s", application.member.name, describe(error))
            # A member that is `Refused` starts all the same, as it needs nothing but the address in the token.
            raise (Refused if node in cluster.members.nodes else VolrepError)(_cannot_write(describe(error))) from None
        _log.info("node %s has %s", cluster.name_of(node), "joined" if added else "returned with a token")
        members, addresses = cluster.members, {key: str(at) for key, at in cluster.mesh.whereabouts().items()}
        admission = Admission(**msgspec.structs.asdict(members), added=added, addresses=addresses)
        endpoint.accept(channel, admission)

    def _check(self, node: str, application: Application) -> None:
        """Whatever is refused here leaves the token as it was."""
        cluster = self._cluster
        check_entry(application.member)
        if public_key_in(application.member.certificate) in map(public_key_in, self.certificates()):
            raise BadValue("A token's key cannot be a node's key. Join with a fresh --dir.")
        if application.uses_etcd != cluster.members.uses_etcd:
            advice = "with the same --etcd as its members" if cluster.members.uses_etcd else "without --etcd"
            raise BadValue(f"That cluster keeps its records elsewhere. Start this node {advice}.")
        # Members that have lost each other's addresses have no quorum until they have been answered.
        if node in cluster.members.nodes:
            cluster.try_refresh(_REFRESH_SECONDS)
        elif not self._reserve.has_room():  # a vote would spend the reserve, which is not there for new members
            raise VolrepError(_cannot_write(os.strerror(errno.ENOSPC)))
        elif cluster.me in cluster.members.nodes:
            cluster.change_members(lambda members: members)  # a read could be answered from a lease, with no quorum
        if cluster.me not in cluster.members.nodes:
            raise Refused("The inviting node was removed from the cluster. Get a token from a member.")
        _with_member(cluster.members, node, application)

    def _enrol(self, guest: str, node: str, application: Application) -> bool:
        """Returns whether this token added the node, now or in an earlier attempt."""

        def add(members: Members) -> Members:
            if node in members.nodes:
                return members
            if not self._usable(guest, node).pending:
                raise Refused(SPENT)
            return _with_member(members, node, application)

        with self._lock:
            invitation, is_new = self._usable(guest, node), node not in self._cluster.members.nodes
            if invitation.used_by is None:
                invitation = replace(invitation, used_by=node, adds=is_new, pending=is_new)
                self._commit(self._open | {guest: invitation})
        if is_new:
            self._cluster.change_members(add)
        if invitation.adds:
            with self._lock:
                self._commit(self._open | {guest: replace(invitation, pending=False)})
        return invitation.adds

    def _usable(self, guest: str, node: str) -> _Invitation:
        invitation = self._open.get(guest)
        if invitation is None or invitation.expires_at < time.time() or invitation.used_by not in (None, node):
            raise Refused(SPENT)
        return invitation

    def _commit(self, invitations: dict[str, _Invitation]) -> None:
        """Changes nothing if the disk fails. `_open` is replaced whole, so reading it takes no lock."""
        write_json(self._path, {"open": msgspec.to_builtins(invitations)})
        self._open = invitations


def _with_member(members: Members, node: str, application: Application) -> Members:
    member, others = application.member, [other for key, other in members.nodes.items() if key != node]
    if len(others) >= MAX_NODES and node not in members.nodes:
        raise Refused(f"The cluster already has {MAX_NODES} nodes, which is the limit. Remove one first.")
    if public_key_in(member.certificate) in (public_key_in(other.certificate) for other in others):
        raise BadValue("Another member has this node's key. Join with a fresh --dir.")
    taken, name, number = {other.name for other in others}, member.name, 1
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


def _cannot_write(cause: str) -> str:
    return (
        f"The inviting node cannot write its state directory ({cause}). Free some space there or repair its disk, "
        "then repeat the command with the same token."
    )
