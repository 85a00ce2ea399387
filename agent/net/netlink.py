"""What the kernel knows of this host's network: its address, changes to links and routes, service addresses.

pyroute2 takes long to import, so it is loaded on first use, and never on the way to a start that does not need it.
"""

import contextlib
import errno
import ipaddress
import logging
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from volrep.agent.base.errors import VolrepError

Interface = ipaddress.IPv4Interface | ipaddress.IPv6Interface

_SCOPE_UNIVERSE, _IFA_F_SECONDARY, _IFA_F_NODAD = 0, 0x01, 0x02
_LINKS_ADDRESSES_ROUTES = 0x1 | 0x10 | 0x40 | 0x100 | 0x400
_ETH_P_ARP, _RTM_NEWADDR = 0x0806, 20
_service_addresses: set[bytes] = set()
_log = logging.getLogger(__name__)


def own_host(towards: str | None = None) -> str:
    """The source address of the route to a host, or of the default route, or else any address that others can reach."""
    with _netlink() as route:
        found = _resolve(towards) if towards else []
        gateways = [default.get_attr("RTA_GATEWAY") for default in route.get_default_routes()]
        for destination in filter(None, [*found, *gateways]):
            with contextlib.suppress(_errors()):
                source = route.route("get", dst=destination)[0].get_attr("RTA_PREFSRC")
                if source and not ipaddress.ip_address(source).is_link_local:
                    return str(source)
        for address in sorted(route.get_addr(), key=lambda a: (a["family"], a["flags"] & _IFA_F_SECONDARY)):
            if address["scope"] == _SCOPE_UNIVERSE:
                return str(address.get_attr("IFA_LOCAL") or address.get_attr("IFA_ADDRESS"))
    return "127.0.0.1"


def has_address(host: str) -> bool:
    with _netlink() as route:
        return any(host in (a.get_attr("IFA_LOCAL"), a.get_attr("IFA_ADDRESS")) for a in route.get_addr())


def watch(changed: Callable[[], None]) -> None:
    """Calls `changed` whenever a link, an address or a route does, except for the renewal of a service address."""

    def listen() -> None:
        with events:
            while True:
                with contextlib.suppress(OSError):  # ENOBUFS: events were lost, which is news too
                    if _is_renewal(events.recv(65536)):
                        continue
                time.sleep(0.05)
                with contextlib.suppress(OSError):
                    while events.recv(65536, socket.MSG_DONTWAIT):
                        continue
                changed()

    try:
        events = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        events.bind((0, _LINKS_ADDRESSES_ROUTES))
    except OSError as error:
        _log.warning("network changes cannot be watched (%s), so reconnecting may take a few seconds", error)
        return
    threading.Thread(target=listen, name="netlink", daemon=True).start()


def hold_address(address: Interface, device: str, lifetime_seconds: int) -> None:
    """Adds the address, or renews it. The kernel removes it when its lifetime ends, whatever has become of us."""
    _service_addresses.add(address.packed)
    flags = _IFA_F_NODAD if address.version == 6 else 0
    _change_address("replace", address, device, 0, flags=flags, valid=lifetime_seconds, preferred=lifetime_seconds)


def announce_address(address: Interface, device: str) -> None:
    """Tells the neighbours, whose caches still point to its last holder."""
    with _netlink() as route:
        (link,) = route.get_links(socket.if_nametoindex(device))
    hardware = bytes.fromhex((link.get_attr("IFLA_ADDRESS") or "").replace(":", ""))
    if len(hardware) == 6:
        try:
            (_announce_ipv4 if address.version == 4 else _announce_ipv6)(address.packed, device, hardware)
        except OSError as error:
            _log.warning("%s could not be announced on %s: %s", address.ip, device, error)


def release_address(address: Interface, device: str) -> None:
    _service_addresses.discard(address.packed)
    _change_address("del", address, device, errno.EADDRNOTAVAIL)


def _is_renewal(event: bytes) -> bool:
    """After the two headers, of 16 and 8 bytes, the first attribute of such an event is the address."""
    if len(event) < 28 or struct.unpack_from("=H", event, 4)[0] != _RTM_NEWADDR:
        return False
    return event[28 : 24 + struct.unpack_from("=H", event, 24)[0]] in _service_addresses


def _change_address(action: str, address: Interface, device: str, harmless: int, **options: int) -> None:
    try:
        index = socket.if_nametoindex(device)
    except OSError:
        if action == "del":
            return
        raise VolrepError(f"there is no network interface {device}") from None
    with _netlink() as route:
        try:
            route.addr(action, index=index, address=str(address.ip), prefixlen=address.network.prefixlen, **options)
        except _errors() as error:
            if getattr(error, "code", None) != harmless:
                raise VolrepError(f"{address} on {device}: {error}") from None


def _announce_ipv4(address: bytes, device: str, hardware: bytes) -> None:
    request = struct.pack("!HHBBH6s4s6s4s", 1, 0x0800, 6, 4, 1, hardware, address, bytes(6), address)
    with socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM) as sender:
        sender.sendto(request, (device, _ETH_P_ARP, 0, 0, b"\xff" * 6))


def _announce_ipv6(address: bytes, device: str, hardware: bytes) -> None:
    override, target_link_address = 0x20000000, 2
    advertisement = struct.pack("!BBHI16sBB6s", 136, 0, 0, override, address, target_link_address, 1, hardware)
    with socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as sender:
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
        sender.sendto(advertisement, ("ff02::1", 0, 0, socket.if_nametoindex(device)))


def _resolve(host: str) -> list[str]:
    try:
        return [str(found[4][0]) for found in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]
    except OSError:
        return []


def _errors() -> type[Exception]:
    from pyroute2.netlink.exceptions import NetlinkError

    return NetlinkError  # type: ignore[no-any-return]


@contextlib.contextmanager
def _netlink() -> Iterator[Any]:
    """Its sockets belong to one thread, so each use gets its own."""
    from pyroute2 import IPRoute

    with IPRoute() as route:
        yield route
