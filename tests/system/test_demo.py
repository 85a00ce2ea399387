"""`volrep demo`, which checks its own copies and exits with 1 if one is wrong."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from support.machine import eventually, has_devices, leftovers_under, run
from support.nodes import VOLREP

NOBODY = 65534


@pytest.fixture
def scratch():
    with tempfile.TemporaryDirectory(prefix="volrep demo ") as folder:
        yield Path(folder).resolve()


def environment(scratch):
    return os.environ | {"TMPDIR": str(scratch), "XDG_RUNTIME_DIR": str(scratch), "VOLREP_LISTEN": "must be ignored"}


def processes_in(folder):
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            found += [int(entry.name)] * (os.fsencode(folder) in (entry / "cmdline").read_bytes())
        except OSError:
            continue
    return found


def assert_no_trace(scratch):
    assert leftovers_under(scratch) == ([], [])
    assert list(scratch.iterdir()) == []
    eventually(lambda: not processes_in(scratch))


def assert_told_in_full(text):
    assert re.findall(r"^(\d)\. ", text, re.MULTILINE) == list("12345")
    assert "\x1b" not in text and max(map(len, text.splitlines()[1:])) <= 80


@pytest.mark.root
def test_root_gets_a_block_device(scratch):
    done = run(VOLREP, "demo", env=environment(scratch))
    assert_told_in_full(done.stdout)
    assert "/dev/loop" in done.stdout
    assert_no_trace(scratch)


def test_another_user_gets_nbd(scratch):
    prefix = []
    if os.geteuid() == 0:
        if not shutil.which("setpriv"):
            pytest.skip("needs setpriv, from util-linux")
        os.chown(scratch, NOBODY, NOBODY)
        prefix = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        if run(*prefix, "env", sys.executable, "-c", "import volrep.cli", check=False).returncode:
            # The interpreter or the checkout lies in root's home. This lets the user read it, and nothing more.
            prefix += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    done = run(*prefix, VOLREP, "demo", env=environment(scratch), cwd="/")
    assert_told_in_full(done.stdout)
    assert "NBD" in done.stdout and "/dev/loop" not in done.stdout
    assert_no_trace(scratch)


@pytest.mark.parametrize("mishap", ["interrupt", "death of the nodes"])
def test_a_demo_that_is_cut_short_cleans_up(scratch, mishap):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([VOLREP, "demo"], env=environment(scratch), **pipes) as demo:
        try:
            next(line for line in demo.stdout if line.startswith("2. "))
            assert bool(leftovers_under(scratch)[0]) == has_devices()
            for pid in [demo.pid] if mishap == "interrupt" else processes_in(scratch):
                os.kill(pid, signal.SIGTERM if pid == demo.pid else signal.SIGKILL)
            errors = demo.communicate(timeout=120)[1]
        finally:
            demo.terminate()
    assert demo.returncode != 0 and errors.strip() and "Traceback" not in errors
    assert_no_trace(scratch)
