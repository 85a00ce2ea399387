"""An application on one node, which writes whenever that node lets it and knows nothing of the others."""

import contextlib
import random
import threading
import time

from chaos.oracle import BLOCK, BLOCKS, SIZE_BYTES, Violation
from support.nbd import Export

# Longer than any round of faults. A request that was given up could still take effect, behind the oracle's back.
_HUNG_SECONDS = 180
_BACKUP_READ_SECONDS = 1


class Client:
    """`failure` is what ended it, if anything has. `errors` counts the connections that have failed while it wrote."""

    def __init__(self, node, oracle, hooks, seed):
        self.failure, self.flushed_at, self.errors = None, 0.0, 0
        self._name, self._oracle, self._hooks, self._export = node.name, oracle, hooks, Export(node)
        self._chance, self._read_at = random.Random(f"{seed} {node.name}"), 0.0
        self._rest_until, self._ended, self._busy = 0.0, threading.Event(), threading.Lock()
        threading.Thread(target=self._run, daemon=True).start()

    def rest(self, seconds):
        """Hangs up after the next flush, and stays away for that long."""
        self._rest_until = time.monotonic() + seconds

    @property
    def is_connected(self):
        return self._busy.locked()

    def end(self):
        self._ended.set()

    def _is_wanted(self):
        return not self._ended.is_set() and time.monotonic() >= self._rest_until

    def _run(self):
        try:
            while not self._ended.wait(0.1):
                with self._busy:
                    if self._is_wanted():
                        self._visit()
        except Exception as failure:
            self.failure = failure

    def _visit(self):
        hook_runs = len(self._hooks.runs())
        with contextlib.suppress(OSError):
            try:
                with self._export.connect(_HUNG_SECONDS) as disk:
                    if disk.is_writable:
                        self._write_and_count(disk)
                    else:
                        self._hooks.was_backup_after(hook_runs)
                        self._read_backup(disk)
            except TimeoutError:
                raise Violation(f"a request to {self._name} hangs") from None

    def _read_backup(self, disk):
        if time.monotonic() - self._read_at > _BACKUP_READ_SECONDS:
            self._read_at = time.monotonic()
            self._oracle.saw_backup(self._name, disk.read(0, SIZE_BYTES))

    def _write_and_count(self, disk):
        try:
            self._write(disk)
        except OSError:
            self.errors += 1
            raise

    def _write(self, disk):
        oracle, chance = self._oracle, self._chance
        session = oracle.open_session(self._name, disk.read(0, SIZE_BYTES))
        while self._is_wanted():
            for _ in range(chance.randint(1, 8)):
                block = chance.randrange(chance.choice((16, BLOCKS)))
                if block in oracle.spared:
                    continue
                disk.write(block * BLOCK, oracle.begin_write(session, block))
                oracle.end_write(session, block)
                time.sleep(0.005)  # so that faults often meet unflushed writes
            disk.flush()
            oracle.end_flush(session)
            self.flushed_at = time.monotonic()
