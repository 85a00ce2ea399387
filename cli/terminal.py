"""What the terminal can show, and text that is safe to show on it."""

import os
import sys

import click

_ASCII = str.maketrans("█░▁▂▃▄▅▆▇", "#.__..-=+")


def has_screen() -> bool:
    return sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


def has_colour() -> bool:
    return has_screen() and not os.environ.get("NO_COLOR")


def width() -> int:
    return max(40, os.get_terminal_size().columns or 80) if sys.stdout.isatty() else 80


def show(text: str = "", *, controls: bool = False) -> None:
    """With `controls`, escapes reach the terminal even where colour is off."""
    if "utf" not in (sys.stdout.encoding or "").lower():
        text = text.translate(_ASCII)
    click.echo(text, color=controls or has_colour())


def plain(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text)


def wrap(text: str, columns: int, first: str = "", rest: str = "") -> list[str]:
    """Never breaks a path or a `command`, so that either can be copied whole."""
    import textwrap

    parts = plain(text).split("`")
    glued = "`".join(part.replace(" ", "\0") if number % 2 else part for number, part in enumerate(parts))
    lines = textwrap.wrap(
        glued, columns, initial_indent=first, subsequent_indent=rest, break_long_words=False, break_on_hyphens=False
    )
    return [line.replace("\0", " ") for line in lines]
