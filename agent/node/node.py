"""The running node: it joins the layers, and keeps its volumes and its own entry in step with the cluster."""

import contextlib
import logging
import threading

from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.records import replace
from volrep.agent.node.boot_guard import BootGuard
from volrep.agent.operations import add, adopt, remove, table
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.scrub import Scrubber
from volrep.agent.volume import dispatch
from volrep.kernel_shim.process import return_free_memory

_TICK_SECONDS = 5.0
_log = logging.getLogger(__name__)


class Node:
    """`handlers` are for connections from peers, and `commands` for the control socket."""

    def __init__(self, agent: Agent) -> None:
        self.agent, self.cluster, self.news = agent, agent.cluster, threading.Event()
        self.handlers, self.commands = dispatch.listen(agent.volumes), table.for_operator(agent)
        self._online: dict[str, bool] = {}
        self._boot_guard, self._scrubber = BootGuard(agent), Scrubber(agent)
        for kind in (add.Add, adopt.Adopt, remove.Remove):
            self.commands.after(kind, self._boot_guard.update_rules)
        table.offer_to_peers(agent)
        self.cluster.mesh.changed = self._peer_changed

    def start(self) -> None:
        self.agent.volumes.start()
        self._boot_guard.start()
        threading.Thread(target=self._run, name="node", daemon=True).start()

    def stop(self) -> None:
        self.agent.stopping.set()
        self.agent.volumes.stop()

    def network_changed(self) -> None:
        self.agent.presence.network_changed.set()
        self.cluster.mesh.hurry()
        for node in self.cluster.members.nodes:
            self._peer_changed(node, True)

    def _run(self) -> None:
        agent, turning = self.agent, self.agent.watchdog.watch("acting on the cluster's records")
        while not agent.stopping.is_set():
            self.news.clear()
            with turning:
                self.cluster.absorb()
                self._log_changes()
                agent.volumes.follow_cluster()
                self._scrubber.look()
                with contextlib.suppress(VolrepError, OSError):
                    agent.presence.save_what_is_unsaved()
                    if self.cluster.metadata.has_quorum():
                        agent.presence.keep_entry_true()
                        self._give_first_backups()
            if not self.news.wait(_TICK_SECONDS):
                return_free_memory()

    def _give_first_backups(self) -> None:
        me = self.cluster.me
        first = [node for node in self.cluster.members.storage_nodes() if node != me][:1]
        for descriptor in self.cluster.volumes.values():
            if first and descriptor.wants_backup and descriptor.primary == me:
                self.cluster.change_volume(
                    descriptor, lambda d: replace(d, backups=first, wants_backup=False) if d.wants_backup else d
                )

    def _log_changes(self) -> None:
        reachable = self.cluster.mesh.reachable()
        for node in [node for node in self.cluster.members.nodes if node != self.cluster.me]:
            if (online := node in reachable) != self._online.get(node, False):
                self._online[node] = online
                state = "online" if online else f"offline: {self.cluster.mesh.trouble_with(node)}"
                _log.log(
                    logging.INFO if online else logging.WARNING, "node %s is %s", self.cluster.name_of(node), state
                )

    def _peer_changed(self, node: str, online: bool) -> None:
        dispatch.peer_changed(self.agent.volumes, node, online)
        self.news.set()
