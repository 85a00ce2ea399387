"""Routes between real agents, over links with a limited rate and a delay."""

import os
import statistics

from bench.measuring import timed, write_noise
from support.machine import MIB, put
from support.network import Network
from support.nodes import Lab, assert_same

_MEGABITS = 100


def throughput(primary, topology, size_bytes):
    """Megabits a second, until every backup has it all."""
    primary.volrep("set", "v", f"topology={topology}")
    return size_bytes * 8 / 1e6 / timed(lambda: (write_noise(primary.frontend("file"), size_bytes), primary.wait()))


def main():
    with Lab() as lab:
        network = Network(lab, round_trip_seconds=0.02)
        a, *backups = nodes = [network.node(name) for name in "abcd"]
        a.add(192 * MIB, "--set", "backups=b,c,d")
        network.limit(a, _MEGABITS)
        star, auto = throughput(a, "star", 64 * MIB), throughput(a, "auto", 192 * MIB)
        print(
            f"3 backups, 20 ms, primary at {_MEGABITS} Mbit/s: "
            f"auto {auto:.1f}, star {star:.1f} Mbit/s: {auto / star:.2f}x"
        )
        for node in nodes:
            network.limit(node, _MEGABITS / 20 if node is backups[0] else _MEGABITS)
        chain, auto = throughput(a, "chain", 16 * MIB), throughput(a, "auto", 192 * MIB)
        print(f"all at {_MEGABITS}, one relay at 5%: auto {auto:.1f}, chain {chain:.1f} Mbit/s: {auto / chain:.1f}x")
        assert_same(a, *backups)
    with Lab() as lab:
        network = Network(lab, round_trip_seconds=0.04)
        a, *backups = [network.node(name) for name in "abcdef"]
        a.add(16 * MIB, "--copies", "5", "--set", "mode=sync")
        latency = {}
        for topology in ("chain", "auto"):
            a.volrep("set", "v", f"topology={topology}")
            flushes = [timed(put, a.frontend("file"), 4096 * number, os.urandom(4096)) for number in range(60)]
            latency[topology] = statistics.median(flushes) * 1000
        auto, chain = latency["auto"], latency["chain"]
        print(
            f"5 backups, 40 ms, 4 KiB sync writes: auto {auto:.0f} ms, chain {chain:.0f} ms: {auto / chain:.2f} of it"
        )
        assert_same(a, *backups)
