"""Starts the real agent as `agent/main.py` does, in a cluster that was formed once and whose stores are then copied."""

import functools
from random import Random
from types import SimpleNamespace

from msgspec.structs import replace

from volrep.agent.cluster import presence
from volrep.agent.cluster.cluster import Cluster
from volrep.agent.cluster.options import Options
from volrep.agent.cluster.records import MEMBERS_KEY, VOLUME_PREFIX, Descriptor, Member, Members, decode, merge
from volrep.agent.net import mesh
from volrep.agent.net.addresses import Address
from volrep.agent.node.node import Node
from volrep.agent.operations.agent import Agent
from volrep.agent.quorum.embedded import EmbeddedMetadata
from volrep.agent.quorum.voter_store import VoterStore
from volrep.agent.store import formats
from volrep.agent.volume.registry import Volumes

from simulation.replication import threads
from simulation.replication.host import FakeHost
from simulation.replication.machine import SECOND, Clock, Machine
from simulation.replication.network import Network, Port
from simulation.replication.scheduler import Process, Scheduler
from simulation.replication.storage import FakeStore

VOLUME, WITNESS = "volume", "w"

_KEY = VOLUME_PREFIX + VOLUME
_SITES = {"c": "far", "d": "far"}


class _WatchedMetadata(EmbeddedMetadata):
    """Tells the world what is proposed, what is committed, and when a quorum is forced. It changes nothing."""

    def __init__(self, node, *arguments):
        super().__init__(*arguments)
        self._node, self._told = node, None

    def swap(self, key, change, timeout_seconds):
        def watched(stored):
            if (changed := change(stored)) != stored and key == _KEY:
                self._node.world.proposed(self._node, decode(stored, Descriptor), decode(changed, Descriptor))
            return changed

        return super().swap(key, watched, timeout_seconds)

    def force(self, without, timeout_seconds):
        self._node.world.note("quorum forced", self._node.name)
        self._node.world.terms.is_split = True
        super().force(without, timeout_seconds)

    def _save(self):
        is_saved = super()._save()
        if is_saved and (stored := self._core.known().get(_KEY)) != self._told:
            self._told = stored
            self._node.world.learnt(decode(stored, Descriptor))
        return is_saved


def _members(names):
    return Members("id", {n: Member(n, f"{n}:7440", b"", n == WITNESS, _SITES.get(n, "")) for n in names})


def _open_cluster(port, names, records, metadata):
    links = mesh.Mesh(port, lambda: Address(port.name, 7440))
    store = FakeStore(port.process.machine, records, is_of_volume=False)
    cluster = Cluster(port.id, _members(names), metadata(port.id, store, presence._Transport(links), merge), links)
    links.topics[presence._METADATA_TOPIC] = cluster.metadata.deliver
    return cluster


def _join(cluster, port, handlers, changed):
    cluster.absorb()
    cluster.metadata.start(changed)
    port.start({**handlers, **cluster.mesh.handlers}, cluster.mesh.admit)


def run_agent(node, port):
    """Returns after a clean stop."""
    cluster = _open_cluster(port, node.world.nodes, node.metadata, functools.partial(_WatchedMetadata, node))
    entry = SimpleNamespace(save_what_is_unsaved=lambda: None, keep_entry_true=lambda: None)
    agent = Agent(None, Options(node.name), entry, cluster, Volumes(cluster, FakeHost(node)), threads.Event(), None)
    running = Node(agent)
    _join(cluster, port, running.handlers, running.news.set)
    running.start()
    node.running = running
    agent.stopping.wait()
    running.stop()


@functools.cache
def _formed(names):
    def run(process):
        port = Port(network, process, lambda: None)
        clusters.append(cluster := _open_cluster(port, names, stores[process.name], EmbeddedMetadata))
        if process.name == names[0]:
            cluster.metadata.found({MEMBERS_KEY: formats.encode(cluster.members), _KEY: formats.encode(blank)})
        _join(cluster, port, {}, lambda: None)

    clock, random, blank = Clock(), Random(0), Descriptor("id", VOLUME, [], names[0], [])
    scheduler, stores, clusters = Scheduler(clock, random), {name: {} for name in names}, []
    network = Network(scheduler, names)
    for name in names:
        scheduler.spawn(process := Process(name, Machine(clock, random)), "main", run, process)
    scheduler.run(10 * SECOND)
    scheduler.close()
    if not all(cluster.metadata.is_voting() for cluster in clusters):
        raise RuntimeError("the cluster did not form")
    return stores


def metadata_stores(names, descriptor):
    """The records of each node of a formed cluster that has this volume. Call before the world's scheduler is made."""
    stores = {name: dict(records) for name, records in _formed(names).items()}
    for name, records in stores.items():
        stored = VoterStore(name, FakeStore(Machine(Clock(), Random(0)), records), 0)
        entries = stored.committed.entries
        entry = replace(entries[_KEY], value=formats.encode(descriptor))
        stored.commit(replace(stored.committed, entries=entries | {_KEY: entry}))
        records |= stored.take_writes()
    return stores
