"""What `doctor` reports."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """`check` is a stable name for scripts. A warning costs something; a problem stops or endangers replication."""

    check: str
    subject: str
    level: Literal["ok", "warning", "problem"]
    detail: str
    advice: str | None = None
