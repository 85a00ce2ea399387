"""The service's environment file: NAME=VALUE lines, as any editor on any system saves them."""

import codecs
import errno
import os
import re
import shlex
from pathlib import Path

from volrep.agent.base.errors import BadValue
from volrep.agent.base.names import nearest, no_such

PREFIX = "VOLREP_"

_PATHS = ("DIR", "ETCD_CA", "ETCD_CERT", "ETCD_KEY", "ETCD_LOGIN")
_OTHERS = (
    "NAME LISTEN ADVERTISE JOIN WITNESS SITE CAPACITY KEEP_HISTORY METRICS ETCD IMAGES "
    "HOOK_TIMEOUT ALERT_DELAY CHECK DEBUG"
)
VARIABLES = tuple(PREFIX + name for name in (*_PATHS, *_OTHERS.split()))

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ASSIGNMENT = re.compile(r"(?:export\s+)?([A-Za-z_][A-Za-z0-9_-]*)\s*=(.*)")
_UP_TO_COMMENT = re.compile(r"""(?:"(?:\\.|[^"\\])*"|'[^']*'|\\.|(?!\s#).)*""")


def read_env_file(path: Path, only: str = "") -> dict[str, str]:
    """Paths are relative to the file. Variables that are not volrep's are kept, for hooks and checks.

    With `only`, a mistake in a line about another variable is no error.
    """
    variables: dict[str, str] = {}
    for number, line in enumerate(re.split(r"\r*\n|\r", _text_of(path)), 1):
        if (line := line.strip().lstrip("\ufeff")) and line[0] not in "#;" and only in line.upper().replace("-", "_"):
            try:
                name, value = _assignment(line, path.absolute().parent)
            except BadValue as error:
                raise BadValue(f"{path}, line {number}: {error}") from None
            variables[name] = value
    return variables


def split_paths(text: str, folder: Path) -> list[str]:
    """Words as a shell splits them, unless the whole is the name of one file."""
    try:
        words = [text] if text and _exists(folder / os.path.expanduser(text)) else shlex.split(text)
    except ValueError:
        raise BadValue(f"{PREFIX}IMAGES has an open quote. Put quotes around each path that has a space.") from None
    return [str(folder / os.path.expanduser(word)) for word in words]


def _exists(path: Path) -> bool:
    try:
        path.lstat()
    except OSError as error:
        return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)  # an image under a killed node's FUSE mount
    return True


def _text_of(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise BadValue(f"Cannot read {path}: {error.strerror}. Check the path that --env-file names.") from None
    encoding = next((name for bom, name in _BOMS.items() if raw.startswith(bom)), "utf-8")
    text = raw.decode(encoding, "replace").rstrip("\x1a")
    if "\0" in text:
        raise BadValue(f"{path} is not plain text. Save it as UTF-8.")
    return text


def _assignment(line: str, folder: Path) -> tuple[str, str]:
    if not (found := _ASSIGNMENT.fullmatch(line)):
        raise BadValue("this is not an assignment. Write NAME=VALUE, or begin a comment with #.")
    if "\ufffd" in line:
        raise BadValue("this is not UTF-8. Save the file as UTF-8.")
    name, typed = _variable(found[1]), _UP_TO_COMMENT.findall(found[2])[0].strip()
    if typed.startswith(tuple("\u201c\u201d\u2018\u2019")):
        raise BadValue(f'{name} has typographic quotes. Use plain ones (").')
    value = os.fsdecode(_unquoted(name, typed).encode())  # the same bytes in any locale
    if name == f"{PREFIX}IMAGES":
        return name, shlex.join(split_paths(value, folder))
    if name.removeprefix(PREFIX) in _PATHS and name in VARIABLES and value.lower() not in ("", "none"):
        return name, str(folder / os.path.expanduser(value))
    return name, value


def _variable(typed: str) -> str:
    name = typed.upper().replace("-", "_")
    if name in VARIABLES:
        return name
    _, _, rest = name.partition("_")
    has_misspelt_prefix = PREFIX + rest in VARIABLES and nearest(name.removesuffix(rest), [PREFIX])
    if name.startswith(PREFIX) or PREFIX + name in VARIABLES or has_misspelt_prefix:
        raise no_such("variable", typed, VARIABLES)
    return typed


def _unquoted(name: str, typed: str) -> str:
    """Several quoted words are a list, which keeps its quotes."""
    if not typed.startswith(("'", '"')):
        return typed
    try:
        words = shlex.split(typed)
    except ValueError:
        raise BadValue(f"{name} has an open quote. Close it on the same line.") from None
    return words[0] if len(words) == 1 else typed
