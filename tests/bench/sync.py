"""`mode=sync` against QEMU's write-blocking mirror, and against PostgreSQL's own synchronous standby, in turns."""

import statistics

from bench.database import loaded_server, mounted, plain_device, transactions_per_second
from bench.frontends import Mirror
from bench.measuring import fio
from support.machine import GIB, MIB, eventually, run
from support.nodes import Lab, assert_same
from support.postgres import Postgres

_SIZE, _TURNS, _ROUNDS = 512 * MIB, 9, 3


def main():
    for part, size_bytes in ((against_the_mirror, _SIZE), (against_a_standby, 2 * GIB)):
        with Lab() as lab:
            a, b = lab.node("a"), lab.node("b")
            a.add(size_bytes)
            a.volrep("set", "v", "mode=sync")
            part(lab, a, b)


def against_the_mirror(lab, a, b):
    mirror = Mirror(lab, is_sync=True)
    mirror.settle()
    for target in (targets := (a.frontend("nbd"), mirror.uri)):
        fio(target, f"--size={_SIZE} --rw=write --bs=1m")
    a.wait()
    run("sync")
    eventually(lambda: a.volume()["backups"][0]["current"])
    options = f"--size={_SIZE} --io_size={4 * MIB} --rw=randwrite --bs=4k --fsync=1"
    _show("flushed writes", "the mirror", [[fio(t, options)["write"]["iops"] for t in targets] for _ in range(_TURNS)])
    assert_same(a, b)


def against_a_standby(lab, a, _):
    servers = [loaded_server(lab, device) for device in (a.frontend("device"), plain_device(lab))]
    (standby := Postgres(lab, mounted(lab, plain_device(lab)))).follow(servers[1])
    lab.enter_context(standby.running())
    servers[1].ask("alter system set synchronous_standby_names = '*'")
    servers[1].ask("select pg_reload_conf()")
    eventually(lambda: servers[1].ask("select sync_state from pg_stat_replication") == "sync")
    a.wait()
    run("sync")
    eventually(lambda: a.volume()["backups"][0]["current"])
    _show("transactions", "a standby", [[transactions_per_second(s) for s in servers] for _ in range(_ROUNDS)])


def _show(work, rival, rounds):
    ours, theirs = (statistics.median(rates) for rates in zip(*rounds, strict=True))
    ratios = sorted(first / second for first, second in rounds)
    print(
        f"{ours:.0f} {work}/s against {theirs:.0f} with {rival}: {statistics.median(ratios):.2f}x, "
        f"from {ratios[0]:.2f}x to {ratios[-1]:.2f}x"
    )
