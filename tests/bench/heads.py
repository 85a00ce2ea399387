"""The pause of a live switchover, a remote head against qemu-nbd with TLS, and clean reads against a primary's.

Rivals take turns, and ratios are medians. The processor time is that of the servers, without the client's.
"""

import functools
import os
import statistics
import threading
import time
from pathlib import Path

from system.crashes import background

from bench.measuring import cpu_seconds, fio, processes_of
from support.machine import KIB, MIB, eventually, run, sparse, unused_port
from support.nbd import Export
from support.nodes import Lab, assert_same

_SIZE, _ROUNDS, _SWITCHOVERS = 128 * MIB, 5, 8
_READS, _TURN_SECONDS = "--rw=randread --bs=4k --iodepth=16", 0.7
_WRITE_PAUSE_SECONDS, _WRITES_PER_FLUSH = 0.001, 8


def main():
    with Lab() as lab:
        a, b, c = (lab.node(name) for name in "abc")
        print(f"{'Pause of a live switchover':34} median ms  worst ms  worst between them, ms")
        for mode in ("async", "sync"):
            _pauses(a, b, mode)
        print(f"{'4 KiB at depth 16':34}      IOPS  rival's  ratio  processor µs a request  rival's")
        _remote_head(lab, a, c)
        _clean_reads(a, b)


class _Writer(threading.Thread):
    """Writes 4 KiB at a time over NBD, and keeps the longest that a write or a flush has taken."""

    def __init__(self, disk):
        super().__init__(daemon=True)
        self._disk, self._longest_seconds, self._count, self._is_stopped = disk, 0.0, 0, False
        self.start()

    def longest_during(self, action, *arguments, **options):
        self._longest_seconds = 0.0
        action(*arguments, **options)
        count = self._count
        eventually(lambda: self._count > count + _WRITES_PER_FLUSH)
        return self._longest_seconds

    def stop(self):
        self._is_stopped = True
        self.join()

    def run(self):
        while not self._is_stopped:
            self._time(self._disk.write, self._count * 4 * KIB % _SIZE, os.urandom(4 * KIB))
            self._count += 1
            if self._count % _WRITES_PER_FLUSH == 0:
                self._time(self._disk.flush)
            time.sleep(_WRITE_PAUSE_SECONDS)

    def _time(self, request, *arguments):
        began = time.monotonic()
        request(*arguments)
        self._longest_seconds = max(self._longest_seconds, time.monotonic() - began)


def _pauses(a, b, mode):
    """The writer stays on a, so the primary leaves it and comes back in turns. A pause includes what follows the
    command, such as the old primary's return as a backup."""

    def move(target):
        a.call("switchover_live", volume=mode, to=target.name)
        target.call("wait", volume=mode, seconds=100)
        time.sleep(0.2)

    a.add(_SIZE, "--backup", "b", "--set", f"mode={mode}", name=mode)
    pauses, between = [], []
    with Export(a, mode).connect() as disk:
        writer = _Writer(disk)
        for target in (b, a) * (_SWITCHOVERS // 2):
            between.append(writer.longest_during(time.sleep, 0.3))
            pauses.append(writer.longest_during(move, target))
        writer.stop()
    assert_same(a, b, name=mode)
    figures = (1000 * seconds for seconds in (statistics.median(pauses), max(pauses), max(between)))
    print("{:34}{:10.0f}{:10.0f}{:24.0f}".format(f"mode={mode}", *figures))


def _remote_head(lab, a, c):
    """Neither side has a backup, and one client speaks NBD to both."""

    def turn(uri, request, *certificates):
        count, seconds = run(client, uri, request, _TURN_SECONDS, *certificates).stdout.split()
        return int(count), int(count) / float(seconds)

    run("gcc", "-O2", "-o", client := lab.new_path(), Path(__file__).with_name("nbd_load.c"), "-lnbd")
    a.add(_SIZE, "--set", "backups=", name="remote", wait=False)
    c.volrep("attach", "remote")
    _fill(head := c.frontend("nbd", "remote"))
    _fill(image := sparse(lab.new_path(), _SIZE))
    uri, certificates, pid = _qemu_nbd_with_tls(lab, image)
    for request in ("read", "write"):
        ours = functools.partial(turn, head, request), processes_of(a) + processes_of(c)
        _compare(
            f"Remote head, qemu-nbd: {request}s", ours, (functools.partial(turn, uri, request, certificates), [pid])
        )


def _clean_reads(a, b):
    """The rival is a volume whose primary is its only head, so that it forwards nothing."""

    def turn(target):
        job = fio(target, f"--size={_SIZE} {_READS} --time_based --runtime={_TURN_SECONDS * 1000:.0f}ms")["read"]
        return job["total_ios"], job["iops"]

    many = ["--set", "mode=sync", "--set", "failover=auto", "--set", "writers=many"]
    for name, settings in (("shared", many), ("plain", [])):
        a.add(_SIZE, "--backup", "b", *settings, name=name)
        _fill(a.frontend("nbd", name))
        a.wait(name)
    b.volrep("attach", "shared")
    pids = processes_of(a) + processes_of(b)
    for kind in ("nbd", "device"):
        targets = b.frontend(kind, "shared"), a.frontend(kind, "plain")
        _compare(f"Clean reads, a primary: {kind}", *((functools.partial(turn, each), pids) for each in targets))


def _fill(target):
    """The same way for every side, so that all have the image in the page cache."""
    fio(target, f"--size={_SIZE} --rw=write --bs=1m --direct=0 --end_fsync=1")


def _compare(title, ours, theirs):
    """A side is a function that returns its number of requests and their rate, and the processes that serve them."""

    def measure(turn, pids):
        before = cpu_seconds(pids)
        count, iops = turn()
        return iops, 1e6 * (cpu_seconds(pids) - before) / count

    rounds = [(*measure(*ours), *measure(*theirs)) for _ in range(_ROUNDS)]
    iops, cost, their_iops, their_cost = map(statistics.median, zip(*rounds, strict=True))
    ratio = statistics.median(each[0] / each[2] for each in rounds)
    print(f"{title:34}{iops:10.0f}{their_iops:9.0f}{ratio:7.2f}{cost:24.1f}{their_cost:9.1f}")


def _qemu_nbd_with_tls(lab, image):
    """Returns its URI, the folder of the certificates, and its process."""
    (folder := lab.new_path()).mkdir()
    run(
        "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "1",
        "-subj", "/CN=authority", "-keyout", "ca-key.pem", "-out", "ca-cert.pem", cwd=folder,
    )  # fmt: skip
    for side in ("server", "client"):
        run(
            "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "1",
            "-CA", "ca-cert.pem", "-CAkey", "ca-key.pem", "-subj", "/CN=127.0.0.1",
            "-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1",
            "-keyout", f"{side}-key.pem", "-out", f"{side}-cert.pem", cwd=folder,
        )  # fmt: skip
    port = unused_port()
    server = lab.enter_context(
        background(
            *("qemu-nbd", "-tf", "raw", "--cache=writeback", "-b", "127.0.0.1", "-p", port, "--tls-creds", "tls"),
            *("--object", f"tls-creds-x509,id=tls,endpoint=server,dir={folder}", image),
        )
    )
    uri = f"nbds://127.0.0.1:{port}/"
    eventually(lambda: run("nbdinfo", f"{uri}?tls-certificates={folder}", check=False).returncode == 0)
    return uri, folder, server.pid
