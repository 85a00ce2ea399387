"""What a volume tells of itself, for `status`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec

from volrep.agent.base.frontend_names import Frontend

Check = dict[str, Any]
"""The outcome of a drill or a verify. It is stored and shown as it came, so that a later release can add to it."""


class BackupReport(msgspec.Struct, kw_only=True):
    """One entry of `backups` in `status --json`."""

    node: str
    state: str
    promotable: bool = False
    lag_seconds: float = 0.0
    lag_bytes: int = 0
    sent_bytes: int = 0
    error: str | None = None
    warning: str | None = None
    via: str | None = None
    tail: bool = False
    current: bool = False
    sent_bytes_per_second: int = 0
    total_bytes: int = 0
    seconds_left: float | None = None
    saved_by_coalescing_bytes: int = 0
    saved_by_compression_bytes: int = 0
    held_bytes: int = 0
    damaged_bytes: int = 0


class ArchiveReport(msgspec.Struct, kw_only=True):
    """One entry of `archives` in `status --json`. On standby, `writer` is the node that writes the archive."""

    node: str
    url: str
    id: str
    state: str
    every: str
    keep: str
    lag_seconds: float = 0.0
    last_point: str | None = None
    sent_bytes: int = 0
    error: str | None = None
    warning: str | None = None
    writer: str | None = None


class PrimaryReport(msgspec.Struct):
    """What a primary that serves tells any node. `trouble` is with its own storage."""

    written_bytes: int = 0
    write_bytes_per_second: int = 0
    log_bytes: int = 0
    backups: list[BackupReport] = []
    trouble: str | None = None
    disk_has_failed: bool = False
    can_scrub: bool = False
    healed_bytes: int = 0
    unreadable_bytes: int = 0


class RecoveryPoint(NamedTuple):
    """`number` is None for the latest image. `time_ns` is wall time, and this node's own if it `is_kept`."""

    number: int | None
    time_ns: int
    labels: Sequence[str] = ()
    is_kept: bool = False


@dataclass(frozen=True)
class KeptReport:
    """A history under `--keep-history`. Only a kept copy has a `path` and `seconds_left`."""

    volume: str
    state: str
    points: int
    since_ns: int | None
    size_bytes: int
    is_full: bool = False
    seconds_left: float | None = None
    path: str | None = None
    error: str | None = None


@dataclass(frozen=True)
class CopyReport:
    """What a backup knows of its own copy. `time_ns` is None unless that is whole.

    `obstacle` is why it could not take over even so.
    """

    time_ns: int | None
    diverged_bytes: int
    unheard_seconds: float
    failure: str | None
    is_touched: bool
    obstacle: str | None
    damaged_bytes: int = 0
    damaged_points: int = 0

    @property
    def is_promotable(self) -> bool:
        return self.time_ns is not None and not self.obstacle


@dataclass(frozen=True)
class LocalReport:
    """`warnings` are each a kind and a message. `overdue` has each activity that seems to hang, with its seconds."""

    images: list[str]
    frontends: list[Frontend]
    sizes: list[int]
    checks: dict[str, Check]
    waiting_for: str | None
    warnings: list[tuple[str, str]]
    overdue: list[tuple[str, float]]
    is_removed: bool
    unconfirmed: bool
    was_bypassed: bool
    copy: CopyReport | None
