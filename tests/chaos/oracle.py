"""The record of what clients sent and were told, and the judge of every image. It uses none of volrep's code.

Every write fills one block and has a number of its own, which grows with time. So an image is a tuple with one
number for each block, 0 for a block that was never written.
"""

import collections
import hashlib
import threading
from dataclasses import dataclass

BLOCK, BLOCKS = 4096, 256
SIZE_BYTES = BLOCK * BLOCKS


class Violation(AssertionError):
    pass


def content(number, block):
    if not number:
        return bytes(BLOCK)
    noise = hashlib.shake_128(f"{number} {block}".encode()).digest(BLOCK // 2)
    return (number.to_bytes(8, "little") + noise).ljust(BLOCK, b"\x5a")


@dataclass
class Session:
    """One writable connection. `image` includes the request under way, and `began` is the last write before it."""

    node: str
    image: list[int]
    began: int
    objection: str | None = None  # why the request under way must not succeed


class Oracle:
    """Clients tell it of each request before they send it, and again if it succeeds. They write no `spared` block."""

    def __init__(self):
        self.counts, self.spared = collections.Counter(), frozenset()
        self._lock, self._last_number, self._loss_is_allowed = threading.Lock(), 0, False
        self._moments = {hash((0,) * BLOCKS)}
        self._flushed = [0] * BLOCKS
        self._last_acknowledged = {}
        self._on_disk = {}  # for each primary and block, the numbers that a power cut could leave there
        self._torn = []  # the same, for each power cut that has happened

    def judge(self, data, what):
        """Returns the image, which must be a moment of the past or what a power cut left of one."""
        if len(data) != SIZE_BYTES:
            raise Violation(f"{what} has {len(data)} bytes")
        blocks = [data[offset : offset + BLOCK] for offset in range(0, SIZE_BYTES, BLOCK)]
        image = tuple(int.from_bytes(held[:8], "little") for held in blocks)
        if garbled := [block for block, held in enumerate(blocks) if held != content(image[block], block)]:
            raise Violation(f"{what} has garbled blocks: {garbled[:8]}")
        with self._lock:
            if hash(image) not in self._moments and not any(
                all(number in possible for number, possible in zip(image, torn, strict=True)) for torn in self._torn
            ):
                raise Violation(f"{what} is no moment of the past; its newest write is {max(image)}")
            self.counts["images judged"] += 1
        return image

    def open_session(self, node, data):
        image = self.judge(data, f"the image that {node} serves")
        with self._lock:
            on_disk = self._on_disk.setdefault(node, [set() for _ in image])
            for possible, number in zip(on_disk, image, strict=True):
                possible.add(number)
            return Session(node, list(image), self._last_number)

    def saw_backup(self, node, data):
        self.judge(data, f"the image that backup {node} offers")
        with self._lock:
            self._on_disk.pop(node, None)  # a power cut is no excuse for a backup

    def begin_write(self, session, block):
        """Returns what to write."""
        with self._lock:
            session.objection = self._rival_of(session) or self._loss_in(session.image)
            session.image[block] = self._last_number = self._last_number + 1
            self._moments.add(hash(tuple(session.image)))
            self._on_disk[session.node][block].add(self._last_number)
            return content(self._last_number, block)

    def end_write(self, session, block):
        with self._lock:
            if session.objection and not self._loss_is_allowed:
                raise Violation(f"{session.node} acknowledged write {session.image[block]}, but {session.objection}")
            self._last_acknowledged[session.node] = session.image[block]
            self.counts["writes"] += 1

    def end_flush(self, session):
        with self._lock:
            self._flushed = list(map(max, self._flushed, session.image))
            self._on_disk[session.node] = [{number} for number in session.image]
            self.counts["flushes"] += 1

    def flushed_number(self, block):
        return self._flushed[block]

    def lost_power(self, node):
        with self._lock:
            if on_disk := self._on_disk.get(node):
                self._torn.append([set(possible) for possible in on_disk])

    def allow_loss(self):
        """A manual failover in async mode may lose writes and leave two primaries, until the cluster has settled."""
        with self._lock:
            self._loss_is_allowed = True

    def judge_at_rest(self, copies):
        """`copies` has the bytes of each node, after the last client has gone and the backups have caught up."""
        images = {self.judge(data, f"the copy of {node}") for node, data in copies.items()}
        if len(images) != 1:
            raise Violation("the copies differ at rest")
        with self._lock:
            (image,) = images
            if not self._loss_is_allowed and (loss := self._loss_in(image)):
                raise Violation(f"at rest, {loss}")
            self._flushed, self._loss_is_allowed = list(image), False

    def _rival_of(self, session):
        for node, number in self._last_acknowledged.items():
            if node != session.node and number > session.began:
                return f"{node} had acknowledged write {number} since that connection was opened"
        return None

    def _loss_in(self, image):
        lost = [flushed for flushed, number in zip(self._flushed, image, strict=True) if number < flushed]
        return f"the image lacks flushed writes: {sorted(lost)[-8:]}" if lost else None
