"""pgbench on ext4, on volrep's loop device and on a plain one, in turns."""

import re
import statistics

from bench.measuring import sent_bytes
from support.machine import GIB, MIB, eventually, run, sparse
from support.nodes import Lab
from support.postgres import Postgres

_ROUNDS, _LOAD = 3, ("--client=4", "--time=10")


def main():
    with Lab() as lab:
        a, _ = lab.node("a"), lab.node("b")
        a.add(2 * GIB)
        servers = [loaded_server(lab, device) for device in (a.frontend("device"), plain_device(lab))]
        run("sync")
        a.wait()
        written, sent = a.volume()["written_bytes"], sent_bytes(a)
        rounds = [[transactions_per_second(server) for server in servers] for _ in range(_ROUNDS)]
        a.wait()
        written, sent = a.volume()["written_bytes"] - written, sent_bytes(a) - sent
    ours, plain = (statistics.median(rates) for rates in zip(*rounds, strict=True))
    share = statistics.median(first / second for first, second in rounds)
    print(f"{ours:.0f} transactions/s against {plain:.0f}: {share:.0%} of the plain device's")
    print(f"{written / MIB:.0f} MiB written, {sent / MIB:.1f} MiB sent: {written / sent:.1f}x fewer bytes")


def plain_device(lab):
    return run("losetup", "--find", "--show", sparse(lab.new_path(), 2 * GIB)).stdout.strip()


def mounted(lab, device):
    run("mkfs.ext4", "-qF", "-E", "lazy_itable_init=0,lazy_journal_init=0", device)
    (folder := lab.new_path()).mkdir()
    run("mount", device, folder)
    lab.callback(eventually, lambda: run("umount", folder, check=False).returncode == 0)
    return folder


def loaded_server(lab, device):
    server = lab.enter_context(Postgres(lab, mounted(lab, device)).running())
    run(*server.pgbench("--initialize", "--quiet", "--scale=10"))
    server.ask("checkpoint")
    return server


def transactions_per_second(server):
    rate = float(re.search(r"tps = ([\d.]+)", run(*server.pgbench(*_LOAD)).stdout)[1])
    server.ask("checkpoint")  # so that the data pages count, and are not written during the other's turn
    return rate
