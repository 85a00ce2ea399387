"""What a verify is asked to do and what it finds, and its wait for a backup that can be compared."""

import time
from collections.abc import Collection
from dataclasses import dataclass, field

from volrep.agent.replication.primary.sender import Sender
from volrep.agent.rpc.call import Call
from volrep.agent.store.blocks import Blocks
from volrep.agent.volume.primary.barrier import report_progress
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.primary.uplink import Uplink

ABSENCE_SECONDS = 5


class BackupAbsent(Exception):
    """The backup could not be compared. The message says why."""


@dataclass(frozen=True)
class Repair:
    """Only an operator's repair takes the primary's side where nothing says which is right.

    `trusted` is a node whose copy the operator has declared right. If more than `most_bytes` of the primary's blocks
    differ, none is replaced.
    """

    is_by_operator: bool = True
    trusted: str | None = None
    most_bytes: int | None = None


@dataclass
class Findings:
    """The blocks in which a backup differs, by that backup and by the node whose copy is wrong, if that is known."""

    by_node: dict[tuple[str, str | None], Blocks] = field(default_factory=dict)

    @property
    def blocks(self) -> Blocks:
        return Blocks().union(*self.by_node.values())

    def add(self, backup: str, damaged: str | None, block: int) -> None:
        self.by_node.setdefault((backup, damaged), Blocks()).add(block)

    def add_those_of(self, earlier: "Findings", backups: Collection[str]) -> None:
        self.by_node |= {key: blocks for key, blocks in earlier.by_node.items() if key[0] in backups}

    def of(self, backup: str) -> Blocks:
        return Blocks().union(*(blocks for (node, _), blocks in self.by_node.items() if node == backup))


@dataclass
class Outcome:
    """`absent` says why a backup was not compared, and `obstacle` why something was not repaired.

    `kept_in` is the folder with the blocks that were replaced.
    """

    found: Findings = field(default_factory=Findings)
    remaining: Findings = field(default_factory=Findings)
    absent: dict[str, str] = field(default_factory=dict)
    obstacle: str | None = None
    kept_in: str | None = None

    @property
    def repaired(self) -> Findings:
        left = {key: blocks - self.remaining.of(key[0]) for key, blocks in self.found.by_node.items()}
        return Findings({key: blocks for key, blocks in left.items() if blocks})


def await_streaming(call: Call, primary: Primary, node: str) -> tuple[Uplink, Sender]:
    """Waits out a resync, and a link that is broken only briefly. Raises `BackupAbsent`."""

    def is_streaming() -> bool:
        return uplink is not None and uplink.state == "streaming"

    present_at = time.monotonic()
    while uplink := primary.uplinks.get(node):
        if (sender := uplink.sender) and is_streaming():
            return uplink, sender
        if sender and not uplink.failure and not uplink.own_trouble:
            present_at = time.monotonic()
        if time.monotonic() - present_at > ABSENCE_SECONDS:
            break
        report_progress(call, primary, [node])
        primary.await_progress(is_streaming, 0.1)
    raise BackupAbsent((uplink and uplink.trouble) or "it was dropped")
