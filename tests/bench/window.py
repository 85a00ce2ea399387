"""Bytes sent and lag against the window, for 10 s of skewed writes at twice what the link carries."""

import statistics

from bench.measuring import fio, sent_bytes
from bench.stream import lags_during
from support.machine import MIB
from support.nodes import Lab

_WINDOWS = ("1", "16", "128", "1024", "8192", "auto")
_LOAD = "--rw=randwrite --bs=4k --size=64m --random_distribution=zipf:1.2 --rate_iops=2000 --time_based --runtime=10"


def main():
    print(f"{'window':>8}{'sent/written':>14}{'':22}{'mean lag':>9}{'most':>8}")
    with Lab() as lab:
        a, _ = lab.node("a"), lab.node("b")
        a.add(64 * MIB, "--set", "bandwidth=4MiB/s", "--set", "compression=off")
        for window in _WINDOWS:
            a.volrep("set", "v", f"window={window}")
            written, sent = a.volume()["written_bytes"], sent_bytes(a)
            lags = lags_during(a, lambda: fio(a.frontend("device"), _LOAD))
            a.wait()
            share, mean = (sent_bytes(a) - sent) / (a.volume()["written_bytes"] - written), statistics.mean(lags)
            print(
                f"{window:>8}{share:14.2f} {'#' * round(share * 20):21}"
                f"{mean:7.2f} s{lags[-1]:6.2f} s {'#' * round(mean * 6)}"
            )
