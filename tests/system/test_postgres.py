"""The worked examples of the manual: PostgreSQL on ext4 under pgbench, and its primary killed or moved."""

import re
import signal
import subprocess

import pytest

from support import postgres
from support.machine import MIB, eventually, fail_filesystem, mount_new_filesystem, run, sparse

pytestmark = [pytest.mark.root, pytest.mark.skipif(not postgres.IS_INSTALLED, reason="needs PostgreSQL")]


@pytest.mark.parametrize("mode", ["async", "sync"])
def test_the_database_starts_on_the_backup_and_its_balances_add_up(lab, mode):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    a.add(400 * MIB, "--set", f"mode={mode}")
    run("mkfs.ext4", "-qF", a.frontend("device"))
    (folder := lab.new_path()).mkdir()
    run("mount", a.frontend("device"), folder)
    with postgres.Postgres(lab, folder).running() as server:
        run(*server.pgbench("--initialize", "--quiet"))
        load = server.pgbench("--client=4", "--time=600")
        with subprocess.Popen(load, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as clients:
            eventually(lambda: int(server.ask("select count(*) from pgbench_history")) > 500, 120)
            a.wait()
            assert mode == "async" or a.backup()["current"]
            a.kill()
            committed = int(re.search(r"actually processed: (\d+)", clients.communicate(timeout=120)[0])[1])
    eventually(lambda: run("umount", folder, check=False).returncode == 0)
    b.volrep("failover", "v")
    run("mount", b.frontend("device"), folder)
    with postgres.Postgres(lab, folder).running() as server:
        *sums, recovered = server.ask(postgres.SUMS).split("|")
    eventually(lambda: run("umount", folder, check=False).returncode == 0)
    assert len(set(sums)) == 1
    assert int(recovered) >= (committed if mode == "sync" else 500)


@pytest.mark.parametrize(("mode", "old_disk"), [("async", "dropped"), ("sync", "fails")])
def test_the_database_stays_up_while_its_primary_moves_and_the_old_disk_goes(lab, mode, old_disk):
    a, b, _ = lab.node("a"), lab.node("b"), lab.node("w", "--witness")
    (disk := lab.new_path()).mkdir()
    mount_new_filesystem(lab.new_path(), 500 * MIB, disk)
    a.volrep("add", "v", "--image", sparse(disk / "v.img", 400 * MIB), "--set", f"mode={mode}")
    a.wait()
    run("mkfs.ext4", "-qF", a.frontend("device"))
    (folder := lab.new_path()).mkdir()
    run("mount", a.frontend("device"), folder)
    with postgres.Postgres(lab, folder).running() as server:

        def await_transactions():
            def count():
                assert clients.poll() is None, clients.communicate()
                return int(server.ask("select count(*) from pgbench_history"))

            before = count()
            eventually(lambda: count() > before + 100, 120)

        run(*server.pgbench("--initialize", "--quiet"))
        load = server.pgbench("--client=4", "--time=600")
        with subprocess.Popen(load, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as clients:
            try:
                await_transactions()
                a.volrep("switchover", "v", "--to", "b", "--live")
                assert (b.volume()["primary"], b.volume()["heads"]) == ("b", ["a"])
                await_transactions()
                if old_disk == "dropped":
                    a.volrep("set", "v", "backups=")
                    eventually(lambda: a.volume()["role"] == "none")
                fail_filesystem(disk)
                await_transactions()
                server.ask("checkpoint")
                await_transactions()
            finally:
                clients.send_signal(signal.SIGALRM)  # as when its time is up
            report, complaints = clients.communicate(timeout=120)
        assert clients.returncode == 0, complaints
    eventually(lambda: run("umount", folder, check=False).returncode == 0)
    a.volrep("detach", "v")
    if old_disk == "dropped":
        eventually(lambda: run("umount", disk, check=False).returncode == 0)
    run("mount", b.frontend("device"), folder)
    with postgres.Postgres(lab, folder).running() as server:
        *sums, recovered = server.ask(postgres.SUMS).split("|")
    eventually(lambda: run("umount", folder, check=False).returncode == 0)
    assert len(set(sums)) == 1
    assert recovered == re.search(r"actually processed: (\d+)", report)[1]
