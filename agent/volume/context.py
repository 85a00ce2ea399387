"""What the parts of one volume share."""

import threading
from collections.abc import Callable

from volrep.agent.base.watchdog import Watchdog
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.records import Descriptor
from volrep.agent.volume.archiving import Archiving
from volrep.agent.volume.host import Host
from volrep.agent.volume.local import Home


class Context:
    """`wake` tells the volume's owner that the facts may have changed, and never blocks."""

    def __init__(
        self, cluster: Cluster, host: Host, home: Home, watchdog: Watchdog, wake: Callable[[], object]
    ) -> None:
        self.cluster, self.host, self.home, self.watchdog, self.wake = cluster, host, home, watchdog, wake
        self._latest, self._lock = home.local.descriptor, threading.Lock()
        self.archiving = Archiving(cluster, host, home, lambda: self.descriptor)

    @property
    def descriptor(self) -> Descriptor:
        """The latest that this node has heard of. A peer may tell of a generation before the metadata store does."""
        self._consider(self.cluster.volumes.get(self._latest.name))
        return self._latest

    @property
    def is_listed(self) -> bool:
        known = self.cluster.volumes.get(self._latest.name)
        return known is not None and known.id == self._latest.id and self.cluster.me in self.descriptor.nodes

    def notice(self, told: Descriptor) -> None:
        """Takes a peer's word for a later generation. Within one, only the metadata store counts."""
        with self._lock:
            if is_news := told.id == self._latest.id and told.generation > self._latest.generation:
                self._latest = told
        if is_news:
            self.wake()

    def _consider(self, known: Descriptor | None) -> None:
        with self._lock:
            latest = self._latest
            if known is None or known is latest or known.id != latest.id or known.generation < latest.generation:
                return
            is_older = (known.generation, known.revision) < (latest.generation, latest.revision)
            if is_older and known.heads != latest.heads and not self.cluster.has_been_fresh:
                return  # what the store had saved before a restart must not bring back a head that was fenced
            if known is self.cluster.volumes.get(latest.name):  # another thread may have taken a newer one meanwhile
                self._latest = known
