"""An archive's objects in their store, and finding its records."""

import contextlib
from collections.abc import Iterator
from itertools import islice

from volrep.agent.archive.errors import DamagedObject, MissingObject, OtherKey, StoreError
from volrep.agent.archive.packs import Pack
from volrep.agent.archive.records import RECORDS, PackId, Record, decode_record, record_name, record_number
from volrep.agent.archive.sealing import Sealed
from volrep.agent.archive.stores import Listed, ObjectStore
from volrep.agent.base.errors import BadValue

_USUAL_INDEX_BYTES = 128 << 10
_KEY_SAMPLES = 16
# Far above what a writer makes. Whatever else has taken an object's name must not fill the memory.
_LONGEST_RECORD_BYTES, _LONGEST_PACK_BYTES = 4 << 20, 96 << 20


class Catalog:
    """Every method raises `StoreError`, and those that read an object `DamagedObject`."""

    def __init__(self, store: ObjectStore, key: bytes) -> None:
        self.store, self.key = store, key

    def listing(self) -> Iterator[tuple[int, Listed]]:
        """The records with their numbers, from the newest."""
        last = None
        for found in self.store.listing(RECORDS):
            if (number := record_number(found.name)) is not None:
                if last is not None and number > last:  # an old point would pass for the newest
                    raise StoreError("The store does not list objects in the order of their names. Use one that does.")
                yield (last := number), found

    def newest_number(self) -> int | None:
        return next((number for number, _ in self.listing()), None)

    def record(self, number: int) -> Record:
        return decode_record(self.key, number, self.store.read(record_name(number), _LONGEST_RECORD_BYTES))

    def newest_sound(self, numbers: Iterator[int] | None = None) -> tuple[int, Record] | None:
        """The newest number, and the newest record that can be read. None if the archive is empty.

        `numbers` are those of a listing that the caller has begun. Raises `BadValue` if the key is wrong.
        """
        numbers, damage = numbers or (number for number, _ in self.listing()), list[DamagedObject]()
        if (newest := next(numbers, None)) is None:
            return None
        with contextlib.suppress(DamagedObject):
            return newest, self.record(newest)
        for number in (newest, *islice(numbers, _KEY_SAMPLES)):
            try:
                return newest, self.record(number)
            except DamagedObject as error:
                damage.append(error)
        if all(isinstance(error, OtherKey) for error in damage):
            raise BadValue("That is not the key of this archive. Give --key-file the key that it was made with.")
        for number in numbers:
            with contextlib.suppress(DamagedObject):
                return newest, self.record(number)
        raise damage[0]

    def create(self, name: str, content: bytes) -> bool:
        """False if another object has the name. A request that was repeated may have found its own first try there."""
        if self.store.create(name, content):
            return True
        try:
            return self.store.read(name) == content
        except MissingObject:
            raise StoreError(f"The store neither takes the object {name} nor has it.") from None

    def pack(self, pack: PackId) -> Pack:
        whole = Pack(Sealed(self.key, pack.name, self.store.read(pack.name, _LONGEST_PACK_BYTES)))
        whole.check_length()
        return whole

    def index_of(self, pack: PackId) -> Pack:
        """Enough of a pack for its tables and digests."""
        sealed = Sealed(self.key, pack.name, self.store.read(pack.name, _USUAL_INDEX_BYTES))
        if sealed.first_end > len(sealed.stored):
            sealed = Sealed(self.key, pack.name, self.store.read(pack.name, min(sealed.first_end, _LONGEST_PACK_BYTES)))
        return Pack(sealed)
