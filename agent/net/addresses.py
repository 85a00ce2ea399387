"""HOST:PORT, as people type it."""

import errno
import ipaddress
import re
import socket
from typing import NamedTuple

from volrep.agent.base.errors import BadValue

DEFAULT_PORT = 7440


class Address(NamedTuple):
    """An empty host is every address of this machine."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def is_wildcard(self) -> bool:
        return self.host in ("", "0.0.0.0", "::")


def parse_address(text: str, default_port: int = DEFAULT_PORT) -> Address:
    typed = text.strip()
    if bracketed := re.fullmatch(r"\[([^\]]+)\](?::(.*))?", typed):
        host, port = bracketed[1], bracketed[2]
    elif typed.count(":") > 1:
        host, port = typed, None
    elif typed.isdecimal():
        host, port = "", typed
    else:
        host, colon, rest = typed.partition(":")
        port = rest if colon else None
    host = "" if host == "*" else host
    port_is_valid = port is None or (re.fullmatch(r"[0-9]{1,10}", port) and 0 < int(port) < 65536)
    if not typed or not port_is_valid or not _is_host(host):
        raise BadValue(f"{text!r} is not an address. Write HOST:PORT, as in 192.0.2.1:7440 or [2001:db8::1]:7440.")
    return Address(host, default_port if port is None else int(port))


def is_foreign(host: str) -> bool:
    """Whether the kernel refuses to bind to this IP address. Far cheaper than asking netlink, which is the judge."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM) as probe:
            probe.bind((host, 0))
    except OSError as error:
        return error.errno == errno.EADDRNOTAVAIL
    return False


def _is_host(host: str) -> bool:
    if ":" not in host:
        labels = host.removesuffix(".").split(".") if host else []
        return len(host) < 254 and all(re.fullmatch(r"[A-Za-z0-9_-]{1,63}", label) for label in labels)
    try:
        interface = ipaddress.IPv6Address(host).scope_id
    except ValueError:
        return False
    return interface is None or bool(re.fullmatch(r"[A-Za-z0-9_.-]{1,15}", interface))
