"""Does what the plan says to a cluster, and undoes each fault when its time is up."""

import contextlib
import fcntl
import os
import signal
import threading
import time
from pathlib import Path

from chaos.cluster import SERVICE_ADDRESS
from chaos.oracle import Violation
from support.machine import eventually, fail_filesystem, run

_CUE_SECONDS, _COMMAND_SECONDS, _TAKEOVER_SECONDS = 4, 150, 5
_CUES = {"switchover": ("running the demote hook", "taking over as primary"), "failover": ("taking over as primary",)}


class Faults:
    """Each kind of fault is the method of that name. A node that is down or frozen suffers only partitions."""

    def __init__(self, cluster, note):
        self._cluster, self._note = cluster, note
        self._repairs, self._commands, self._partitions, self._absent = [], [], [], set()

    def inflict(self, fault, primary=None):
        self.pass_time(fault.after_seconds)
        node = self._victim(fault, primary or self._cluster.primary)
        self._note(f"{fault.kind} {node.name} {fault.setting}")
        self._cluster.oracle.counts["faults"] += 1
        getattr(self, f"_{fault.kind}")(node, fault)

    def pass_time(self, seconds, until=lambda: False):
        """Returns whether `until` came true."""
        deadline = time.monotonic() + seconds
        while not (happened := until()) and time.monotonic() < deadline:
            time.sleep(0.005)
            self._cluster.check_clients()
            for repair in [repair for repair in self._repairs if repair[0] <= time.monotonic()]:
                self._repairs.remove(repair)
                self._note(repair[1])
                repair[2]()
            self._collect_commands()
            for node in self._cluster.nodes:
                if node not in self._absent and node.process.poll() is not None:
                    raise Violation(f"{node.name} has exited by itself, with code {node.process.returncode}")
        return happened

    def run_out(self):
        """Returns when every fault is undone and every command has ended."""
        if not self.pass_time(_COMMAND_SECONDS, lambda: not self._repairs and not self._commands):
            raise Violation(f"commands hang: {[command.words for _, command, _ in self._commands]}")

    def repair_now(self):
        self._repairs = [(0, description, repair) for _, description, repair in self._repairs]

    def _victim(self, fault, primary):
        return {
            "primary": primary,
            "backup": self._backup(fault, primary),
            "any": _picked(self._cluster.nodes, fault),
        }[fault.victim]

    def _isolate(self, node, fault):
        self._partition(fault, _both_ways([node], self._others(node)))

    def _split(self, node, fault):
        side = [node, _picked(self._others(node), fault)]
        self._partition(fault, _both_ways(side, self._others(*side)))

    def _cut_link(self, node, fault):
        self._partition(fault, _both_ways([node], [_picked(self._others(node), fault)]))

    def _deafen(self, node, fault):
        self._partition(fault, [(other, node) for other in self._others(node)])

    def _mute(self, node, fault):
        self._partition(fault, [(node, other) for other in self._others(node)])

    def _cut_one_way(self, node, fault):
        self._partition(fault, [(node, _picked(self._others(node), fault))])

    def _kill(self, node, fault):
        if self._take_away(node, fault, lambda: _restart(node)):
            node.kill()

    def _stop(self, node, fault):
        if self._take_away(node, fault, lambda: _restart(node)):
            node.process.terminate()  # `volrep stop` would be refused while the client is connected

    def _cut_power(self, node, fault):
        if node in self._absent:
            return
        self._isolate(node, fault)  # a machine without power sends no resets
        self._take_away(node, fault, lambda: (node.restore_power(), _restart(node)))
        for entry in [entry for entry in self._commands if entry[0] is node]:
            entry[1].kill()
            self._commands.remove(entry)
        node.cut_power()
        self._cluster.oracle.lost_power(node.name)
        run(*node.prefix, "ip", "addr", "del", f"{SERVICE_ADDRESS}/24", "dev", "eth0", check=False)

    def _lose_disk(self, node, fault):
        """The node runs on without its image and its state, for longer than a takeover. Then it is rebooted."""
        lasting = fault._replace(lasting_seconds=fault.lasting_seconds + _TAKEOVER_SECONDS)
        if self._take_away(node, lasting, lambda: self._reboot(node)):
            fail_filesystem(node.home)
            self._cluster.oracle.lost_power(node.name)

    def _outlive_disk(self, node, fault):
        """With no other fault to blame, the primary's client must notice nothing but a pause."""
        client, logged = self._cluster.clients[node], len(node.log)
        self.pass_time(_COMMAND_SECONDS, lambda: client.flushed_at > time.monotonic() - 0.1)
        errors = client.errors
        self._absent.add(node)
        fail_filesystem(node.home)
        self.pass_time(_COMMAND_SECONDS, lambda: client.errors > errors or "go on as a head" in node.log[logged:])
        moved_at = time.monotonic()
        self.pass_time(_COMMAND_SECONDS, lambda: client.errors > errors or client.flushed_at > moved_at + 0.5)
        if client.errors > errors or client.flushed_at < moved_at:
            raise Violation(f"the client on {node.name} does not outlive that node's disk")
        self._cluster.oracle.counts["disks outlived"] += 1
        self._later(fault, f"bring back {node.name}", lambda: (self._reboot(node), self._absent.remove(node)))

    def _reboot(self, node):
        node.kill()
        node.forget_memory()
        self._cluster.oracle.lost_power(node.name)
        node.restore_power()
        _restart(node)

    def _freeze(self, node, fault):
        # On a timer, because whatever looks at loop devices waits for a frozen node, and this thread may be doing so.
        thaw = threading.Timer(fault.lasting_seconds, node.signal, [signal.SIGCONT])
        if self._take_away(node, fault, lambda: (thaw.cancel(), node.signal(signal.SIGCONT))):
            node.signal(signal.SIGSTOP)
            thaw.start()
            self._cluster.lab.callback(thaw.cancel)

    def _kill_agent(self, node, _fault):
        if node not in self._absent:
            keeper = node.process.pid
            for child in Path(f"/proc/{keeper}/task/{keeper}/children").read_text().split():
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(child), signal.SIGKILL)

    def _reload(self, node, _fault):
        self._command(node, "reload")

    def _change_setting(self, node, fault):
        self._command(node, "set", "v", fault.setting)

    def _export(self, node, _fault):
        def judge(code):
            if code == 0:
                self._cluster.oracle.judge(path.read_bytes(), f"the export on {node.name}")

        path = self._cluster.lab.new_path()
        self._command(node, "export", "v", path, then=judge)

    def _switchover(self, node, fault):
        primary = self._cluster.primary
        client, target = self._cluster.clients[primary], self._backup(fault, primary)
        if node not in self._absent:
            client.rest(_CUE_SECONDS)  # a disk that is in use does not move
            with self._second_fault(fault, primary):
                self._command(node, "switchover", "v", "--to", target.name, then=lambda _: client.rest(0))

    def _failover(self, _node, fault):
        primary = self._cluster.primary
        if self._cluster.mode == "async":
            self._cluster.oracle.allow_loss()
        with self._second_fault(fault, primary):
            self.inflict(fault.cause, primary)
            self._command(self._backup(fault, primary), "failover", "v", *(["--force"] if fault.force else []))

    @contextlib.contextmanager
    def _second_fault(self, fault, primary):
        """Strikes once a log shows that the change of primary which the block starts is under way."""

        def cues():
            return sum(node.log.count(_picked(_CUES[fault.kind], fault)) for node in self._cluster.storage)

        before = cues()
        yield
        if fault.second and self.pass_time(_CUE_SECONDS, lambda: cues() > before):
            self._cluster.oracle.counts["faults inside a change of primary"] += 1
            self.inflict(fault.second, primary)

    def _partition(self, fault, pairs):
        def apply():
            self._cluster.network.drop_only([pair for partition in self._partitions for pair in partition])

        self._partitions.append(pairs)
        apply()
        links = " ".join(f"{sender.name}>{receiver.name}" for sender, receiver in pairs)
        self._later(fault, f"heal {links}", lambda: (self._partitions.remove(pairs), apply()))

    def _take_away(self, node, fault, bring_back):
        """False if the node is away already."""
        if node in self._absent:
            return False
        self._absent.add(node)
        self._later(fault, f"bring back {node.name}", lambda: (bring_back(), self._absent.remove(node)))
        return True

    def _later(self, fault, description, repair):
        self._repairs.append((time.monotonic() + fault.lasting_seconds, description, repair))

    def _command(self, node, *arguments, then=lambda code: None):
        """It may fail, but must not crash or hang."""
        if node not in self._absent:
            self._commands.append((node, node.spawn(*arguments), then))

    def _collect_commands(self):
        for entry in [entry for entry in self._commands if not entry[1].is_running]:
            self._commands.remove(entry)
            node, command, then = entry
            code, words = command.wait(), command.words[len(node.prefix) + 1 :]
            self._note(f"{node.name}$ {' '.join(words)}: exit {code} {command.output.strip()[-200:] if code else ''}")
            if code == 0:
                self._cluster.oracle.counts[f"{words[0]}s"] += 1
            then(code)

    def _others(self, *nodes):
        return [node for node in self._cluster.nodes if node not in nodes]

    def _backup(self, fault, primary):
        return _picked([node for node in self._cluster.storage if node is not primary], fault)


def _picked(choices, fault):
    return choices[fault.pick % len(choices)]


def _both_ways(ones, others):
    return [pair for one in ones for other in others for pair in ((one, other), (other, one))]


def _restart(node):
    def is_unlocked():
        with open(node.directory / "lock") as lock, contextlib.suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True

    node.process.wait(60)
    eventually(is_unlocked)  # a killed agent can outlast its keeper
    node.launch()
