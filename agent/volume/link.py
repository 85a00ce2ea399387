"""How a link between a primary and a backup opens and fails. What it carries is in `replication.messages`."""

from typing import Any

import msgspec

from volrep.agent.cluster.positions import ReplicaStatus
from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.fanout.routed_parts import Expect, Recall, Receipt
from volrep.agent.replication.messages import Origin, ToBackup, ToPrimary

PURPOSE = "link"


class Opening(Descriptor, frozen=True):
    """The primary's first message. Earlier releases send, and read, only the descriptor."""

    origin: Origin | None = None


class Opened(msgspec.Struct, rename={"status": "standing"}):
    """The backup's answer to the primary's descriptor: its standing, or the descriptor that supersedes it."""

    status: ReplicaStatus | None = None
    newer: Descriptor | None = None


class Failure(msgspec.Struct, tag="failure"):
    """The backup's last message, when its disk is the cause."""

    cause: str


Downward: Any = ToBackup | Expect | Recall
Upward: Any = ToPrimary | Receipt | Failure
