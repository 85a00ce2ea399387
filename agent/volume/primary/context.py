"""What the threads of one primary share: its uplinks, its in-sync runner, and the one that drains its ring."""

import threading
from collections.abc import Callable

from volrep.agent.cluster.records import Descriptor
from volrep.agent.net.pacing import Pacer
from volrep.agent.replication.fanout.fanout_set import FanoutSet
from volrep.agent.replication.primary.source import Source
from volrep.agent.volume.context import Context
from volrep.agent.volume.primary.health import DiskHealth
from volrep.agent.volume.primary.meter import Meter
from volrep.kernel_shim.ring import Ring


class PrimaryContext:
    """`descriptor` is the one that the primary acts on. `progressed` is called when a backup has got further."""

    def __init__(
        self, volume: Context, ring: Ring, source: Source, progressed: Callable[[], None],
        look_for_bypass: Callable[[], None],
    ) -> None:  # fmt: skip
        self.cluster, self.watchdog, self.wake, self.notice = (
            volume.cluster,
            volume.watchdog,
            volume.wake,
            volume.notice,
        )
        self._volume, self.descriptor = volume, volume.home.local.descriptor
        self.ring, self.source, self.progressed = ring, source, progressed
        self.look_for_bypass = look_for_bypass
        self.fanout, self.pacer = FanoutSet(source, ring.wake_senders), Pacer()
        self.health = DiskHealth(lambda: ring.failed_io, volume.wake)
        self.is_giving_way = False
        self._write_meter, self._lock = Meter(), threading.Lock()

    def adopt(self, descriptor: Descriptor) -> None:
        """Ignores a descriptor that has been overtaken. Only a forced quorum can take the revision back."""
        with self._lock:
            ours = self.descriptor
            is_later = (descriptor.generation, descriptor.revision) >= (ours.generation, ours.revision)
            if is_later or descriptor == self._volume.descriptor:
                self.descriptor = descriptor

    def write_rate(self) -> float:
        return self._write_meter.sample(self.ring.written_bytes)
