"""How long drills, failovers and recovery from a power cut take, as the volume grows."""

import os
import signal
import statistics
import time

from bench.measuring import sent_bytes, timed, write_noise
from support.machine import GIB, MIB, eventually, put
from support.nodes import Lab
from support.writer import Writer

_ROUNDS, _CHANGED_BYTES = 3, 64 * MIB


def main():
    print(f"{'size':>8}{'data':>10}{'power cut':>11}{'sent':>10}{'drill':>8}{'failover':>10}")
    for gibibytes in (10, 100):
        _at_size(gibibytes * GIB)
    for fault in (signal.SIGKILL, signal.SIGSTOP):
        seconds = [_automatic(fault) for _ in range(_ROUNDS)]
        print(
            f"automatic failover after {fault.name}: "
            f"median {statistics.median(seconds):.2f} s, most {max(seconds):.2f} s"
        )


def _at_size(size_bytes):
    """The volume is sparse, with data spread evenly over it. The same amount changes at each size."""
    with Lab() as lab:
        a, b, _ = lab.node("a", disk_bytes=4 * GIB), lab.node("b"), lab.node("w", "--witness")
        image = a.add(size_bytes)
        for offset in range(0, size_bytes, 64 * MIB):
            write_noise(image, MIB, offset)
        a.wait()
        cuts, sent, drills, failovers = [], [], [], []
        for _ in range(_ROUNDS):
            a.stop()
            a.start()
            put(a.frontend("file"), GIB, os.urandom(_CHANGED_BYTES))
            a.cut_power()
            a.restore_power()
            cuts.append(timed(lambda: (a.start(), a.wait())))
            sent.append(sent_bytes(a))
            drills.append(b.json("drill", "v", "--check", "true")["rto_seconds"])
        for old, new in [(a, b), (b, a), (a, b)]:
            old.kill()
            time.sleep(2)  # no operator is faster than the dead node's lease on the metadata
            failovers.append(timed(new.volrep, "failover", "v"))
            old.start()
            new.wait()
    cut, sent, drill, failover = map(statistics.median, (cuts, sent, drills, failovers))
    print(
        f"{size_bytes // GIB:4} GiB{size_bytes // 64 // MIB:6} MiB"
        f"{cut:9.2f} s{sent / MIB:6.0f} MiB{drill:6.2f} s{failover:8.2f} s"
    )


def _automatic(fault):
    with Lab() as lab:
        a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
        a.add(64 * MIB, "--set", "mode=sync", "--set", "failover=auto")
        writer = Writer(64 * MIB)
        with writer.running(a.frontend("file")):
            writer.await_more()
            a.signal(fault)
            began = time.monotonic()
            eventually(lambda: "primary in generation 2" in b.log)
            put(b.frontend("device"), 0, bytes(512))
            seconds = time.monotonic() - began
            a.kill()
        return seconds
