"""Sizes, rates and durations: read as people type them, and written so that they can be typed back."""

import re
from fractions import Fraction

from volrep.agent.base.errors import BadValue

_NUMBER = r"([1-9]\d{0,2}(?:,\d{3})+|\d[\d_]*(?:\.\d*)?|\.\d+)"
_PREFIXES = "kmgtpe"
_DURATION_UNITS = {
    "ms msec millisecond milliseconds": Fraction(1, 1000),
    "s sec secs second seconds": Fraction(1),
    "m min mins minute minutes": Fraction(60),
    "h hr hrs hour hours": Fraction(3600),
    "d day days": Fraction(86400),
    "w week weeks": Fraction(7 * 86400),
}
_SECONDS = {name: seconds for names, seconds in _DURATION_UNITS.items() for name in names.split()}
_LARGEST = 1 << 62


def parse_size(text: str) -> int:
    """`K`, `M`, `G` and `T` alone are binary, as for truncate(1); `GB` is decimal."""
    found = re.fullmatch(rf"{_NUMBER}\s*(?:([{_PREFIXES}])(i?b|i)?|b|bytes?)?", _tidy(text).lower(), re.ASCII)
    if found:
        size = round(_number(found[1]) * _scale(found[2], decimal=found[3] == "b"))
    if not found or size >= _LARGEST:
        raise BadValue(f"{text!r} is not a size. Write it as in 512M, 10GiB or 1.5T.")
    return size


def parse_rate(text: str) -> int:
    """Bytes a second. Bits are `bit`, `bps` or a small `b` after a capital prefix, and decimal unless they say `i`."""
    typed = _tidy(text)
    found = re.fullmatch(
        rf"{_NUMBER}\s*([{_PREFIXES}])?(i)?(bits?|bytes?|b)?\s*(ps|/s|/sec|/second)?", typed, re.I | re.A
    )
    if found:
        number, prefix, binary, unit, per = (group or "" for group in found.groups())
        bits = unit.lower().startswith("bit") or (unit == "b" and (per.lower() == "ps" or prefix.isupper()))
        rate = round(_number(number) * _scale(prefix.lower(), decimal=bool(unit) and not binary) / (8 if bits else 1))
    if not found or rate >= _LARGEST:
        raise BadValue(f"{text!r} is not a rate. Write it as in 100Mbit or 5MiB/s.")
    return rate


def parse_duration(text: str) -> float:
    """Seconds. A bare number is seconds too."""
    typed = re.sub(r"(?<=[a-z])(, and|,| and) ", " ", _tidy(text).lower())
    if re.fullmatch(_NUMBER, typed, re.ASCII):
        typed += "s"
    term = rf"{_NUMBER}\s*([a-z]+)\s*"
    terms = re.findall(term, typed, re.ASCII)
    if terms and not re.sub(term, "", typed, flags=re.ASCII) and all(unit in _SECONDS for _, unit in terms):
        seconds = sum(_number(number) * _SECONDS[unit] for number, unit in terms)
        if seconds < 100 * 365 * 86400:
            return float(seconds)
    raise BadValue(f"{text!r} is not a duration. Write it as in 90s, 15m or 1h30m.")


def spell_size(size_bytes: int) -> str:
    """Formats a size without rounding."""
    for power in range(len(_PREFIXES), 0, -1):
        for base, suffix in ((1024, "iB"), (1000, "B")):
            if size_bytes and size_bytes % base**power == 0:
                return f"{size_bytes // base**power}{_PREFIXES[power - 1].upper()}{suffix}"
    return f"{size_bytes}B"


def spell_duration(seconds: float) -> str:
    """Formats a duration to the millisecond. Under two minutes it is given in seconds, except for exactly `1m`."""
    left, terms = round(seconds * 1000), []
    for unit, milliseconds in (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)):
        if left >= milliseconds and (unit != "m" or seconds >= 120 or seconds == 60):
            terms.append(f"{left // milliseconds}{unit}")
            left %= milliseconds
    return "".join(terms) or "0s"


def about_size(size_bytes: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size_bytes < 999.5:
            break
        size_bytes /= 1024 if unit != "TiB" else 1
    return f"{size_bytes:.{1 if size_bytes < 99.95 and unit != 'B' else 0}f} {unit}"


def about_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.{1 if 0 < seconds < 9.95 else 0}f} s"
    if seconds < 6000:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 2 * 86400 else f"{seconds / 86400:.1f} days"


def _tidy(text: str) -> str:
    """Normalises white space, because pasted text may contain non-breaking or other unusual spaces."""
    return " ".join(text.split())


def _number(digits: str) -> Fraction:
    return Fraction(re.sub("[,_]", "", digits)[:40].rstrip("."))


def _scale(prefix: str | None, *, decimal: bool) -> int:
    return int((1000 if decimal else 1024) ** (_PREFIXES.index(prefix) + 1)) if prefix else 1
