"""What a node remembers from one start to the next."""

import os
import re
import socket
from typing import Any

import msgspec

from volrep.agent.base.errors import BadValue
from volrep.agent.base.layout import Layout, damaged_file, read_json, write_json
from volrep.agent.base.names import check_name, plain_name
from volrep.agent.base.units import parse_duration, parse_size
from volrep.agent.cluster.entries import is_capacity
from volrep.agent.net.addresses import DEFAULT_PORT, parse_address
from volrep.agent.net.identity import SEED_BYTES, Identity
from volrep.agent.quorum.etcd.login import read_credentials

METRICS_PORT = 7441

_FORGET = ("", "none", "off", "auto")


class Options(msgspec.Struct):
    """The options of `volrep start`, and three things that the node has learnt.

    `own_host` is the address that it found for itself, which it uses unless --listen or --advertise names one.
    `cluster` is set once it is a member. `tokens` are digests of the tokens that it has used, so that a start with
    one of them asks nobody.
    """

    name: str = ""
    listen: str = f":{DEFAULT_PORT}"
    advertise: str | None = None
    witness: bool = False
    site: str = ""
    capacity: float = 1.0
    metrics: str | None = None
    etcd: list[str] = []
    etcd_ca: str | None = None
    etcd_cert: str | None = None
    etcd_key: str | None = None
    own_host: str | None = None
    cluster: str | None = None
    tokens: list[str] = []
    etcd_login: str | None = None
    keep_history: float | None = None

    def save(self, layout: Layout) -> None:
        write_json(layout.node, msgspec.to_builtins(self))


def load_options(layout: Layout, given: dict[str, Any]) -> Options:
    """The remembered options, changed by those given as the operator typed them."""
    try:
        options = msgspec.convert(read_json(layout.node) or {}, Options)
    except msgspec.ValidationError:
        raise damaged_file(layout.node) from None
    for key, typed in given.items():
        try:
            setattr(options, key, _read(key, typed, options))
        except BadValue as error:
            raise BadValue(f"--{key.replace('_', '-')}: {error}") from None
    options.name = options.name or plain_name(socket.gethostname().split(".")[0]) or "node"
    return options


def load_identity(layout: Layout) -> Identity:
    class Stored(msgspec.Struct):
        seed: bytes
        certificate: bytes

    if (content := read_json(layout.identity)) is None:
        seed = os.urandom(SEED_BYTES)
        write_json(layout.identity, content := msgspec.to_builtins(Stored(seed, Identity(seed).certificate)))
    try:
        stored = msgspec.convert(content, Stored)
        return Identity(stored.seed, stored.certificate)
    except ValueError:
        raise damaged_file(layout.identity) from None


def _read(key: str, typed: Any, options: Options) -> Any:
    if key == "witness":
        return bool(typed)
    text = str(typed).strip()
    match key:
        case "name":
            return check_name(text, "node")
        case "listen":
            return str(parse_address(text))
        case "capacity":
            return _read_capacity(text)
        case "keep_history":
            return _read_keep_history(text)
        case "site":
            return "" if text.lower() in _FORGET else check_name(text, "site")
        case "etcd" if "@" in text:
            raise BadValue("A URL cannot hold a user or a password. Put USER:PASSWORD in a file, for --etcd-login.")
        case "etcd":
            return [] if text.lower() in _FORGET else [_read_url(url) for url in text.replace(",", " ").split()]
        case _ if text.lower() in _FORGET:
            return None
        case "advertise":
            if (address := parse_address(text, parse_address(options.listen).port)).is_wildcard():
                raise BadValue(f"{text!r} names no host. Give the address at which other nodes reach this one.")
            return str(address)
        case "metrics":
            return str(parse_address(text, METRICS_PORT))
        case "etcd_login":
            read_credentials(text)
            return text
    if not os.access(text, os.R_OK):
        raise BadValue(f"{text} cannot be read. Give the path of a PEM file.")
    return text


def _read_capacity(text: str) -> float:
    """A weight. Sizes serve as weights too, counted in TiB, so that a node left at 1 still gets a share."""
    try:
        capacity = float(text)
    except ValueError:
        try:
            capacity = parse_size(text) / (1 << 40)
        except BadValue:
            capacity = -1
    if not is_capacity(capacity):
        raise BadValue(f"{text!r} is not a capacity. Give a weight such as 3, or a size such as 4T.")
    return capacity


def _read_keep_history(text: str) -> float | None:
    """A slip here would quietly give up history, so whatever might mean days or months is refused."""
    if text.lower() in ("", "none", "off", "no", "false") or not (seconds := parse_duration(text)):
        return None
    if not text[-1].isalpha() or re.fullmatch(r"[\d.\s]+M", text):
        raise BadValue(f"{text!r} leaves the unit in doubt. Write it as in 30d, 12h or 90min.")
    if seconds < 1:
        raise BadValue(f"{text} is too little. Give 1s or more, or off.")
    return seconds


def _read_url(text: str) -> str:
    scheme, separator, rest = text.rpartition("://")
    if separator and scheme.lower() not in ("http", "https"):
        raise BadValue(f"{text!r} is not an etcd URL. Write it as in https://etcd.example.com:2379.")
    return f"{scheme.lower() or 'http'}://{parse_address(rest.rstrip('/'), 2379)}"
