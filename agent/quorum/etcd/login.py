"""This node's user and password for etcd, and the token that they buy. No message ever quotes any of the three."""

import json
import os
import re
import stat
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from volrep.agent.base.errors import BadValue
from volrep.agent.quorum.etcd.failures import AuthenticationOff, Rejected, Unanswered

_MAX_FILE_BYTES = 1 << 16
_REJECTED_SECONDS = 2.0
"""etcd runs bcrypt for each login, so a password that it has rejected is not tried again sooner."""
_FORM = "Write one line in it, as USER:PASSWORD."


@dataclass(frozen=True, repr=False)
class Credentials:
    user: str
    password: str


def read_credentials(path: str | Path) -> Credentials:
    """An error does not name the path, which may be a password that was typed in its place."""
    try:
        # Opening a FIFO must not block, and a pipe could not be read again at the next login.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise BadValue("The login file is not a regular file. Give one that holds USER:PASSWORD.")
            raw = file.read(_MAX_FILE_BYTES + 1)
        text = raw.decode(json.detect_encoding(raw))  # UTF-8, -16 or -32, with or without a byte-order mark
    except OSError as error:
        raise BadValue(
            f"The login file cannot be read ({error.strerror}). Give the path of a file that holds USER:PASSWORD."
        ) from None
    except UnicodeError:
        raise BadValue("The login file is not UTF-8. Save it as UTF-8.") from None
    lines = [line.strip(" \t\ufeff") for line in re.split(r"[\r\n]", text.rstrip("\x1a"))]
    lines = [line for line in lines if line and not line.startswith("#")]
    if len(raw) > _MAX_FILE_BYTES or len(lines) != 1:
        raise BadValue(f"The login file {'has more than one line' if lines else 'is empty'}. {_FORM}")
    user, _, password = lines[0].partition(":")
    if not user or not password:
        raise BadValue(f"The login file lacks a user or a password. {_FORM}")
    return Credentials(user.rstrip(), password.lstrip())


class Login:
    """Reads the file at each login, so a new password needs no restart. Without a file there is never a token."""

    def __init__(self, path: str | Path | None) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._token: str | None = None
        """Empty while etcd has authentication off, and None when a login is due."""
        self._rejected: tuple[Credentials, Rejected, float] | None = None

    def token(self, authenticate: Callable[[Credentials], str], wait_seconds: float) -> str:
        if self.path is None:
            return ""
        if (token := self._token) is not None:
            return token
        if not self._lock.acquire(timeout=wait_seconds):
            raise Unanswered("it has not answered a login yet")
        try:
            if (token := self._token) is None:
                token = self._token = self._log_in(self.path, authenticate)
            return token
        finally:
            self._lock.release()

    def forget(self, token: str) -> None:
        """Keeps a newer token that another thread has got meanwhile."""
        if self._token == token:
            self._token = None

    def _log_in(self, path: str | Path, authenticate: Callable[[Credentials], str]) -> str:
        try:
            credentials = read_credentials(path)
        except BadValue as error:
            raise Rejected(f"this node cannot log in with {path}", str(error)) from None
        if self._rejected:
            tried, answer, until = self._rejected
            if tried == credentials and time.monotonic() < until:
                raise Rejected(str(answer), answer.step)
        try:
            return authenticate(credentials)
        except AuthenticationOff:
            return ""
        except Rejected as answer:
            self._rejected = credentials, answer, time.monotonic() + _REJECTED_SECONDS
            raise
