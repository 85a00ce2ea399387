"""The record of every request that the heads' clients made, block by block."""

import collections
import itertools
import threading
import time

from chaos.heads import linearizability
from chaos.heads.linearizability import Request
from chaos.oracle import BLOCK, Violation, content

# Pairs of neighbours, far enough apart that a copy can be clean at one pair and dirty at another.
PAIRS = (0, 64, 128)


class History:
    """A request may span blocks. As on any disk, it is atomic only for each of them."""

    def __init__(self):
        self.counts, self._began = collections.Counter(), time.monotonic()
        self._lock, self._values = threading.Lock(), itertools.count(1)
        self._writes, self._reads = collections.defaultdict(dict), collections.defaultdict(list)

    def write(self, client, disk, blocks):
        with self._lock:
            request = Request(client, True, next(self._values), self._now())
            self._note_write(request, blocks)
        disk.write(blocks[0] * BLOCK, b"".join(content(request.value, block) for block in blocks))
        with self._lock:
            self._note_write(request._replace(ended=self._now()), blocks)
            self.counts["writes"] += 1

    def read(self, client, disk, blocks):
        began = self._now()
        data = disk.read(blocks[0] * BLOCK, len(blocks) * BLOCK)
        ended = self._now()
        with self._lock:
            for at, block in enumerate(blocks):
                held = data[at * BLOCK : (at + 1) * BLOCK]
                if held != content(value := int.from_bytes(held[:8], "little"), block):
                    raise Violation(f"{client} read a garbled block {block}, {len(held)} bytes that begin as {value}")
                self._reads[block].append(Request(client, False, value, began, ended))
            self.counts["reads"] += 1

    def check(self):
        with self._lock:
            blocks = {block: [*self._writes[block].values(), *reads] for block, reads in self._reads.items()}
        for block, requests in blocks.items():
            linearizability.check(requests, f"block {block}")

    def lost_power(self, _node):
        """It excuses nothing here, since a write that has completed is on every current backup."""

    def _note_write(self, request, blocks):
        for block in blocks:
            self._writes[block][request.value] = request

    def _now(self):
        return time.monotonic() - self._began
