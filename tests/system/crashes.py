"""Kills and power cuts at random moments, under load. For a long run: python -m system.crashes --rounds 200

Two volumes are under way at once: one of two disks, judged against an independent record of its writes, and one with
SQLite on ext4, whose integrity check must pass on every copy.
"""

import argparse
import contextlib
import random
import subprocess
import sys
import time

from support.machine import GIB, MIB, eventually, run
from support.nodes import Lab, assert_same
from support.writer import Writer

_SIZES = (6 * MIB, 3 * MIB)
_FAULTS = [(side, fault) for side in ("primary", "backup") for fault in ("agent", "kill", "power", "power")]

_TRANSFERS = """
import random, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
while True:
    amount, payer, payee = random.randrange(100), random.randrange(500), random.randrange(500)
    db.executescript(f'''begin;
        update accounts set balance = balance - {amount}, note = randomblob(300) where id = {payer};
        update accounts set balance = balance + {amount}, note = randomblob(300) where id = {payee};
        commit''')
"""
_ACCOUNTS = """create table accounts (id integer primary key, balance integer, note blob);
    create index by_note on accounts (note);
    insert into accounts select value, 0, randomblob(300) from generate_series(0, 499)"""


@contextlib.contextmanager
def background(*command):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def torment(lab, rounds, seed, report=lambda _: None):
    chance = random.Random(seed)
    primary, backup = lab.node("a", disk_bytes=2 * GIB), lab.node("b", disk_bytes=2 * GIB)
    primary.volrep("add", "v", *(word for size in _SIZES for word in ("--size", size)), "--set", "log-size=4MiB")
    primary.volrep("add", "db", "--size", "32M")
    run("mkfs.ext4", "-qF", primary.frontend("device", "db"))
    with lab.mounted(primary.frontend("device", "db")) as folder:
        run("sqlite3", folder / "bank", _ACCOUNTS)
    writer, faults = Writer(*_SIZES, seed=seed), []
    for number in range(rounds):
        faults = faults or chance.sample(_FAULTS, len(_FAULTS))
        side, fault = faults.pop()
        report(f"round {number + 1}: {fault} on the {side}")
        _round(lab, primary, backup, writer, primary if side == "primary" else backup, fault, chance.uniform(0.1, 2))


def _round(lab, primary, backup, writer, victim, fault, seconds):
    for name in ("v", "db"):
        primary.wait(name)
    (folder := lab.new_path()).mkdir()
    run("mount", "-o", "errors=continue", primary.frontend("device", "db"), folder)
    frontends, survives = (
        [primary.frontend("device", disk=0), primary.frontend("file", disk=1)],
        victim is backup or fault == "agent",
    )
    with writer.running(frontends), background(sys.executable, "-c", _TRANSFERS, folder / "bank") as bank:
        time.sleep(seconds)
        {"agent": victim.kill_agent, "kill": victim.kill, "power": victim.cut_power}[fault]()
        if victim is backup and fault != "agent":
            if fault == "power":
                backup.restore_power()
            backup.start()
        if survives:
            writer.await_more(50)
            assert bank.poll() is None, "the database got an error"
            _check_database(lab, backup.export(name="db"))
            backup.volrep(
                "drill", "v", "--check", f'cp "$VOLREP_DEVICE_0" {folder}-0; cp "$VOLREP_DEVICE_1" {folder}-1'
            )
            writer.moment_of(f"{folder}-0", f"{folder}-1")
    run("umount", folder)
    if not survives:
        _recover_primary(lab, primary, backup, writer, fault)
    for name, disk in (("v", 0), ("v", 1), ("db", 0)):
        assert_same(primary, backup, name=name, disk=disk)
    images = [primary.frontend("file", disk=disk) for disk in range(2)]
    assert not survives or writer.moment_of(*images) == len(writer.writes)
    writer.go_on_from(*images)
    for path in lab.root.glob("file-*"):
        path.rmdir() if path.is_dir() else path.unlink()


def _recover_primary(lab, primary, backup, writer, fault):
    eventually(lambda: backup.backup()["state"] == "offline")
    backup.volrep("stop")
    backup.process.wait(30)
    backup.start()  # so that it has applied all that it got, and its two exports are of one moment
    writer.moment_of(*(backup.export("--disk", disk) for disk in range(2)))
    _check_database(lab, backup.export(name="db"))
    if fault == "power":
        primary.restore_power()
    primary.start()
    writer.assert_has_flushed(*(primary.frontend("file", disk=disk) for disk in range(2)))
    _check_database(lab, primary.export(name="db"))


def _check_database(lab, image):
    with lab.mounted(image) as folder:
        found = run("sqlite3", folder / "bank", "pragma integrity_check; select sum(balance), count(*) from accounts")
    assert found.stdout.split() == ["ok", "0|500"], found.stdout
    run("e2fsck", "-fn", image)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    options = parser.parse_args()
    print(f"seed {options.seed}", flush=True)
    with Lab() as lab:
        try:
            torment(lab, options.rounds, options.seed, lambda line: print(line, flush=True))
        except BaseException:
            for node in lab.nodes:
                print(f"--- node {node.name}\n{node.log[-3000:]}")
            raise
        assert not any("Traceback" in node.log for node in lab.nodes), "a node failed unexpectedly"
        compared = sum(node.log.count("every block") for node in lab.nodes)
    print(f"{options.rounds} rounds with no violation; {compared} recoveries compared a whole volume")


if __name__ == "__main__":
    main()
