"""Lag on a free link, and how much of a long, narrow one is filled."""

import random
import statistics
import sys
import threading
import time

from system.crashes import background

from bench import bare_tcp
from bench.measuring import fio, timed, write_noise
from support.machine import MIB, eventually, run
from support.network import Network
from support.nodes import Lab, assert_same

_WAN_BYTES, _WAN_MEGABITS = 200 * MIB, 100


def lags_during(node, load):
    """`lag_seconds` at random moments, in order of size."""
    lags, worker = [], threading.Thread(target=load)
    worker.start()
    while worker.is_alive():
        lags.append(node.backup()["lag_seconds"])
        time.sleep(random.uniform(0, 0.04))
    return sorted(lags)


def main():
    with Lab() as lab:
        a, _ = lab.node("a"), lab.node("b")
        a.add(512 * MIB)
        job = []
        options = "--rw=randwrite --bs=4k --rate_iops=5000 --time_based --runtime=30"
        lags = lags_during(a, lambda: job.append(fio(a.frontend("device"), options)))
        median, p99 = statistics.median(lags) * 1000, lags[len(lags) * 99 // 100] * 1000
        print(
            f"{job[0]['write']['iops']:.0f} writes/s: "
            f"median lag {median:.0f} ms, p99 {p99:.0f} ms, of {len(lags)} samples"
        )
    with Lab() as lab:
        network = Network(lab, round_trip_seconds=0.08)
        a, b = network.node("a"), network.node("b")
        a.add(_WAN_BYTES)
        network.limit(a, _WAN_MEGABITS)
        ours = timed(lambda: (write_noise(a.frontend("file"), _WAN_BYTES), a.wait()))
        assert_same(a, b)
        megabits, bare = (_WAN_BYTES * 8 / 1e6 / seconds for seconds in (ours, _bare_tcp_seconds(a, b)))
        print(
            f"{_WAN_MEGABITS} Mbit/s, 80 ms round trip: {megabits:.1f} Mbit/s of data, "
            f"{megabits / _WAN_MEGABITS:.0%} of the link; bare TCP {bare:.1f} Mbit/s"
        )


def _bare_tcp_seconds(sender, receiver):
    command = [sys.executable, bare_tcp.__file__, receiver.address.rpartition(":")[0]]
    with background(*receiver.prefix, *command):
        eventually(lambda: run(*receiver.prefix, "ss", "-Hltn", f"sport = {bare_tcp.PORT}").stdout)
        return float(run(*sender.prefix, *command, _WAN_BYTES, seconds=120).stdout)
