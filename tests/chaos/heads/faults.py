"""The faults of the other modes, and those that only heads can suffer."""

import time

from chaos.faults import Faults
from chaos.heads.plan import WINDOWS
from chaos.oracle import Violation

_WAIT_SECONDS, _OUTLAST_SECONDS, _HUSH_SECONDS, _STALE_SECONDS = 10, 45, 0.5, 0.7


class HeadFaults(Faults):
    def __init__(self, cluster, note):
        super().__init__(cluster, note)
        self._detached = set()

    def play(self, planned):
        """Returns when the round's faults are undone, with the nodes whose clients may have seen errors."""
        cluster, first = self._cluster, planned.first
        victim, self._detached = self._victim(first, cluster.primary), set()
        if planned.is_hushed:
            self._let_write([])
            self.pass_time(_WAIT_SECONDS, lambda: not any(clients.writing for clients in cluster.clients.values()))
            self.pass_time(_HUSH_SECONDS)
        self.inflict(first)
        self._let_write(self._others(victim) if planned.is_hushed else cluster.nodes)
        if planned.second:
            self.inflict(planned.second)
            cluster.oracle.counts["second faults"] += 1
        if planned.is_outlasted:
            self._outlast(victim)
        self.run_out()
        self._let_write(cluster.nodes)
        for node in self._detached:
            self._attach(node)
        if planned.second and planned not in WINDOWS.values():
            return cluster.nodes
        return [victim] if first.kind in ("kill", "cut_power") else []

    def _outlast(self, victim):
        began, others = time.monotonic(), [self._cluster.clients[node] for node in self._others(victim)]
        if not self.pass_time(_OUTLAST_SECONDS, lambda: all(clients.wrote_at > began for clients in others)):
            raise Violation(f"the other heads do not write within {_OUTLAST_SECONDS} s of losing {victim.name}")
        self._note("the other heads write")
        self.pass_time(_STALE_SECONDS)
        self.repair_now()

    def _victim(self, fault, primary):
        return self._cluster.copyless if fault.victim == "copyless" else super()._victim(fault, primary)

    def _let_write(self, nodes):
        for node, clients in self._cluster.clients.items():
            clients.may_write = node in nodes

    def _drop_replies(self, node, fault):
        self._partition(fault, [(self._cluster.primary, node)])

    def _move(self, node, fault):
        target = self._backup(fault, self._cluster.primary)
        self._command(node, "switchover", "v", "--to", target.name, "--live")

    def _reattach(self, node, _fault):
        clients = self._cluster.clients[node]
        clients.is_wanted = False
        self._detached.add(node)
        self.pass_time(_WAIT_SECONDS, lambda: not clients.connected)
        self._command(node, "detach", "v", then=lambda _: self._command(node, "attach", "v"))

    def _attach(self, node):
        """Another fault may have made the first try fail."""
        if not self.pass_time(_OUTLAST_SECONDS, lambda: node.volrep("attach", "v", code=None).returncode == 0):
            raise Violation(f"{node.name} cannot attach again: {node.volrep('attach', 'v', code=None).stderr}")
        self._cluster.clients[node].is_wanted = True
