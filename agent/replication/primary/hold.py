"""What a primary does before it overwrites a whole copy that is not in its past (see `past`).

It first compares every block and sends nothing. Then:

    more than half of the backup's data differs    replication to it holds, until the operator allows the resync
    anything else differs                          it goes on, and the backup keeps its image as a recovery point

Data is the blocks that are not all zeros. The comparison is with the image as it is then, so what applications have
written since counts too. It changes nothing on the backup, so one that a crash interrupts is simply made again.
"""

from dataclasses import dataclass

import msgspec

from volrep.agent.cluster.positions import Position
from volrep.agent.replication.messages import KeepPoint
from volrep.agent.store.blocks import Blocks, bytes_in


class Verdict(msgspec.Struct, frozen=True):
    """The outcome for the copy at `position`. It stands until that copy has moved on or the image is changed again."""

    position: Position
    data_bytes: int
    lost_bytes: int
    differs: bool
    is_allowed: bool = False

    @property
    def holds(self) -> bool:
        return 2 * self.lost_bytes > self.data_bytes and not self.is_allowed

    @property
    def keep_point(self) -> KeepPoint | None:
        if not self.differs:
            return None
        return KeepPoint.IF_ROOM if self.is_allowed else KeepPoint.ALWAYS


@dataclass
class Assessment:
    """A comparison under way. Its `unchecked` blocks are all suspect, or being compared."""

    position: Position
    unchecked: Blocks
    differs: bool
    data_bytes: int = 0
    lost_bytes: int = 0

    def count(self, compared: Blocks, their_data: Blocks, differences: Blocks) -> Verdict | None:
        """Returns the verdict once every block has been counted. A block that is compared again counts once."""
        their_data = their_data & self.unchecked
        self.data_bytes += bytes_in(their_data)
        self.lost_bytes += bytes_in(their_data & differences)
        self.differs |= bool(differences)
        self.unchecked -= compared
        return None if self.unchecked else Verdict(self.position, self.data_bytes, self.lost_bytes, self.differs)
