"""Each scenario gets a running guest of its own, resumed from one that was booted and set up once for this code."""

import contextlib
import os
import tempfile
from pathlib import Path

import pytest

from guest.base_image import cached
from guest.cluster import Cluster
from guest.root_disk import digest_of_sources

from support.machine import run

_EVIDENCE = "systemctl list-jobs; lsblk; journalctl --no-pager --output=short-monotonic --lines=150"


@contextlib.contextmanager
def _watched(guest):
    """Switches it off whatever happens. pytest shows what is printed here if a scenario has failed."""
    try:
        yield guest
    finally:
        try:
            with contextlib.suppress(Exception):
                print(guest.console[-3000:])
                print(guest.sh(_EVIDENCE, code=None, seconds=60))
        finally:
            guest.cut_power()


def _prepare(folder):
    with _watched(Cluster(folder)) as made:
        made.create()
        made.boot()
        made.set_up()
        made.suspend()


@pytest.fixture(scope="session")
def template():
    assert os.geteuid() == 0, "Building the guest's disk needs root."
    return Cluster(cached("template", digest_of_sources() + run("qemu-system-x86_64", "--version").stdout, _prepare))


@pytest.fixture
def guest(template):
    with tempfile.TemporaryDirectory(prefix="volrep-guest-") as folder, _watched(Cluster(Path(folder))) as made:
        made.resume_from(template)
        yield made
        assert "Traceback" not in made.sh("journalctl --no-pager -u volrep -u peer"), "a node failed unexpectedly"
        assert not made.kernel_complaints()
