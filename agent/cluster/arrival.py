"""What a start makes of the stored member list and a token.

| This node                      | The token                   | Outcome                                              |
|--------------------------------|-----------------------------|------------------------------------------------------|
| Has no cluster                 | None                        | Founds one                                           |
| Has a cluster                  | None, or one it has used    | Returns to it, and asks nobody                       |
| Is new, empty or known removed | New                         | Joins the token's cluster                            |
| Believes that it is a member   | New, for its own cluster    | Joins again if it was removed, and otherwise returns |
| Believes that it is a member   | New, for another cluster    | Is refused                                           |
"""

import hashlib
import logging
import os
from dataclasses import dataclass, field, replace

from volrep.agent.base.errors import Refused
from volrep.agent.cluster.joining import JOIN, REJOIN, Admission, Application, InviterUnreachable, apply_to_join
from volrep.agent.cluster.records import Member, Members
from volrep.agent.net.addresses import Address
from volrep.agent.net.identity import id_of
from volrep.agent.net.tokens import Token

_PATIENCE_SECONDS = 10
_MEMBER_PATIENCE_SECONDS = 2
"""Short, because the node's volumes are not served meanwhile."""
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Arrival:
    members: Members
    founds: bool = False
    joins: bool = False
    """The start must wait until the node has a vote."""
    added: bool = False
    """The inviter says that the node was not a member, so any metadata that it has stored is void."""
    name: str | None = None
    """The name that the cluster has for it, if that is to replace its own."""
    used_token: str | None = None
    """The digest of a token that has done its job."""
    leads: dict[str, Address] = field(default_factory=dict)
    """Where members may be, if not at their recorded addresses."""
    introduced: dict[str, Member] = field(default_factory=dict)
    """The inviter, if it joined after `members` was stored."""


def digest_of(token: Token) -> str:
    return hashlib.sha256(token.secret).hexdigest()[:16]


def founding(entry: Member, uses_etcd: bool) -> Arrival:
    return Arrival(Members(os.urandom(8).hex(), {id_of(entry.certificate): entry}, uses_etcd=uses_etcd), founds=True)


def returning(known: Members, token: Token | None) -> Arrival:
    """Even a spent token says where its inviter was, which may be later news than the member list has."""
    return Arrival(known, leads={token.inviter: token.address} if token and token.inviter in known.nodes else {})


def joining(token: Token, application: Application) -> Arrival:
    return _admitted(token, application, apply_to_join(token, application, JOIN, _PATIENCE_SECONDS))


def rejoining(known: Members, token: Token, application: Application) -> Arrival:
    """Only the inviter can tell whether this node was removed while it was away."""
    is_listed = token.inviter in known.nodes
    is_familiar = is_listed or token.inviter in known.removed
    application = Application(application.member, application.name_was_chosen, application.uses_etcd, known.cluster)
    patience_seconds = _MEMBER_PATIENCE_SECONDS if is_familiar else _PATIENCE_SECONDS
    try:
        admission = apply_to_join(token, application, JOIN if is_listed else REJOIN, patience_seconds)
    except (InviterUnreachable, Refused) as error:
        if not is_familiar:
            raise
        _log.warning("starting with the member list as it was, because the token was not accepted: %s", error)
        return returning(known, token)
    if admission.cluster != known.cluster:
        raise Refused(
            "This node already belongs to a cluster with other nodes or volumes, and the token is for another. "
            "Run `volrep invite` here and join the other node to this one, or use a fresh --dir."
        )
    arrival = _admitted(token, application, admission)
    if admission.added:
        return arrival
    # A member keeps its metadata, because the quorum may depend on its vote.
    introduced = {
        node: entry for node, entry in arrival.members.nodes.items() if node == token.inviter and not is_listed
    }
    return replace(arrival, members=known, joins=False, introduced=introduced)


def _admitted(token: Token, application: Application, admission: Admission) -> Arrival:
    """A name that the operator chose is free, or the inviter would have refused it."""
    members, me = admission.members(), id_of(application.member.certificate)
    return Arrival(
        members,
        joins=True,
        added=admission.added,
        name=None if application.name_was_chosen else members.nodes[me].name,
        used_token=digest_of(token),
        leads=admission.leads() | {token.inviter: token.address},
    )
