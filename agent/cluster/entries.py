"""What a member's entry may hold. Its fields reach terminals, placement and every node's TLS context."""

from volrep.agent.base.errors import BadValue
from volrep.agent.base.names import check_name
from volrep.agent.cluster.records import Member, Members, replace
from volrep.agent.net.addresses import DEFAULT_PORT, Address, parse_address
from volrep.agent.net.identity import id_of, public_key_in

MAX_CAPACITY = 1e18
"""Small enough that placement can add and multiply capacities without overflow."""

_NO_ADDRESS = str(Address("", DEFAULT_PORT))


def check_entry(member: Member) -> None:
    """Raises `BadValue`, without repeating the value, which may be of any length."""
    if public_key_in(member.certificate) is None:
        raise BadValue("This node's certificate is not one that volrep made. Join with a fresh --dir.")
    for option, is_valid in (
        ("name", _is_name(member.name)),
        ("advertise", _is_address(member.address)),
        ("site", _is_site(member.site)),
        ("capacity", is_capacity(member.capacity)),
    ):
        if not is_valid:
            raise BadValue(f"The cluster does not accept this node's --{option}. Give another.")


def made_safe(members: Members) -> Members:
    """The list with a harmless value in place of each invalid one, so that its node can be shown and removed.

    Certificates stay as they are, and `Endpoint.trust` leaves out the invalid ones.
    """
    return replace(members, nodes={node: safe_entry(member) for node, member in members.nodes.items()})


def safe_entry(member: Member) -> Member:
    return replace(
        member,
        name=member.name if _is_name(member.name) else f"invalid-{id_of(member.certificate)[:8]}",
        address=member.address if _is_address(member.address) else _NO_ADDRESS,
        site=member.site if _is_site(member.site) else "",
        capacity=member.capacity if is_capacity(member.capacity) else 0.0,
    )


def is_capacity(capacity: float) -> bool:
    return 0 <= capacity <= MAX_CAPACITY  # false for NaN too


def _is_name(text: str) -> bool:
    try:
        return check_name(text, "node") == text
    except BadValue:
        return False


def _is_site(text: str) -> bool:
    return not text or _is_name(text)


def _is_address(text: str) -> bool:
    try:
        address = parse_address(text)
    except BadValue:
        return False
    return str(address) == text and not address.is_wildcard()
