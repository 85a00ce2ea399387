"""A pack: patches in the order in which they apply. Segment 0 is its index, and each later one the data of a patch."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from volrep.agent.archive.digests import digests_of
from volrep.agent.archive.errors import DamagedObject
from volrep.agent.archive.sealing import TAG_BYTES, Sealed, seal
from volrep.agent.store.packing import Malformed, Packed, pack
from volrep.kernel_shim.native import Buffer
from volrep.kernel_shim.patches import MAX_DISKS, Patch

_LEVEL = 3
_ANY_SIZES = [(1 << 63) - 1] * MAX_DISKS


class Entry(msgspec.Struct, frozen=True, array_like=True):
    """One patch in the index. As in `Packed`, the table and the data are compressed if shorter than stated."""

    table_bytes: int
    data_bytes: int
    table: bytes
    stored_bytes: int
    digests: bytes


@dataclass(frozen=True)
class Compressed:
    entry: Entry
    data: Buffer


def compress(key: bytes, patch: Patch) -> Compressed:
    packed = pack(patch, _LEVEL)
    # zstd's result keeps the allocation of its input's size, which a copy gives back.
    data = bytes(packed.data) if len(packed.data) < packed.data_bytes else packed.data
    return Compressed(
        Entry(packed.table_bytes, packed.data_bytes, packed.table, len(data), digests_of(key, patch)), data
    )


def encode_pack(key: bytes, name: str, patches: Sequence[Compressed]) -> bytes:
    index = msgspec.msgpack.encode([patch.entry for patch in patches])
    return seal(key, name, [index, *(patch.data for patch in patches)])


class Pack:
    """Raises `DamagedObject`. Its tables and digests need only the beginning of the object, its patches all of it."""

    def __init__(self, sealed: Sealed) -> None:
        self.name, self._sealed = sealed.name, sealed
        try:
            self.entries = msgspec.msgpack.decode(sealed.first(), type=list[Entry])
        except msgspec.DecodeError as error:
            raise DamagedObject(self.name, f"is malformed ({error})") from None
        self._starts = [sealed.first_end]
        for entry in self.entries:
            self._starts.append(self._starts[-1] + entry.stored_bytes + TAG_BYTES)

    def check_length(self) -> None:
        self._sealed.check_ends_at(self._starts[-1])

    def table(self, number: int) -> bytes:
        try:
            return self._packed(number, b"").checked_table(_ANY_SIZES)
        except Malformed as error:
            raise DamagedObject(self.name, f"is malformed ({error})") from None

    def patch(self, number: int, sizes: Sequence[int]) -> Patch:
        data = self._sealed.segment(number + 1, self._starts[number], self._starts[number + 1])
        try:
            return self._packed(number, data).unpack(sizes)
        except Malformed as error:
            raise DamagedObject(self.name, f"is malformed ({error})") from None

    def _packed(self, number: int, data: bytes) -> Packed:
        entry = self.entries[number]
        return Packed(entry.table_bytes, entry.data_bytes, entry.table, memoryview(data))
