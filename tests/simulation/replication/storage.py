"""Images with a page cache that can be lost, and stores whose commits are atomic but can fail or rot."""

import copy
import errno

from volrep.agent.store.disks import Fingerprint
from volrep.agent.store.keyvalue import Damaged
from volrep.kernel_shim.patches import BLOCK_BYTES, DATA, ROW, Extent, data_bytes_of, fits


class File:
    """`data` is what reads see: `durable` with the `unsynced` writes laid over it.

    On a primary, `data` is what the application wrote. Reads of an offset that is `flipped` give another byte.
    Blocks that are `bad` cannot be read until they have been written whole.
    """

    sector_bytes = 512

    def __init__(self, data=b"", inode=0, now_ns=0):
        self.flipped = self._flipped_if_lost = self.bad = frozenset()
        self.data, self.durable, self.unsynced = bytearray(data), bytes(data), []
        self.inode, self.modified_ns, self.changed_ns, self._synced_ns = inode, now_ns, now_ns, now_ns

    def write(self, offset, data, now_ns):
        self.data[offset : offset + len(data)] = data
        self.unsynced.append((offset, bytes(data)))
        if self.flipped:
            covered = frozenset(at for at in self.flipped if offset <= at < offset + len(data))
            self.flipped, self._flipped_if_lost = self.flipped - covered, self._flipped_if_lost | covered
        if self.bad:
            end = offset + len(data) + BLOCK_BYTES * (offset + len(data) >= len(self.data))
            self.bad = frozenset(b for b in self.bad if not offset <= b * BLOCK_BYTES <= end - BLOCK_BYTES)
        self.modified_ns = self.changed_ns = now_ns

    def bad_blocks_in(self, offset, length):
        return sorted(block for block in self.bad if offset - BLOCK_BYTES < block * BLOCK_BYTES < offset + length)

    def read(self, start, end):
        data = self.data[start:end]
        for at in self.flipped:
            if start <= at < end:
                data[at - start] ^= 0x40
        return data

    def extend(self, size_bytes, now_ns):
        if size_bytes > len(self.data):
            self.write(size_bytes, b"", now_ns)
            self.data += bytes(size_bytes - len(self.data))

    def sync(self):
        self._flipped_if_lost = frozenset()
        if self.unsynced:
            self.durable, self.unsynced, self._synced_ns = bytes(self.data), [], self.modified_ns

    def drop_pages(self, random):
        """Each unsynced write is kept, lost or torn between sectors."""
        data, share = bytearray(self.durable.ljust(len(self.data), b"\0")), random.choice([0, 0.5, 0.9])
        for offset, written in self.unsynced:
            if random.random() < share:
                cut = (offset + random.randint(0, len(written))) // self.sector_bytes * self.sector_bytes - offset
                cut = max(cut, 0)
                first, end = random.choice([(0, len(written)), (0, cut), (cut, len(written))])
                data[offset + first : offset + end] = written[first:end]
        self.data = data[: len(self.data)]
        self.flipped |= {at for at in self._flipped_if_lost if not share}
        self.sync()

    def cut_power(self, random):
        if self.unsynced:
            size_bytes = random.choice([len(self.durable), len(self.data)])
            self.modified_ns = self.changed_ns = random.choice([self._synced_ns, self.modified_ns])
            self.data += self.durable[len(self.data) : size_bytes]
            self.drop_pages(random)
            del self.data[size_bytes:]
            self.durable = bytes(self.data)

    def clone(self):
        clone = copy.copy(self)
        clone.data, clone.unsynced = bytearray(self.data), list(self.unsynced)
        return clone


