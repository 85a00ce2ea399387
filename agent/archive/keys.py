"""An archive's key, and the file in which the operator keeps it."""

import os
import re
import secrets
from pathlib import Path

from blake3 import blake3

from volrep.agent.base.errors import BadValue, describe
from volrep.agent.base.layout import sync_directory

_PREFIX, _CONTEXT = "volrep-key-", "volrep archive key 1"
_SHORTEST_BYTES, _LONGEST_BYTES = 32, 1 << 16
_HEADING = "# The key of a volrep archive. Nothing can be restored without it, so keep a copy elsewhere.\n"


def read_key(path: Path, *, must_be_strong: bool = False) -> bytes:
    """A file that volrep made may have been through an editor or a mail. Any other file is the secret itself."""
    try:
        with path.open("rb") as file:
            content = file.read(_LONGEST_BYTES + 1)
    except OSError as error:
        raise BadValue(f"The key cannot be read ({describe(error)}). Give --key-file the archive's key.") from None
    if len(content) > _LONGEST_BYTES:
        raise BadValue(f"{path} is too large to be a key. Give --key-file the archive's key.")
    text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    if _PREFIX in text.lower():
        found = set(re.findall(rf"{_PREFIX}([0-9a-f]*)", text.lower()))
        if len(found) != 1 or len(digits := found.pop()) != 64:
            raise BadValue(f"{path} must have one key: {_PREFIX} and 64 hexadecimal digits. Use another copy of it.")
        return bytes.fromhex(digits)
    if not (secret := (text.encode() if text.isascii() else content).strip()):
        raise BadValue(f"{path} is empty. Give --key-file the archive's key, or for a new archive a path that is free.")
    if must_be_strong and len(secret) < _SHORTEST_BYTES:
        raise BadValue(
            f"{path} is too short for a key, which takes {_SHORTEST_BYTES} random bytes or more. "
            "Name a file that does not exist, and volrep makes one."
        )
    return blake3(secret, derive_key_context=_CONTEXT).digest()


def make_key_file(path: Path) -> None:
    """Durable on return, because an archive is worthless without it."""
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            try:
                file.write(f"{_HEADING}{_PREFIX}{secrets.token_hex(32)}\n")
                file.flush()
                os.fsync(file.fileno())
            except BaseException:
                path.unlink()
                raise
        sync_directory(path.parent)
    except OSError as error:
        raise BadValue(f"The key file cannot be made ({describe(error)}). Give --key-file another path.") from None
