"""What one node's volume asks of another's."""

import msgspec

from volrep.agent.cluster.positions import Position
from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.messages import Fetched
from volrep.agent.replication.ranking import Copy
from volrep.agent.rpc.requests import Request

MOST_REPORTED_BLOCKS = 32  # the answer shares a connection with leases


class Lease(msgspec.Struct, array_like=True):
    """Asked for by the primary, and sent back as it is. With `grace_ns`, the primary's agent is about to restart."""

    volume: str
    primary_term: str
    stream: int
    asked_at_ns: int
    grace_ns: int = 0


class BackupRestarts(Request[bool], method="backup_restarts"):
    """The agent on `node` is about to restart. It has promised to extend `lease`, the last that it granted."""

    volume_id: str
    node: str
    lease: Lease | None


class DescriptorOf(Request[Descriptor], method="descriptor"):
    """As that node knows it, without asking anyone."""

    volume: str


class Serves(Request[bool], method="serves"):
    """Whether that node is the primary, and serves or is about to. One whose disk has failed says no."""

    volume: str


class Evacuate(Request[bool], method="evacuate"):
    """Tells a backup that the primary's disk has failed, and asks whether it could take over.

    With an `attachment`, applications on the primary wait to go on as that head. `seen` is how far they have got.
    """

    volume: str
    primary_term: str
    seen: Position
    attachment: int


class HeldBackups(Request[list[str]], method="held_backups"):
    """The backups that this primary holds back from, because its image would replace most of their data."""

    volume: str


class CopyOf(Request[Copy], method="copy"):
    """Where that node's image stands. A primary of the first release answers with an error."""

    volume: str


class ReportDamage(Request[bytes], method="report_damage"):
    """Tells the primary how much of the copy on `node` is damaged. It answers with what its image has for `table`."""

    volume_id: str
    node: str
    damaged_bytes: int
    table: bytes


class SetLabel(Request[int], method="set_label"):
    """Has the primary name the head of its stream, for the head that makes a mark. Returns the offset."""

    volume: str
    label: str


class FetchBlocks(Request[Fetched], method="fetch_blocks"):
    """A few blocks of a backup's copy, for its primary."""

    volume_id: str
    blocks: bytes


class RestoreBlocks(Request[list[int]], method="restore_blocks"):
    """Offers a backup the bytes of blocks that it has lost. Returns those that matched its checksums."""

    volume_id: str
    table: bytes
    data: bytes
