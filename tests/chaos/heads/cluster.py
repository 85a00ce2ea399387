"""Nodes that are all heads of one volume, and what must come true of them with no operator once a fault has ended."""

import time

from volrep.agent.base.errors import VolrepError

from chaos.heads.clients import Clients
from chaos.heads.history import PAIRS, History
from chaos.oracle import SIZE_BYTES, Violation
from support.machine import MIB, eventually, run
from support.network import Network

_COPYLESS = "h"
_LAYOUTS = ("abh", "abch")
_SETTINGS = ("mode=sync", "failover=auto", "writers=many")
_SETTLING_SECONDS = 60


class HeadsCluster:
    """`primary` is the one on which it last settled."""

    def __init__(self, lab, seed):
        self.lab, self.network, self.clients = lab, Network(lab), {}
        self.nodes = [self.network.node(name, disk_bytes=512 * MIB) for name in _LAYOUTS[seed % len(_LAYOUTS)]]
        self.storage = self.primary, *backups = [node for node in self.nodes if node.name != _COPYLESS]
        self.copyless = self.nodes[-1]
        options = [f"--backup={node.name}" for node in backups] + [f"--set={text}" for text in _SETTINGS]
        self.primary.add(SIZE_BYTES, *options)
        for node in self.nodes[1:]:
            node.volrep("attach", "v")
        self.oracle = History()
        for node in self.nodes:
            run("sync", "--file-system", node.home)
            self.clients[node] = Clients(node, self.oracle, seed)
            lab.callback(self.clients[node].end)

    def check_clients(self):
        for clients in self.clients.values():
            if clients.failure:
                raise clients.failure

    def take_errors(self):
        errors = {}
        for node, clients in self.clients.items():
            errors[node], clients.errors = clients.errors, []
        return errors

    def settle(self):
        """Waits under load until every client is served and every backup could take over."""
        began = time.monotonic()
        while complaint := self._complaint(began):
            self.check_clients()
            if time.monotonic() - began > _SETTLING_SECONDS:
                self.oracle.check()
                raise Violation(f"{_SETTLING_SECONDS} s after the last fault, {complaint}")
            time.sleep(0.2)

    def compare_copies(self):
        """Ends the clients. Each copy then counts as one more read."""
        for clients in self.clients.values():
            clients.end()
        eventually(lambda: not any(clients.connected for clients in self.clients.values()), _SETTLING_SECONDS)
        self.check_clients()
        self.primary.wait()
        copies = {node.name: _Copy(node.export().read_bytes()) for node in self.storage}
        if len({copy.data for copy in copies.values()}) != 1:
            raise Violation("the copies differ at rest")
        for first in PAIRS:
            self.oracle.read("the copies", copies[self.primary.name], [first, first + 1])
        self.oracle.check()

    def _complaint(self, since):
        try:
            volumes = {node.name: node.volume() for node in self.nodes}
        except VolrepError as error:
            return f"a node gives no status: {error}"
        if None in volumes.values():
            return "a node does not know the volume"
        said = {name: volume["attention"] for name, volume in volumes.items()}
        if waiting := [name for clients in self.clients.values() for name in clients.unserved_since(since)]:
            return f"{waiting} are not served: {said}"
        if len(named := {volume["primary"] for volume in volumes.values()}) != 1:
            return f"the nodes name as primary {named}"
        (self.primary,) = (node for node in self.storage if node.name in named)
        backups = volumes[self.primary.name]["backups"]
        ready = [backup["node"] for backup in backups if backup["state"] == "streaming" and backup["current"]]
        return None if len(ready) == len(self.storage) - 1 else f"the backups that could take over are {ready}: {said}"


class _Copy:
    def __init__(self, data):
        self.data = data

    def read(self, offset, length):
        return self.data[offset : offset + length]
