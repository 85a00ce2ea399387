"""volrep on the oldest version of every dependency that pyproject.toml allows. These tests need pip's index.

Run as a program, this tries the oldest and the newest versions on every Python that it finds, with the unit tests too:

PYTHONPATH=tests python -m system.test_minimums [PYTHON...]
"""

import os
import pty
import re
import select
import signal
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from system.test_packaging import BUILD_SECONDS, REPOSITORY, copy_sources, each_python

from support.machine import MIB, eventually, put, run, unused_port
from support.network import Network, holds_address
from support.nodes import Lab, assert_same

_PROJECT = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())
_ADDRESS = "192.0.2.100"
_TEST_TOOLS = ("pytest", "pytest-timeout", "pytest-xdist", "hypothesis", "greenlet")
_UNIT_TESTS = ("cli", "kernel_shim", "net", "quorum", "replication", "store")


def oldest(requirements):
    for requirement in requirements:
        assert re.fullmatch(r"[\w-]+>=[\d.]+", requirement), f"{requirement} must state its minimum as NAME>=VERSION"
    return [requirement.replace(">=", "==") for requirement in requirements]


def pip(environment, *arguments):
    """This environment's pip works on the other, which saves installing one there."""
    outside = {key: text for key, text in os.environ.items() if key != "PYTHONPATH"}
    target = ["--python", environment / "bin/python", "--disable-pip-version-check"]
    run(sys.executable, "-m", "pip", *target, *arguments, env=outside, cwd=environment, seconds=BUILD_SECONDS)


def install(python, folder, choose):
    """Builds in one empty environment and installs into another, so that neither can lean on the other's packages."""
    building, running = folder / "building", folder / "running"
    for environment in (building, running):
        run(python, "-m", "venv", "--without-pip", environment)
    # Before 70.1, setuptools has the installer fetch `wheel` for it.
    pip(building, "install", "--no-compile", "wheel", *choose(_PROJECT["build-system"]["requires"]))
    pip(building, "wheel", "--no-build-isolation", "--no-deps", copy_sources(folder / "source"))
    pip(running, "install", *building.glob("volrep-*.whl"), *choose(_PROJECT["project"]["dependencies"]))
    return running


def use_every_library(lab, program):
    network, port = Network(lab), unused_port()
    b = network.node("b", program=program)  # the founder, which is a quorum alone
    a = network.node("a", "--metrics", f"127.0.0.1:{port}", program=program)
    seeded = os.urandom(MIB) + b"compressible    " * (MIB // 8) + bytes(MIB)
    (image := a.home / "v.img").write_bytes(seeded)
    a.volrep("add", "v", "--image", image, "--set", "history=1h", "--set", f"address={_ADDRESS}/24%eth0")
    assert_same(a, b)
    eventually(lambda: holds_address(a, _ADDRESS))

    a.volrep("mark", "v", "seeded")
    later = b"also compressible" * (MIB // 8) + os.urandom(MIB)
    put(image, 0, later)
    _wait_on_a_terminal(a, b)
    assert b.export("--at", "seeded").read_bytes() == seeded
    assert a.json("verify", "v")
    assert "healthy" in b.volrep("status", "--check").stdout
    fetch = (
        "import sys, urllib.request as r; print(r.build_opener(r.ProxyHandler({})).open(sys.argv[1]).read().decode())"
    )
    page = run(*a.prefix, sys.executable, "-c", fetch, f"http://127.0.0.1:{port}/metrics").stdout
    assert "\nvolrep_quorum 1.0\n" in page
    assert "_VOLREP_COMPLETE" in a.volrep("completion", "bash").stdout

    a.kill()
    b.volrep("failover", "v")
    eventually(lambda: holds_address(b, _ADDRESS))
    assert Path(b.frontend("file")).read_bytes() == later + seeded[len(later) :]
    put(b.frontend("device"), 0, os.urandom(4096))
    a.start()
    assert_same(b, a)
    a.stop()
    b.stop()
    assert not holds_address(b, _ADDRESS)
    assert "Traceback" not in a.log + b.log


def _wait_on_a_terminal(primary, backup):
    """Only a terminal gets a progress bar, and only for work that lasts."""
    ours, theirs = pty.openpty()
    backup.signal(signal.SIGSTOP)
    with open(image := primary.frontend("file"), "rb") as file:
        put(image, 0, file.read(4096))
    environment, shown = primary.environment | {"TERM": "xterm", "LC_ALL": "C.UTF-8"}, b""
    with open(ours, "rb", buffering=0) as terminal, open(theirs, "wb") as errors:
        command = [*primary.prefix, primary.program, "wait", "v", "--timeout", "100s"]
        with subprocess.Popen(command, env=environment, cwd=primary.home, stderr=errors) as waiting:
            try:
                while "━".encode() not in shown:
                    assert select.select([terminal], [], [], 30)[0], f"no progress bar in {shown!r}"
                    shown += terminal.read(4096)
            finally:
                backup.signal(signal.SIGCONT)
            while waiting.poll() is None:
                shown += terminal.read(4096) if select.select([terminal], [], [], 0.05)[0] else b""
    assert waiting.returncode == 0, shown


@pytest.mark.root
@pytest.mark.timeout(BUILD_SECONDS)
def test_nodes_work_on_the_oldest_dependencies(lab, tmp_path):
    use_every_library(lab, install(sys.executable, tmp_path, oldest) / "bin/volrep")


def try_versions(python, choose, folder):
    environment = install(python, folder, choose)
    with Lab() as lab:
        use_every_library(lab, environment / "bin/volrep")
    pip(environment, "install", *_TEST_TOOLS)
    tests = [*(REPOSITORY / "tests").glob("test_*.py"), *(REPOSITORY / "tests" / name for name in _UNIT_TESTS)]
    run(environment / "bin/pytest", "-q", "-p", "no:cacheprovider", *tests, cwd=folder, seconds=2 * BUILD_SECONDS)


def main(pythons):
    failures = 0
    for wanted, python in each_python(pythons):
        for name, choose in (("oldest", oldest), ("newest", list)):
            with tempfile.TemporaryDirectory(prefix="volrep-versions-") as folder:
                try:
                    try_versions(python, choose, Path(folder).resolve())
                    print(f"Python {wanted}, the {name} dependencies: passed", flush=True)
                except (AssertionError, subprocess.TimeoutExpired) as error:
                    failures += 1
                    print(f"Python {wanted}, the {name} dependencies: FAILED\n{error}\n", flush=True)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
