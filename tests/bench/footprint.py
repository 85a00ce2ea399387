"""Memory and processor time: idle, under load, and at ten times the size, the backlog and the volumes."""

import threading
import time

from bench.measuring import cpu_seconds, fio, memory_bytes, processes_of, timed
from support.machine import GIB, MIB, put
from support.nodes import Lab

_LOADS = ("--rw=randwrite --bs=4k --iodepth=16 --norandommap", "--rw=write --bs=1m --iodepth=4")


def peaks_during(nodes, load):
    """The most memory that each node used, in MiB, and the seconds that the load took."""
    groups, peaks, seconds = [processes_of(node) for node in nodes], [0] * len(nodes), []
    worker = threading.Thread(target=lambda: seconds.append(timed(load)))
    worker.start()
    while worker.is_alive():
        peaks = [max(peak, memory_bytes(pids) // MIB) for peak, pids in zip(peaks, groups, strict=True)]
        time.sleep(0.05)
    return *peaks, seconds[0]


def idle_share(node):
    time.sleep(12)  # until the last intent bits are cleared
    pids = processes_of(node)
    before = cpu_seconds(pids)
    time.sleep(20)
    return (cpu_seconds(pids) - before) / 20


def main():
    for size_bytes in (100 * GIB, 1024 * GIB):
        with Lab() as lab:
            a, b = lab.node("a"), lab.node("b")
            a.add(size_bytes)

            def load(node=a, size_bytes=size_bytes):
                for options in _LOADS:
                    fio(node.frontend("nbd"), f"--size={size_bytes} --time_based --runtime=8 {options}")
                node.volrep("wait", "v", seconds=1200)

            primary, backup, _ = peaks_during([a, b], load)
            written = a.volume()["written_bytes"] / GIB
            print(
                f"{size_bytes // GIB} GiB volume, {written:.1f} GiB written flat out: "
                f"primary {primary} MiB, backup {backup} MiB"
            )
    _backlogs()
    _volumes()


def _backlogs():
    with Lab() as lab:
        a, b = lab.node("a"), lab.node("b")
        a.add(8 * GIB)
        print(f"idle, one volume: primary {idle_share(a):.2%} of a core, backup {idle_share(b):.2%}")
        for offset, backlog in ((0, 200), (GIB, 2000)):
            b.stop()
            fio(a.frontend("nbd"), f"--rw=write --bs=1m --offset={offset} --size={backlog}m --fsync_on_close=1")
            b.start()
            primary, backup, seconds = peaks_during([a, b], a.wait)
            print(f"backlog of {backlog} MiB: {seconds:.1f} s, primary {primary} MiB, backup {backup} MiB")


def _volumes():
    with Lab() as lab:
        a, b = lab.node("a"), lab.node("b")
        for first, count in ((0, 10), (10, 100)):
            adding = timed(lambda f=first, c=count: [a.volrep("add", f"v{n}", "--size", "1G") for n in range(f, c)])

            def load(count=count):
                for volume in a.status()["volumes"]:
                    put(volume["disks"][0]["device"], 0, bytes([count]) * MIB)
                    a.wait(volume["name"])

            primary, backup, _ = peaks_during([a, b], load)
            times = f"add {adding / (count - first):.2f} s, status {timed(a.status):.3f} s"
            print(f"{count} volumes: primary {primary} MiB, backup {backup} MiB; {times}, idle {idle_share(a):.1%}")
