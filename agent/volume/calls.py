"""What one node's volume asks of another's."""

from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.ranking import Copy
from volrep.agent.rpc.requests import Request


class DescriptorOf(Request[Descriptor], method="descriptor"):
    """As that node knows it, without asking anyone."""

    volume: str


class Serves(Request[bool], method="serves"):
    """Whether that node is the primary, and serves or is about to. One whose disk has failed says no."""

    volume: str


class CopyOf(Request[Copy], method="copy"):
    """Where that node's image stands. A primary of the first release answers with an error."""

    volume: str
