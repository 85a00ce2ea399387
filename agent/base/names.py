"""Names of volumes, nodes, sites and marks. They end up in paths, URIs, units and terminals, so they are plain."""

import re
from collections.abc import Iterable

from volrep.agent.base.errors import BadValue

MAX_NAME_LENGTH = 63

_LISTED = 32


def check_name(name: str, kind: str) -> str:
    name = name.strip()
    if not re.fullmatch(rf"[A-Za-z0-9][A-Za-z0-9._-]{{0,{MAX_NAME_LENGTH - 1}}}", name):
        raise BadValue(
            f"{name!r} cannot name a {kind}. Use up to {MAX_NAME_LENGTH} letters, digits, dots, dashes and "
            f"underscores, beginning with a letter or digit, as in {plain_name(name) or kind!r}."
        )
    return name


def plain_name(text: str) -> str:
    """The nearest valid name, or an empty string if there is none."""
    import unicodedata

    unaccented = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9._-]+", "-", unaccented).lstrip("._-")[:MAX_NAME_LENGTH].rstrip("-")


def nearest(name: str, known: Iterable[str]) -> str | None:
    from difflib import get_close_matches

    names = {candidate.lower(): candidate for candidate in known}
    return next((names[near] for near in get_close_matches(name.lower(), names, n=1)), None)


def no_such(kind: str, name: str, known: Iterable[str], otherwise: str = "") -> BadValue:
    names = sorted(known)
    if near := nearest(name, names):
        advice = f"Did you mean {near!r}?"
    elif names:
        advice = f"Choose from: {', '.join(names[:_LISTED])}{' and more' * (len(names) > _LISTED)}."
    else:
        advice = otherwise
    return BadValue(f"There is no {kind} {name!r}. {advice}".strip())
