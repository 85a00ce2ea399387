"""The write path, which outlives the agent: what the application does, and what it is told."""

from volrep.kernel_shim.patches import DATA, ZERO
from volrep.kernel_shim.records import GAP, STALE


class Keeper:
    def __init__(self, node, capture):
        self._node, self._oracle, self.capture = node, node.world.oracle, capture
        self.generation = node.local.generation
        self.is_offered = self.has_unreported_change = False
        self._flushes = []
        node.world.is_unbroken, capture.on_gap = False, self._gap_reported
        self.record_moment()

    def record_moment(self):
        self.moment = self._oracle.record(self._node.files, self.capture.stream, self.capture.head)

    def write(self, disk, offset, length, data=None):
        """Without `data`, a discard. False if the application has to wait, or is turned away."""
        if not self.is_offered or self.has_unreported_change or not self.capture.permits():
            return False
        self._change(disk, offset, length, data, self._node.machine.failure("write"))
        self._oracle.wrote(self._node.name, self.generation)
        return True

    def grow(self, sizes):
        for disk, size in enumerate(sizes):
            self._node.machine.step()
            if size > (before := self.capture.sizes[disk]):
                self.capture.sizes[disk] = size
                self._change(disk, before, size - before, None, None)

    def flush(self):
        node, capture = self._node, self.capture
        if not self.is_offered:
            return
        for file in node.files:
            if file.unsynced and node.machine.failure("sync"):
                file.drop_pages(node.machine.random)
                self.pages_dropped()
                capture.append(GAP)
                self._gap_reported()
                return
            file.sync()
        if capture.held is not None and capture.held < capture.head:
            capture.flush_wanted = capture.head
        self._flushes.append((capture.head, self.moment))
        self.finish_flushes()

    def pages_dropped(self):
        """Until a GAP says so, nobody can know that the image has changed, so nothing else is made to happen."""
        self._node.world.note("pages dropped on a primary")
        self.has_unreported_change = True

    def _gap_reported(self):
        self.has_unreported_change = False
        self.record_moment()

    def finish_flushes(self):
        while self._flushes and self.capture.permits(self._flushes[0][0]):
            self._oracle.flushed(self.generation, self._flushes.pop(0)[1])

    def _change(self, disk, offset, length, data, error):
        node, capture = self._node, self.capture
        node.world.clock.now_ns += 1000
        capture.mark(disk, offset, length)
        written = bytes(length) if data is None else data
        node.quiet_after_ns = node.machine.wall_ns()
        node.files[disk].write(offset, written[: length // 2] if error else written, node.quiet_after_ns)
        capture.append(STALE if error else ZERO if data is None else DATA, disk, offset, length, data or b"")
        self.record_moment()
