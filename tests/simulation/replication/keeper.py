"""The write path, which outlives the agent: what the application does, and what it is told."""

import errno
from functools import cached_property

from volrep.kernel_shim.head_table import HeadTable
from volrep.kernel_shim.patches import DATA, ZERO
from volrep.kernel_shim.records import GAP, STALE

from simulation.replication.failed_reads import FailedReads
from simulation.replication.head_server import FakeHeadServer, in_shared_memory
from simulation.replication.machine import Violation


class Keeper:
    """`unfit_since_ns` is from when it has turned applications away, if it does. Heads' servers wait in `gated`.

    `suspended` are the requests of its own frontends that wait after a disk error, each with whether it met that error.
    """

    def __init__(self, node, capture):
        self._node, self._world, self.capture = node, node.world, capture
        self.is_offered = self.has_unreported_change = self.was_bypassed = self._has_lost_pages = False
        self.bell = self.written_bytes = self.failed_io = self.healed_bytes = 0
        self.reads = FailedReads(node, self)
        self.waiters, self.senders, self.wake_at, self.flushes = [], [], float("inf"), []
        self.unfit_since_ns = node.world.clock.now_ns
        node.world.thrift.is_unbroken, capture.on_gap = False, self._gap_reported
        self.suspended, capture.on_suspension = [], self._suspension_begins
        node.world.oracle.begin(node.files, capture.stream, capture.head, node.synced)
        self._record_moment()
        node.term.written = self.moment
        self.gated, self._servers, self.era = [], {}, node.world.usage.stream_begins(node, self.moment)

    @cached_property
    def head_table(self):
        return in_shared_memory(HeadTable)

    def serve_head(self, connection, seat):
        self.drop_head(seat)
        self._servers[seat] = FakeHeadServer(self._node, connection, seat)

    def drop_head(self, seat):
        if server := self._servers.get(seat):
            server.stop()
            if self._servers.get(seat) is server:
                del self._servers[seat]

    def drop_heads(self):
        while self._servers:
            self.drop_head(next(iter(self._servers)))

    @property
    def takes_writes(self):
        return self.is_offered and not self.has_unreported_change and self.capture.permits()

    def write(self, disk, offset, length, data=None):
        """Without `data`, a discard. False if the application has to wait, is turned away, or gets an error."""
        return self.takes_writes and self.change(disk, offset, length, data)

    def change(self, disk, offset, length, data):
        """A write that has passed the gate."""
        self._change(disk, offset, length, data, error := self._node.machine.failure("write"))
        self._world.terms.wrote(self._node.term, self.moment)
        return not error

    def rewrite(self, stream, patch, since, sync):
        if stream != self.capture.stream:
            raise OSError(errno.ESTALE, "the volume has been opened again")
        node, written = self._node, []
        for row, data in patch.pieces():
            node.machine.step()
            written.append(not self.has_unreported_change and self.capture.is_untouched(since, row))
            if not written[-1]:
                continue
            if self.capture.is_fenced or self.capture.suspension:
                raise OSError(errno.EIO, "the volume is fenced")
            if node.files[row.disk].data[row.offset : row.offset + row.length] != data:
                raise Violation(f"a repair on {node.name} writes something else than the application last wrote")
            self._world.note("primary healed", node.name)
            if not self.change(row.disk, row.offset, row.length, bytes(data)):
                raise OSError(errno.EIO, "the write has failed")
        if sync and any(written) and not self.sync():
            raise OSError(errno.EIO, "the sync has failed")
        return written

    def grow(self, sizes):
        for disk, size in enumerate(sizes):
            self._node.machine.step()
            if size > (before := self.capture.sizes[disk]):
                if self.capture.is_fenced or self.capture.suspension:
                    raise OSError(errno.EIO, "the volume is fenced")
                self.capture.sizes[disk] = size
                self._change(disk, before, size - before, None, None)

    def flush(self):
        """It has returned, or failed, when it is no longer among the `flushes`."""
        if self.is_offered and not self.has_unreported_change and not self.capture.suspension and self.sync():
            self.flushes.append((self.capture.head, self.moment))
            self.gate_changed()

    def ask_backups(self, position):
        capture = self.capture
        if capture.held is not None and max(capture.held, capture.flush_wanted) < position:
            capture.flush_wanted = position
            self.wake_senders()

    def sync(self):
        node, capture = self._node, self.capture
        self.ask_backups(capture.head)
        for file in node.files:
            if file.unsynced and (error := node.machine.failure("sync")):
                file.drop_pages(node.machine.random)
                self.pages_dropped()
                capture.suspend_after(error.errno)
                capture.append(GAP)
                self._gap_reported()
                self._count_failure(error)
                return False
            file.sync()
        node.synced = self.moment
        return True

    def pages_dropped(self):
        """Until a GAP says so, nobody can know that the image has changed, so nothing else is made to happen."""
        self._world.note("pages dropped on a primary")
        self.has_unreported_change = self._has_lost_pages = True

    def gate_changed(self):
        """Call when the fence, the lease, the position that is held or the offer has changed."""
        self._world.scheduler.wake_all(self.gated)
        self._own_up_to_lost_pages()
        if not self.capture.is_suspended:
            self._world.usage.suspension_ends(self._node, self)
        if self.capture.is_fenced or self.capture.suspension or not self.is_offered:
            self.flushes.clear()
            self.unfit_since_ns = self.unfit_since_ns or self._world.clock.now_ns
            return
        self.unfit_since_ns = None
        while self.flushes and self.capture.permits(self.flushes[0][0]) and not self._node.is_paused:
            self._world.terms.flushed(self._node.term, self.flushes.pop(0)[1])

    def wake_senders(self):
        self.bell += 1
        if self.senders:
            self._world.scheduler.wake_all(self.senders)

    def ring_bell(self):
        self.wake_senders()
        if self.waiters:
            self._world.scheduler.wake_all(self.waiters)

    def _suspension_begins(self):
        self._world.note("suspension", self._node.name)
        self._world.scheduler.after(self.capture.suspension_limit_ns * 21 // 20, self._look_at_deadline)
        self.gate_changed()
        self.ring_bell()

    def _own_up_to_lost_pages(self):
        """Applications that go on with such an image have lost writes that they had not flushed, as on any disk."""
        if self._has_lost_pages and not self.capture.suspension:
            self._has_lost_pages, self.era = False, self._world.usage.writes_lost(self._node)

    def _look_at_deadline(self):
        if self._node.keeper is self and self.capture.suspension and not self._node.is_paused:
            self.gate_changed()

    def _gap_reported(self):
        self.has_unreported_change = False
        self._record_moment()
        self._own_up_to_lost_pages()

    def _count_failure(self, error):
        if error.errno == errno.EIO:
            self.failed_io += 1
            self.ring_bell()

    def _record_moment(self):
        self.moment = self._world.oracle.record(self._node.files, self.capture.stream, self.capture.head)
        self._world.descent.record(self._node.line, self.moment.digest)
        if self._node.old_copy:
            self._node.snapshot.image_changed(self.capture)
        if self.capture.head >= self.wake_at:
            self.wake_at = float("inf")
            self.ring_bell()

    def _change(self, disk, offset, length, data, error):
        node, capture = self._node, self.capture
        self._world.clock.now_ns += 1000
        capture.mark(disk, offset, length)
        node.line.wrote(disk, offset, length)
        written = bytes(length) if data is None else data
        node.quiet_after_ns = node.machine.wall_ns()
        node.files[disk].write(offset, written[: length // 2] if error else written, node.quiet_after_ns)
        if error:
            capture.suspend_after(error.errno)
        capture.append(STALE if error else ZERO if data is None else DATA, disk, offset, length, data or b"")
        capture.sound_head = capture.sound_head if error else capture.head
        self.written_bytes += len(data or b"")
        self._record_moment()
        if error:
            self._count_failure(error)
