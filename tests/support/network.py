"""Hosts in network namespaces of their own, joined by a bridge in another. Nothing touches the machine's network."""

import secrets
import subprocess
import sys
from pathlib import Path

from support.machine import run
from support.nodes import Node


def holds_address(node, address):
    return f" {address}/" in run(*node.prefix, "ip", "-oneline", "addr").stdout


class Network:
    def __init__(self, lab, round_trip_seconds=0):
        self._lab, self._tag, self._hosts = lab, f"volrep-{secrets.token_hex(3)}", {}
        self._switch = self._namespace("switch")
        self._delay_line = None
        if round_trip_seconds:
            command = [*self._switch, sys.executable, Path(__file__).with_name("delay_line.py"), round_trip_seconds / 2]
            self._delay_line = lab.enter_context(
                subprocess.Popen(list(map(str, command)), stdin=subprocess.PIPE, bufsize=0)
            )
        else:
            run(*self._switch, "ip", "link", "add", "hub", "up", "type", "bridge")

    def host(self, name):
        """The prefix that runs a command there, and its address. Its interface is eth0."""
        inside, number = self._namespace(name), len(self._hosts) + 1
        run(*self._switch, "ip", "link", "add", f"to{number}", "up", "type", "veth",
            "peer", "name", "eth0", "netns", f"{self._tag}-{name}")  # fmt: skip
        if self._delay_line:
            self._delay_line.stdin.write(f"to{number}\n".encode())
        else:
            run(*self._switch, "ip", "link", "set", f"to{number}", "master", "hub")
        self._hosts[name] = address = f"192.0.2.{number}"
        run(*inside, "ip", "-batch", "-", input=f"addr add {address}/24 dev eth0\nlink set eth0 up\nlink set lo up\n")
        return inside, address

    def node(self, name, *arguments, **traits):
        """Starts a node with the default port, which finds its own address and joins the first that is running."""
        running = [node for node in self._lab.nodes if node.process and node.process.poll() is None]
        inside, address = self.host(name)
        node = Node(self._lab, name, host=address, prefix=inside, **traits)
        node.start("--name", name, *(["--join", running[0].volrep("invite").stdout] if running else []), *arguments)
        return node

    def cut(self, ones, others):
        """Packets between the two groups vanish, so connections go silent without closing."""
        for these, those in ((ones, others), (others, ones)):
            addresses = ", ".join(self._hosts[node.name] for node in those)
            chain = f"type filter hook input priority 0; ip saddr {{ {addresses} }} drop;"
            for node in these:
                run(*node.prefix, "nft", "-f", "-", input=f"table inet cut {{ chain in {{ {chain} }}; }}\n")

    def drop_only(self, pairs):
        """Of each (sender, receiver), packets vanish in that direction alone. Replaces the previous call's pairs."""
        for name in self._hosts:
            senders = {self._hosts[sender.name] for sender, receiver in pairs if receiver.name == name}
            rules = "".join(f"ip saddr {address} drop; " for address in sorted(senders))
            chain = f"chain in {{ type filter hook input priority 0; {rules}}}"
            script = f"add table inet pairs\ndelete table inet pairs\ntable inet pairs {{ {chain}; }}\n"
            run("nsenter", f"--net=/run/netns/{self._tag}-{name}", "nft", "-f", "-", input=script)

    def heal(self):
        for name in self._hosts:
            run("nsenter", f"--net=/run/netns/{self._tag}-{name}", "nft", "flush", "ruleset")

    def limit(self, node, megabits):
        """Caps what a node can send."""
        burst = max(16, int(megabits))
        tbf = f"tbf rate {megabits}mbit burst {burst}kb latency 50ms"
        run(*node.prefix, "tc", "qdisc", "replace", "dev", "eth0", "root", *tbf.split())

    def _namespace(self, name):
        run("ip", "netns", "add", full := f"{self._tag}-{name}")
        self._lab.callback(run, "ip", "netns", "delete", full)
        # Unlike `ip netns exec`, this leaves the node's mounts where the test can see them.
        return ["nsenter", f"--net=/run/netns/{full}"]
