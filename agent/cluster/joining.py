"""The exchange in which a node presents a token, and the applicant's side of it."""

import time

import msgspec

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.cluster.entries import made_safe
from volrep.agent.cluster.records import Member, Members
from volrep.agent.net import endpoint
from volrep.agent.net.addresses import Address, parse_address
from volrep.agent.net.channel import UNKNOWN_TO_PEER, Closed
from volrep.agent.net.identity import Identity, id_of
from volrep.agent.net.tokens import Token

JOIN, REJOIN = "join", "rejoin"
"""Purposes of the same exchange. An inviter that would ignore `Application.cluster` does not offer `REJOIN`."""

SPENT = "The token has expired or was used already. Get a new one with `volrep invite`."

_RETRY_SECONDS = 0.5


class InviterUnreachable(VolrepError):
    pass


class Application(msgspec.Struct):
    """The inviter may change a name that is taken, unless the operator chose it.

    With `cluster` set, the inviter of any other cluster changes nothing and answers with an empty member list.
    """

    member: Member
    name_was_chosen: bool
    uses_etcd: bool
    cluster: str | None = None


class Admission(Members, frozen=True):
    """The member list, with two fields that an inviter may leave out.

    `added` says that this token put the applicant on the list. `addresses` are those at which the inviter reaches
    other members now, which the list lacks for as long as there is no quorum to record them.
    """

    added: bool = False
    addresses: dict[str, str] = msgspec.field(default_factory=dict)

    def members(self) -> Members:
        return made_safe(Members(self.cluster, self.nodes, self.removed, self.uses_etcd, self.forced_past))

    def leads(self) -> dict[str, Address]:
        return {node: parse_address(address) for node, address in self.addresses.items()}


def apply_to_join(token: Token, application: Application, purpose: str, patience_seconds: float) -> Admission:
    """Raises `InviterUnreachable`, or the error with which the inviter refused."""
    context, deadline = Identity(token.seed).client_context(), time.monotonic() + patience_seconds
    while True:
        try:
            channel, admission = endpoint.dial(context, token.address, token.inviter, purpose, application, Admission)
            break
        except Closed as reason:
            if str(reason) == UNKNOWN_TO_PEER:
                raise Refused(SPENT) from None
            if time.monotonic() > deadline:
                raise InviterUnreachable(
                    f"Cannot reach the inviting node at {token.address}: {reason}. Check that it is running and that "
                    "its port is open; if that address is wrong, start it with --advertise and invite again."
                ) from None
            time.sleep(_RETRY_SECONDS)
        except VolrepError as error:
            if str(error) != endpoint.not_offered(REJOIN):
                raise
            raise Refused(
                "This node already belongs to a cluster, and the inviting node's volrep is too old to say whether "
                "the token is for another. Upgrade it, or invite from a node that this one knows."
            ) from None
    channel.close()
    is_for_us = application.cluster in (None, admission.cluster)
    if is_for_us and id_of(application.member.certificate) not in admission.nodes:
        raise VolrepError("The inviting node answered with a member list that lacks this node. Invite from another.")
    return admission
