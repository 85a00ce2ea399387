"""What stands in for `unreadable.c`: reads that meet a bad block or a dead disk, and wait for the agent."""

from volrep.kernel_shim.patches import Extent
from volrep.kernel_shim.ring import Unreadable

_RECHECK_SECONDS = 0.02


class FailedReads:
    def __init__(self, node, keeper):
        self._node, self._keeper = node, keeper
        self.limit_ns, self.asked, self._count, self._is_taken = 0, None, 0, False

    def is_readable(self, request):
        file = self._node.files[request.disk]
        return "read" not in self._node.machine.broken and not file.bad_blocks_in(request.offset, request.length)

    def await_readable(self, request):
        if self.is_readable(request):
            return True
        self._node.world.note("read fails", self._node.name)
        self._node.world.usage.disk_failed(self._node)
        deadline_ns = self._node.machine.boot_ns() + self.limit_ns
        if not self._wait_while(lambda: self._is_taken, deadline_ns):
            return False
        self._is_taken, self._count = True, self._count + 1
        self.asked = Unreadable(self._count, Extent(request.offset, request.length, request.disk))
        self._keeper.ring_bell()
        is_answered, self._is_taken = self._wait_while(lambda: self.asked, deadline_ns), False
        return is_answered and self.is_readable(request)

    def answer(self, number):
        if number == self._count:
            self.asked = None

    def _wait_while(self, must_wait, deadline_ns):
        node, capture = self._node, self._keeper.capture
        while must_wait():
            if capture.is_fenced or capture.suspension or node.machine.boot_ns() >= deadline_ns:
                return False
            node.world.scheduler.block(_RECHECK_SECONDS)
        return True
