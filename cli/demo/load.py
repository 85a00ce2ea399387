"""The demo's application: a small ledger that writes as a database does, and remembers every write that it made.

Run as a program, it is the check of the demo's drill.
"""

import hashlib
import os
import random
import struct
import sys
import time

from volrep.cli.demo.disk import Disk

DISK_BYTES, PAGE_BYTES = 64 << 20, 4096

_PAGES, _JOURNAL_PAGES = DISK_BYTES // PAGE_BYTES, 1024
_STAMP = struct.Struct(">Q")
_ROW_BYTES = 56
_ROWS = (PAGE_BYTES - _STAMP.size) // _ROW_BYTES
_PAYEES = ("bakery", "bookshop", "chemist", "garage", "grocer", "landlord", "railway", "waterworks")
_TRANSFERS_IN_A_COMMIT, _COMMITS_PER_SECOND = 16, 125


class Ledger:
    """A transfer appends to the journal and updates an account's page; a few accounts get most transfers.

    Each page is stamped with the number of the write that made it, so an image tells how far it got.
    """

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self._pages: dict[int, bytes] = {}
        self._random = random.Random(1)

    def work(self, disk: Disk, seconds: float) -> None:
        """Ends on a commit, not on a pause."""
        due = time.monotonic()
        deadline = due + seconds
        while max(due, now := time.monotonic()) < deadline:
            time.sleep(max(0, due - now))
            self.commit(disk)
            due += 1 / _COMMITS_PER_SECOND

    def commit(self, disk: Disk) -> None:
        for _ in range(_TRANSFERS_IN_A_COMMIT):
            transfer, rank = len(self.writes) // 2, self._random.random() ** 12
            row = self._row(page := _JOURNAL_PAGES + int(rank * (_PAGES - _JOURNAL_PAGES)))
            self._append(disk, transfer // _ROWS % _JOURNAL_PAGES, row)
            self._append(disk, page, row)
        disk.flush()

    def image_after(self, count: int) -> bytes:
        image = bytearray(DISK_BYTES)
        for offset, data in self.writes[:count]:
            image[offset : offset + PAGE_BYTES] = data
        return bytes(image)

    def moment_of(self, image: bytes) -> int | None:
        """After how many writes the disk looked exactly like this, if it ever did."""
        count = max(_STAMP.unpack_from(image, offset)[0] for offset in range(0, len(image), PAGE_BYTES))
        return int(count) if image == self.image_after(count) else None

    def rewind(self, count: int) -> None:
        del self.writes[count:]
        self._pages = {offset // PAGE_BYTES: data[_STAMP.size :].rstrip(b"\0") for offset, data in self.writes}

    def _row(self, account: int) -> bytes:
        pick = self._random
        text = f"{pick.getrandbits(48):012x} {account:08} {pick.choice(_PAYEES):10} {pick.uniform(1, 900):9.2f} settled"
        return text.ljust(_ROW_BYTES).encode()

    def _append(self, disk: Disk, page: int, row: bytes) -> None:
        if page not in self._pages:  # accounts have a past; empty pages would flatter the compression
            self._pages[page] = b"".join(self._row(page) for _ in range(_ROWS * (page >= _JOURNAL_PAGES)))
        rows = self._pages[page] = (self._pages[page] + row)[-_ROWS * _ROW_BYTES :]
        data = (_STAMP.pack(len(self.writes) + 1) + rows).ljust(PAGE_BYTES, b"\0")
        disk.write(page * PAGE_BYTES, data)
        self.writes.append((page * PAGE_BYTES, data))


if __name__ == "__main__":
    with open(os.environ["VOLREP_DEVICE"], "rb") as view:
        sys.exit(hashlib.file_digest(view, "sha256").hexdigest() != sys.argv[1])
