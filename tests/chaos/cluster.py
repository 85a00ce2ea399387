"""The nodes of one trial, with their volume and clients."""

from chaos.client import Client
from chaos.hook_record import HookRecord
from chaos.oracle import SIZE_BYTES, Oracle
from chaos.plan import MODES, WITNESS, node_names
from support.machine import MIB, run
from support.network import Network

SERVICE_ADDRESS = "192.0.2.100"


class Cluster:
    def __init__(self, lab, seed, mode):
        self.lab, self.mode, self.network, self.oracle = lab, mode, Network(lab), Oracle()
        self.nodes = [
            self.network.node(name, *(["--witness"] if name == WITNESS else []), disk_bytes=512 * MIB)
            for name in node_names(seed, mode)
        ]
        self.storage = first, *backups = [node for node in self.nodes if node.name != WITNESS]
        settings = (*MODES[mode], f"address={SERVICE_ADDRESS}/24%eth0")
        first.add(SIZE_BYTES, *(f"--backup={node.name}" for node in backups), *(f"--set={text}" for text in settings))
        self.hooks, self.clients = {}, {}
        for node in self.storage:
            self.hooks[node] = HookRecord(lab.new_path(), is_primary=node is first)
            self.hooks[node].install(node)
            run("sync", "--file-system", node.home)
            self.clients[node] = Client(node, self.oracle, self.hooks[node], seed)
            lab.callback(self.clients[node].end)

    @property
    def primary(self):
        """As the clients see it, since no node can be relied on to answer."""
        return max(self.storage, key=lambda node: self.clients[node].flushed_at)

    def check_clients(self):
        for client in self.clients.values():
            if client.failure:
                raise client.failure
