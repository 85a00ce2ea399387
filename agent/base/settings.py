"""A volume's settings. A descriptor holds those that were set, each in one standard spelling."""

import ipaddress
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from volrep.agent.base.errors import BadValue
from volrep.agent.base.names import no_such
from volrep.agent.base.units import parse_duration, parse_rate, parse_size, spell_duration, spell_size

BACKUPS = "backups"

_NOTHING = ("off", "none", "no", "false", "0", "")


class ServiceAddress(NamedTuple):
    address: ipaddress.IPv4Interface | ipaddress.IPv6Interface
    device: str

    def __str__(self) -> str:
        return f"{self.address}%{self.device}"


@dataclass(frozen=True)
class Settings:
    """The parsed settings. None stands for auto, unlimited or off, depending on the setting."""

    mode: str
    window: int | None
    rpo: float
    log_size: int
    bandwidth: int | None
    compression: int | None
    topology: str
    history: float | None
    history_size: int
    failover: str
    address: ServiceAddress | None
    sector_size: int
    writers: str
    group: str | None
    scrub: float | None


@dataclass(frozen=True)
class Rules:
    """What a primary needs from its in-sync backups: to acknowledge each flush (`sync`), and to grant a `lease`."""

    sync: bool = False
    lease: bool = False

    def __bool__(self) -> bool:
        return self.sync or self.lease


class _Setting(NamedTuple):
    default: str
    read: Callable[[str], Any]
    spell: Callable[[Any], str] = str


def _choice(*choices: str) -> _Setting:
    def read(text: str) -> str:
        if text.lower() not in choices:
            raise no_such("choice", text, choices)
        return text.lower()

    return _Setting(choices[0], read)


def _at_least(parse: Callable[[str], Any], least: str) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        if (value := parse(text)) < parse(least):
            raise BadValue(f"{text} is too little. Give {least} or more.")
        return value

    return read


def _optional(word: str, synonyms: Iterable[str], read: Callable[[str], Any], spell: Callable[[Any], str]) -> _Setting:
    return _Setting(
        word,
        lambda text: None if text.lower() in (word, *synonyms) else read(text),
        lambda value: word if value is None else spell(value),
    )


def _whole_number(low: int, high: int, advice: str) -> Callable[[str], int]:
    def read(text: str) -> int:
        digits = re.sub("[,_]", "", text)
        if not re.fullmatch("[0-9]{1,12}", digits) or not low <= int(digits) <= high:
            raise BadValue(f"{text!r} will not do. Give {advice} from {low} to {high}.")
        return int(digits)

    return read


def _read_level(text: str) -> int:
    return 0 if text.lower() in _NOTHING else _whole_number(1, 22, "auto, off or a zstd level")(text)


def _read_sector_size(text: str) -> int:
    if (size := parse_size(text)) not in (512, 4096):
        raise BadValue(f"{text} will not do. Give 512 or 4096.")
    return size


def _read_address(text: str) -> ServiceAddress:
    cidr, _, device = text.partition("%")
    try:
        if "/" in cidr and re.fullmatch(r"[A-Za-z0-9_.-]{1,15}", device):
            return ServiceAddress(ipaddress.ip_interface(cidr), device)
    except ValueError:
        pass
    raise BadValue(f"{text!r} is not a service address. Write CIDR%INTERFACE, as in 192.0.2.10/24%eth0.")


def _read_group(text: str) -> str:
    if not re.fullmatch(r"(?![0-9]+$)\w[\w.@-]{0,127}", text, re.ASCII):
        raise BadValue(f"{text!r} is not a group's name. Give a name, as in kvm, or none.")
    return text


_INTERVAL = _optional("off", (*_NOTHING, "0s", "never"), _at_least(parse_duration, "1s"), spell_duration)
_SETTINGS = {
    "mode": _choice("async", "sync"),
    "window": _optional("auto", (), _whole_number(1, 10**9, "auto or a number of writes"), str),
    "rpo": _Setting("30s", _at_least(parse_duration, "1ms"), spell_duration),
    "log-size": _Setting("1GiB", _at_least(parse_size, "1MiB"), spell_size),
    "bandwidth": _optional("unlimited", _NOTHING, _at_least(parse_rate, "1KiB/s"), lambda r: f"{spell_size(r)}/s"),
    "compression": _optional("auto", ("on",), _read_level, lambda level: str(level or "off")),
    "topology": _choice("auto", "star", "chain", "sites"),
    "history": _optional("off", (*_NOTHING, "0s"), _at_least(parse_duration, "1s"), spell_duration),
    "history-size": _Setting("4GiB", _at_least(parse_size, "1MiB"), spell_size),
    "failover": _choice("manual", "auto"),
    "address": _optional("none", _NOTHING, _read_address, str),
    "sector-size": _Setting("512", _read_sector_size),
    "writers": _choice("one", "many"),
    "group": _optional("none", ("", "off"), _read_group, str),
    "scrub": _INTERVAL._replace(default="30d"),
}


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """Parses KEY=VALUE words into standard spelling. `backups` is left for a caller that knows the nodes to check."""
    parsed = {}
    for assignment in assignments:
        typed, equals, text = assignment.partition("=")
        key, text = typed.strip().lower().replace("_", "-"), text.strip()
        if key != BACKUPS and key not in _SETTINGS:
            raise no_such("setting", typed.strip(), [*_SETTINGS, BACKUPS])
        if not equals:
            raise BadValue(f"{key} has no value. Write {key}=VALUE, with no space around the equals sign.")
        try:
            parsed[key] = text if key == BACKUPS else _SETTINGS[key].spell(_SETTINGS[key].read(text))
        except BadValue as error:
            raise BadValue(f"{key}: {error}") from None
    return parsed


def spelled(stored: Mapping[str, str]) -> dict[str, str]:
    return {key: stored.get(key, setting.default) for key, setting in _SETTINGS.items()}


def read_settings(stored: Mapping[str, str]) -> Settings:
    return Settings(**{key.replace("-", "_"): _SETTINGS[key].read(text) for key, text in spelled(stored).items()})
