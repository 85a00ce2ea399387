"""The worked example of the manual: PostgreSQL on ext4 under pgbench, and its primary killed."""

import re
import subprocess

import pytest

from support import postgres
from support.machine import MIB, eventually, run

pytestmark = [pytest.mark.root, pytest.mark.skipif(not postgres.IS_INSTALLED, reason="needs PostgreSQL")]

_SUMS = """select (select sum(abalance) from pgbench_accounts), (select sum(bbalance) from pgbench_branches),
    (select sum(tbalance) from pgbench_tellers), sum(delta), count(*) from pgbench_history"""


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
        *sums, recovered = server.ask(_SUMS).split("|")
    eventually(lambda: run("umount", folder, check=False).returncode == 0)
    assert len(set(sums)) == 1
    assert int(recovered) >= (committed if mode == "sync" else 500)
