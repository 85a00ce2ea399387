"""What a node does once it is found to be a clone, and what every node then says. `net.places` does the finding.

A clone stands aside until the operator deletes its marker. It must outlast a restart of the clone, or the clone would
take the place whenever the first node was down.
"""

import contextlib
import logging
import threading
from collections.abc import Callable

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.layout import Layout, read_json, write_json
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.net.addresses import Address, parse_address
from volrep.agent.net.callers import Holder

MARKER = "clone.json"

_LOOK_SECONDS = 1.0
_log = logging.getLogger(__name__)


def warnings(cluster: Cluster) -> list[str]:
    places = cluster.mesh.places
    if places.first:
        return [_own_warning(cluster, places.first)]
    return [_warning_of(cluster, node, where) for node, where in places.clones().items()]


def forget(layout: Layout) -> None:
    (layout.root / MARKER).unlink(missing_ok=True)


class CloneWatch:
    def __init__(self, layout: Layout, cluster: Cluster) -> None:
        self._path, self._cluster, self._places = layout.root / MARKER, cluster, cluster.mesh.places
        self._is_unsaved = False

    def start(self, own_address: Address, changed: Callable[[], None]) -> None:
        """Comes before anything is dialled or served. A node at a new address first looks who is at its old one."""
        cluster = self._cluster

        def stood_aside() -> None:
            _log.error("%s", warnings(cluster)[0])
            self._is_unsaved = not self._path.exists()
            self.save()
            changed()

        self._places.stood_aside = stood_aside
        self._places.sighted = lambda node, where: _log.warning("%s", _warning_of(cluster, node, where))
        entry = cluster.members.nodes.get(cluster.me)
        if self._path.exists():
            cluster.mesh.stand_aside(Holder(self._stored_address() or (entry.address if entry else str(own_address))))
        elif entry and (recorded := parse_address(entry.address)) != own_address:
            look = threading.Thread(target=cluster.mesh.look_for_first, args=(recorded,), name="mesh", daemon=True)
            look.start()
            look.join(_LOOK_SECONDS)

    def save(self) -> None:
        if self._is_unsaved and (first := self._places.first):
            try:
                write_json(self._path, {"first": first.address})
            except OSError as error:
                _log.debug("cannot save that this node is a clone: %s", describe(error))
            else:
                self._is_unsaved = False

    def _stored_address(self) -> str | None:
        """A marker counts whatever is in it."""
        with contextlib.suppress(VolrepError, OSError):
            return str(parse_address(str((read_json(self._path) or {}).get("first", ""))))
        return None


def _own_warning(cluster: Cluster, first: Holder) -> str:
    name = cluster.name_of(cluster.me)
    return (
        f"This node is a clone: node {name} was already running, at {first.address}, with the same identity. "
        "So it neither replicates nor votes, and starts serving no volume. Run `volrep stop` here. To make it a node "
        "of its own, start it with an empty --dir, another --name and --join. Only if the other is gone for good, "
        f"delete {MARKER} from the state directory here and run `volrep reload`."
    )


def _warning_of(cluster: Cluster, node: str, where: str) -> str:
    name = cluster.name_of(node)
    return (
        f"A clone of node {name} is running at {where}, and is kept out. Run `volrep stop` there. "
        f"Do not use `volrep node remove`, which would remove the real {name}."
    )
