"""How fast `verify` reads, and what a scrub costs an idle volume and one that flushes every write."""

import statistics
import time

from bench.measuring import cpu_seconds, fio, processes_of, timed, write_noise
from support.machine import MIB, eventually, run, sparse
from support.nodes import Lab

_SIZE_BYTES, _SECONDS, _ROUNDS = 1024 * MIB, 5, 4
_LOAD = f"--rw=randwrite --bs=4k --size=64m --fsync=1 --time_based --runtime={_SECONDS}"


def main():
    with Lab() as lab:
        a, b = lab.node("a"), lab.node("b")
        write_noise(image := sparse(lab.new_path(), _SIZE_BYTES), _SIZE_BYTES)
        a.volrep("add", "v", "--image", image, "--set", "mode=sync")
        a.wait()
        run("sync", "--file-system", lab.root)
        print(f"verify: {_SIZE_BYTES / MIB / timed(a.volrep, 'verify', 'v'):.0f} MiB/s")
        a.volrep("set", "v", "scrub=1s")
        eventually(lambda: a.volume()["scrub"]["running"])  # and a pass that has begun goes on at any interval
        figures = {"off": [], "30d": []}
        for setting in [*figures] * _ROUNDS:
            a.volrep("set", "v", f"scrub={setting}")
            time.sleep(1)
            pids = [*processes_of(a), *processes_of(b)]
            before = cpu_seconds(pids)
            time.sleep(_SECONDS)
            idle, job = (cpu_seconds(pids) - before) / _SECONDS, fio(a.frontend("device"), _LOAD)
            figures[setting].append(
                (idle, job["write"]["iops"], job["sync"]["lat_ns"]["percentile"]["99.000000"] / 1e6)
            )
        assert a.volume()["scrub"]["running"], "the pass ended before the measurement did"
    print(f"{'scrub':>6}{'idle, of a core':>18}{'flushed writes/s':>18}{'99% of flushes':>16}")
    for setting, rows in figures.items():
        idle, writes, flush_ms = map(statistics.median, zip(*rows, strict=True))
        print(f"{setting:>6}{idle:18.1%}{writes:18.0f}{flush_ms:13.2f} ms")
