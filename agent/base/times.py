"""Times and ages as an operator types them."""

import contextlib
import datetime

from volrep.agent.base.errors import BadValue
from volrep.agent.base.units import parse_duration


def read_age(text: str) -> int | None:
    with contextlib.suppress(BadValue):
        return int(parse_duration(text.lower().removeprefix("-").removesuffix("ago")) * 1e9)
    return None


def read_time(text: str) -> int | None:
    """A time of day, or a timestamp, which is local time unless it names a zone."""
    typed = text.upper().replace(" UTC", "Z")
    with contextlib.suppress(ValueError, OverflowError):
        if typed.startswith("@"):
            return int(float(typed[1:]) * 1e9)
        if typed[2:3] == ":":
            typed = f"{datetime.date.today()}T{typed}"
        return round(datetime.datetime.fromisoformat(typed).timestamp() * 1e6) * 1000
    return None
