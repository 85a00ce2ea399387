"""Putting groups together from their parts, and checking that each follows the one before. No I/O."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from volrep.agent.cluster.positions import Position
from volrep.agent.replication.messages import Group, ProtocolError
from volrep.kernel_shim.patches import Patch, rows


class Assembly(Struct, frozen=True):
    """The progress of reassembly.

    The complete groups end at `position`, and their parts are numbered below `staged`. A further `parts` have arrived
    of an incomplete group that ends at offset `end`. With those, the disks would have `partial_sizes`.
    """

    position: Position
    time_ns: int
    sizes: list[int]
    staged: int
    partial_sizes: list[int]
    parts: int = 0
    end: int = 0

    @property
    def next_number(self) -> int:
        return self.staged + self.parts

    def with_part(self, group: Group, patch: Patch) -> "Assembly":
        """Adds a part, or raises `ProtocolError` if it is out of order. A first part discards an incomplete group."""
        goes_on = group.index == 0 or (group.index, group.end) == (self.parts, self.end)
        if not goes_on or not group.start == self.position.offset <= group.end:
            raise ProtocolError("a group came out of order")
        sizes = self.partial_sizes if group.index else self.sizes
        sizes = sizes if group.sizes == sizes else reach(patch, sizes)
        if not group.last:
            return replace(self, partial_sizes=sizes, parts=group.index + 1, end=group.end)
        position, time_ns = Position(group.intent_version.stream, group.end), max(self.time_ns, group.time_ns)
        return Assembly(position, time_ns, sizes, self.staged + group.index + 1, sizes)


def reach(patch: Patch, sizes: Sequence[int]) -> list[int]:
    """The sizes of the disks after `patch`. Growth appears in the stream as a write of zeros over the new range."""
    reached = list(sizes)
    for row in rows(patch.table):
        reached[row.disk] = max(reached[row.disk], row.offset + row.length)
    return reached
