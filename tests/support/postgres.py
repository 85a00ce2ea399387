"""A PostgreSQL server of a test's own, on a Unix socket in its data directory's parent."""

import contextlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

from support.machine import eventually, run

PROGRAMS = max(Path("/usr/lib/postgresql").glob("*/bin"), default=None, key=lambda path: float(path.parent.name))
IS_INSTALLED = PROGRAMS is not None and (PROGRAMS / "initdb").exists()
SUMS = """select (select sum(abalance) from pgbench_accounts), (select sum(bbalance) from pgbench_branches),
    (select sum(tbalance) from pgbench_tellers), sum(delta), count(*) from pgbench_history"""

_AS_OWNER = {"user": "nobody", "cwd": "/"}


class Postgres:
    def __init__(self, lab, folder):
        self._data, self._socket, self._server = folder / "data", lab.new_path(), None
        lab.root.chmod(0o711)
        for owned in (self._socket, self._data):
            owned.mkdir(0o700, exist_ok=True)
            shutil.chown(owned, "nobody")
        self.client = ["-h", str(self._socket), "-U", "nobody", "postgres"]

    @contextlib.contextmanager
    def running(self, *settings):
        if not (self._data / "PG_VERSION").exists():
            run(PROGRAMS / "initdb", "--auth=trust", "--locale=C", "--no-sync", self._data, **_AS_OWNER)
            run("sync", "-f", self._data)
        # A killed server's process number may be in use by something else.
        (self._data / "postmaster.pid").unlink(missing_ok=True)
        options = [f"--{setting}" for setting in ("listen_addresses=", "dynamic_shared_memory_type=mmap", *settings)]
        command = [PROGRAMS / "postgres", "-D", self._data, "-k", self._socket, *options]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True, **_AS_OWNER) as self._server:
            try:
                eventually(
                    lambda: (
                        run(PROGRAMS / "pg_isready", *self.client[:-1], "-d", "postgres", check=False).returncode == 0
                    ),
                    90,
                )
                yield self
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(self._server.pid, signal.SIGQUIT)

    def follow(self, primary):
        """Makes this server, before it runs, a standby of another."""
        options = ("--write-recovery-conf", "--checkpoint=fast", "-D", self._data)
        run(PROGRAMS / "pg_basebackup", *options, *primary.client[:-1], **_AS_OWNER)

    def pgbench(self, *options):
        return [str(word) for word in (PROGRAMS / "pgbench", *options, *self.client)]

    def ask(self, query):
        return run(PROGRAMS / "psql", "-XAtc", query, *self.client).stdout.strip()
