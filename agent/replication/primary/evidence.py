"""A few blocks as several copies hold them, each read at a position of its own and then brought to a common one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from volrep.agent.replication.messages import Fetched
from volrep.agent.replication.primary.blame import PRIMARY, Grade, Version
from volrep.agent.replication.primary.overlay import roll_forward
from volrep.agent.replication.primary.source import Source
from volrep.agent.store.blocks import Batch, Blocks, blocks_in, thaw
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.log import Trimmed
from volrep.kernel_shim.patches import BLOCK_BYTES, Extent, Patch, data_bytes_of, rows, table_of


@dataclass
class _Reading:
    offset: int
    data: memoryview
    grades: dict[int, Grade]
    unreadable: Blocks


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
        return list(self._readings)

    def read_primary(self) -> None:
        offset = self._source.capture.head
        data, unreadable = self._source.disks.read_uncached(self.batch.table)
        self._add_primary(offset, data, blocks_in(unreadable))

    def assume_primary_unreadable(self) -> None:
        blank = memoryview(bytearray(data_bytes_of(self.batch.table)))
        self._add_primary(self._source.capture.head, blank, self.batch.blocks)

    def add_backup(self, node: str, fetched: Fetched) -> None:
        """Ignores blocks that are not those which were asked for, or not at a position of this stream."""
        capture, (stream, offset) = self._source.capture, (fetched.position.stream, fetched.position.offset)
        is_asked = fetched.table == self.batch.table and len(fetched.data) == data_bytes_of(self.batch.table)
        if is_asked and stream == capture.stream and offset <= capture.head:
            grades = dict.fromkeys(self.extents, Grade.SOUND)
            grades |= dict.fromkeys(thaw(fetched.unchecked), Grade.TOUCHED if fetched.touched else Grade.UNCHECKED)
            grades |= dict.fromkeys(thaw(fetched.damaged), Grade.DAMAGED)
            self._readings[node] = _Reading(offset, memoryview(bytearray(fetched.data)), grades, Blocks())

    def bring_up_to_date(self) -> int:
        """Returns the position that every copy is then at. One that the log cannot bring there is dropped."""
        end = self._source.capture.settled_head()
        for node, reading in list(self._readings.items()):
            try:
                has_arrived = roll_forward(self._source, self.batch, reading.data, reading.offset, end)
            except (Trimmed, Damaged):
                has_arrived = False
            reading.offset = end
            if not has_arrived:
                del self._readings[node]
        return end

    def versions(self, block: int) -> dict[str, Version]:
        return {
            node: Version(
                None if block in reading.unreadable else bytes(reading.data[self._places[block]]), reading.grades[block]
            )
            for node, reading in self._readings.items()
        }

    def patch_of(self, contents: Mapping[int, bytes]) -> Patch:
        """With one row for each block, in the order of `contents`."""
        return Patch(table_of(self.extents[block] for block in contents), b"".join(contents.values()))

    def _add_primary(self, offset: int, data: memoryview, unreadable: Blocks) -> None:
        grades = dict.fromkeys(self.extents, Grade.UNCHECKED) | dict.fromkeys(unreadable, Grade.DAMAGED)
        self._readings[PRIMARY] = _Reading(offset, data, grades, unreadable)


def _each_block(table: bytes) -> Iterator[Extent]:
    for row in rows(table):
        for at in range(0, row.length, BLOCK_BYTES):
            yield Extent(row.offset + at, min(BLOCK_BYTES, row.length - at), row.disk)