class FakeDisks:
    """`on_drop` is told when a failed sync has changed what reads see."""

    def __init__(self, machine, files, sizes=None, on_drop=None):
        self._machine, self.files, self.on_drop = machine, files, on_drop
        self.sizes = list(sizes or [len(file.data) for file in files])
        self._is_closed = False

    def read(self, table):
        data, unreadable = self.read_uncached(table)
        if unreadable:
            raise OSError(errno.EIO, "a bad block")
        return data

    def read_uncached(self, table):
        self._check_open()
        if not fits(table, data_bytes_of(table), self.sizes):
            raise ValueError("a table reaches outside the disks")
        data, unreadable = bytearray(), []
        for offset, length, disk, kind in ROW.iter_unpack(table):
            if kind == DATA:
                # In two steps, so that a read can see half of a write.
                for first, end in ((offset, offset + length // 2), (offset + length // 2, offset + length)):
                    data += self.files[disk].read(first, end)
                    self._machine.step()
                for block in () if self._machine.clock.is_paused else self.files[disk].bad_blocks_in(offset, length):
                    first, end = max(offset, block * BLOCK_BYTES), min(offset + length, (block + 1) * BLOCK_BYTES)
                    at = len(data) - length - offset
                    data[at + first : at + end] = bytes(end - first)
                    unreadable.append(Extent(first, end - first, disk))
        if error := self._machine.failure("read"):
            raise error
        return memoryview(data), unreadable

    def seek(self, disk, offset, *, hole):
        file, size = self.files[disk], self.sizes[disk]
        while offset < size:
            first = offset // BLOCK_BYTES * BLOCK_BYTES
            block = file.read(first, first + BLOCK_BYTES)
            if (block == bytes(len(block))) == hole:
                return offset
            offset = first + BLOCK_BYTES
        return size

    def apply(self, patch):
        self._check_open()
        if not fits(patch.table, len(patch.data), self.sizes):
            raise ValueError("a table reaches outside the disks")
        machine = self._machine
        for row, piece in patch.pieces():
            machine.step()
            data, error = bytes(row.length) if piece is None else piece, machine.failure("write")
            self.files[row.disk].write(row.offset, data[: row.length // 2] if error else data, machine.wall_ns())
            machine.has_changed |= not machine.clock.is_paused
            if error:
                raise error

    def sync(self):
        self._check_open()
        machine = self._machine
        for file in self.files:
            machine.step()
            if file.unsynced and (error := machine.failure("sync")):
                file.drop_pages(machine.random)
                machine.has_changed = True
                if self.on_drop:
                    self.on_drop()
                raise error
            file.sync()
        machine.step()

    def start_writeback(self):
        pass

    def grow(self, sizes):
        for disk, size in enumerate(sizes):
            if size > self.sizes[disk]:
                self._machine.step()
                if error := self._machine.failure("write"):
                    raise error
                self.files[disk].extend(size, self._machine.wall_ns())
                self.sizes[disk] = size

    def cut_back(self, sizes):
        for disk, size in enumerate(sizes):
            self._machine.step()
            if size < self.sizes[disk]:
                self.files[disk].write(0, b"", self._machine.wall_ns())
                del self.files[disk].data[size:]
                self.sizes[disk] = size

    def fingerprints(self):
        return [Fingerprint(len(file.data), file.inode, file.modified_ns, file.changed_ns) for file in self.files]

    def close(self):
        self._is_closed = True

    def _check_open(self):
        if self._is_closed:
            raise OSError(errno.EBADF, "the disks are closed")


class FakeStore:
    """A record that has rotted is None."""

    def __init__(self, machine, records, *, is_of_volume=True):
        self._machine, self.records, self._is_of_volume = machine, records, is_of_volume

    def get(self, key):
        self._machine.step()
        if self.records.get(key, b"") is None:
            raise Damaged("a record fails its checksum")
        return self.records.get(key)

    def keys(self, prefix):
        return sorted(key for key in self.records if key.startswith(prefix))

    def commit(self, put, delete=()):
        def take_space():
            if error := self._machine.failure("store"):
                raise error

        self._machine.step()
        take_space() if self._is_of_volume else self._machine.space.retrying(take_space)
        for key in delete:
            self.records.pop(key, None)
        self.records.update({key: bytes(value) for key, value in put.items()})
        self._machine.has_changed |= self._is_of_volume
        self._machine.step()

    def close(self):
        pass


class _StateFile(FakeDisks):
    """A plain file beside the stores, whose device it shares. A power cut can tear it between any two words."""

    def __init__(self, machine, file):
        file.sector_bytes = 8
        super().__init__(_StateDevice(machine), [file])


class _StateDevice:
    has_changed = False

    def __init__(self, machine):
        self._machine, self.clock, self.random = machine, machine.clock, machine.random
        self.step, self.wall_ns = machine.step, machine.wall_ns

    def failure(self, _operation):
        return self._machine.failure("store") if self._machine.space.room in (None, 0) else None


class FakeFolder:
    def __init__(self, machine):
        self._machine, self.stores, self.ruined, self.files = machine, {}, set(), {}

    def open_file(self, name):
        return _StateFile(self._machine, self.files.setdefault(name, File()))

    def open(self, name):
        if name in self.ruined:
            raise Damaged(f"{name} is damaged")
        return FakeStore(self._machine, self.stores.setdefault(name, {}))

    def exists(self, name):
        return name in self.stores

    def delete(self, name):
        if name in self.stores:
            self._machine.step()
            del self.stores[name]
            self._machine.has_changed = True
        self.ruined.discard(name)
        self.files.pop(name, None)

    def close(self):
        pass
