"""A few blocks as several copies hold them, each read at a position of its own and then brought to a common one."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from volrep.agent.replication.messages import Fetched
from volrep.agent.replication.primary.blame import PRIMARY, Grade, Version
from volrep.agent.replication.primary.overlay import roll_forward
from volrep.agent.replication.primary.source import Source
from volrep.agent.store.blocks import Batch, Blocks, blocks_in, thaw
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.log import Trimmed
from volrep.kernel_shim.checksums import checksum_of
from volrep.kernel_shim.patches import BLOCK_BYTES, Extent, Patch, data_bytes_of, rows, table_of

_CACHE = "the page cache"


@dataclass
class _Reading:
    """`expected` are the checksums of the damaged blocks, which hold until those are `written`."""

    offset: int
    data: memoryview
    grades: dict[int, Grade]
    unreadable: Blocks
    expected: Mapping[int, int] = field(default_factory=dict)
    written: Blocks = field(default_factory=Blocks)


class Evidence:
    """The log must be retained from before the first copy is read. `extents` has one for each block."""

    def __init__(self, source: Source, batch: Batch) -> None:
        self.batch, self.extents = batch, dict(zip(batch.blocks, _each_block(batch.table), strict=True))
        self._source = source
        self._readings: dict[str, _Reading] = {}
        self._places, at = dict[int, slice](), 0
        for block, extent in self.extents.items():
            self._places[block], at = slice(at, at + extent.length), at + extent.length

    @property
    def nodes(self) -> list[str]:
        return [node for node in self._readings if node != _CACHE]

    def read_primary(self) -> None:
        offset = self._source.capture.head
        data, unreadable = self._source.disks.read_uncached(self.batch.table)
        self._add_primary(PRIMARY, offset, data, blocks_in(unreadable))
        if not unreadable:
            with contextlib.suppress(OSError):
                self._add_primary(_CACHE, offset, self._source.disks.read(self.batch.table), Blocks())

    def assume_primary_unreadable(self) -> None:
        blank = memoryview(bytearray(data_bytes_of(self.batch.table)))
        self._add_primary(PRIMARY, self._source.capture.head, blank, self.batch.blocks)

    def add_backup(self, node: str, fetched: Fetched) -> None:
        """Ignores blocks that are not those which were asked for, or not at a position of this stream."""
        capture, (stream, offset) = self._source.capture, (fetched.position.stream, fetched.position.offset)
        is_asked = fetched.table == self.batch.table and len(fetched.data) == data_bytes_of(self.batch.table)
        if is_asked and stream == capture.stream and offset <= capture.head:
            grades = dict.fromkeys(self.extents, Grade.SOUND)
            grades |= dict.fromkeys(thaw(fetched.unchecked), Grade.TOUCHED if fetched.touched else Grade.UNCHECKED)
            grades |= dict.fromkeys(thaw(fetched.damaged), Grade.DAMAGED)
            data = memoryview(bytearray(fetched.data))
            self._readings[node] = _Reading(offset, data, grades, Blocks(), fetched.expected)

    def bring_up_to_date(self) -> int:
        """Returns the position that every copy is then at. One that the log cannot bring there is dropped."""
        end = self._source.capture.settled_head()
        for node, reading in list(self._readings.items()):
            start = reading.offset
            try:
                has_arrived = roll_forward(self._source, self.batch, reading.data, start, end, reading.written)
            except (Trimmed, Damaged):
                has_arrived = False
            reading.offset = end
            if not has_arrived:
                del self._readings[node]
        return end

    def versions(self, block: int) -> dict[str, Version]:
        return {node: self._version(node, block) for node in self.nodes}

    def cached(self, block: int) -> bytes | None:
        """What the primary's page cache has, if that is not what its disk has, and may be right."""
        if _CACHE not in self._readings or PRIMARY not in self._readings:
            return None
        found = self._version(_CACHE, block)
        return None if found.grade is Grade.DAMAGED or found.data == self._version(PRIMARY, block).data else found.data

    def patch_of(self, contents: Mapping[int, bytes]) -> Patch:
        """With one row for each block, in the order of `contents`."""
        return Patch(table_of(self.extents[block] for block in contents), b"".join(contents.values()))

    def _version(self, node: str, block: int) -> Version:
        """A copy without a checksum of its own is held to that of a damaged one.

        A short block is not, as a backup's checksum of it covers whatever follows on its device.
        """
        reading, readings = self._readings[node], self._readings.values()
        expected = {one.expected[block] for one in readings if block in one.expected and block not in one.written}
        data = None if block in reading.unreadable else bytes(reading.data[self._places[block]])
        fails = expected and data and len(data) == BLOCK_BYTES and checksum_of(data) not in expected
        grade = reading.grades[block]
        return Version(data, Grade.DAMAGED if fails and grade is not Grade.SOUND else grade)

    def _add_primary(self, place: str, offset: int, data: memoryview, unreadable: Blocks) -> None:
        grades = dict.fromkeys(self.extents, Grade.UNCHECKED) | dict.fromkeys(unreadable, Grade.DAMAGED)
        self._readings[place] = _Reading(offset, data, grades, unreadable)


def _each_block(table: bytes) -> Iterator[Extent]:
    for row in rows(table):
        for at in range(0, row.length, BLOCK_BYTES):
            yield Extent(row.offset + at, min(BLOCK_BYTES, row.length - at), row.disk)
