"""What the terminal can show, and text that is safe to show on it.

Labels, paths, names and errors come from volumes and other nodes, so `guard_output` filters all that a command prints.
An escape sequence of our own gets through by carrying `ESCAPE` in place of the escape character.
"""

import io
import os
import re
import sys
from typing import Any

import click

ESCAPE = os.urandom(12).hex()
"""Random, so that no text from elsewhere can contain it."""

_ASCII = str.maketrans("█░▁▂▃▄▅▆▇", "#.__..-=+")
# C0 but for tab and newline, DEL, C1, C1 as undecodable bytes, and what breaks lines or reorders text in Unicode.
_CONTROLS = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\udc80-\udc9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")


class _Filtered(io.RawIOBase):
    """Works on bytes, as click writes beneath a text stream when it has bytes or distrusts the stream's encoding."""

    def __init__(self, fd: int, encoding: str) -> None:
        self._fd, self._encoding = fd, "utf-8" if encoding == "ascii" else encoding

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._fd

    def isatty(self) -> bool:
        return os.isatty(self._fd)

    def write(self, data: Any) -> int:
        text = _CONTROLS.sub("?", str(data, self._encoding, "surrogateescape")).replace(ESCAPE, "\x1b")
        left = memoryview(text.encode(self._encoding, "surrogateescape"))
        while left:
            left = left[os.write(self._fd, left) :]
        return len(data)


def guard_output() -> None:
    """From now on, control characters on standard output and standard error become question marks."""
    for name in ("stdout", "stderr"):
        if stream := getattr(sys, name):
            filtered: Any = _Filtered(stream.fileno(), stream.encoding)
            setattr(sys, name, io.TextIOWrapper(filtered, stream.encoding, "backslashreplace", write_through=True))


def has_screen() -> bool:
    return sys.stdout.isatty() and os.environ.get("TERM") != "dumb"


def has_colour() -> bool:
    return has_screen() and not os.environ.get("NO_COLOR")


def width() -> int:
    return max(40, os.get_terminal_size().columns or 80) if sys.stdout.isatty() else 80


def style(text: str, *, fg: str | None = None, bold: bool | None = None) -> str:
    """For text that goes to `show`."""
    before, after = click.style("\0", fg=fg, bold=bold).replace("\x1b", ESCAPE).split("\0")
    return before + text + after


def show(text: str = "", *, end: str = "\n") -> None:
    if "utf" not in (sys.stdout.encoding or "").lower():
        text = text.translate(_ASCII)
    if not has_colour():
        text = re.sub(rf"{ESCAPE}\[[\d;]*m", "", text)
    click.echo(text + end, nl=False)


def plain(text: str) -> str:
    """For text that must also stay on its line."""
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
