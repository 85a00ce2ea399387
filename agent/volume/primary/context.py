"""What the threads of one primary share: its uplinks, its warden and its tender."""

from collections.abc import Callable
from dataclasses import dataclass, field

from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.records import Descriptor
from volrep.agent.net.pacing import Pacer
from volrep.agent.replication.fanout.fanout_set import FanoutSet
from volrep.agent.replication.primary.source import Source
from volrep.agent.volume.primary.meter import Meter
from volrep.kernel_shim.ring import Ring


@dataclass
class PrimaryContext:
    """Only `descriptor` is ever replaced. `superseded` takes a later one that a backup knows of."""

    cluster: Cluster
    descriptor: Descriptor
    ring: Ring
    source: Source
    fanout: FanoutSet
    progressed: Callable[[], None]
    superseded: Callable[[Descriptor], None]
    pacer: Pacer = field(default_factory=Pacer)
    write_meter: Meter = field(default_factory=Meter)

    def write_rate(self) -> float:
        return self.write_meter.sample(self.ring.written_bytes)
