import contextlib
import tempfile
import threading
from pathlib import Path

import pytest

from volrep.kernel_shim.fuse_frontend import FuseFrontend

from .rig import SERVED_BYTES, Rig
from support.machine import MIB, abort_fuse_under

WATCHDOG_SECONDS = 120


@pytest.fixture
def folder():
    """Its path is short enough for a Unix socket."""
    with tempfile.TemporaryDirectory(prefix="volrep-") as made:
        yield Path(made).resolve()


@pytest.fixture
def make_rig(folder):
    with contextlib.ExitStack() as rigs:
        yield lambda *sizes, **options: rigs.enter_context(Rig(folder, *sizes, **options))


@pytest.fixture
def fuse_watchdog(folder):
    watchdog = threading.Timer(WATCHDOG_SECONDS, abort_fuse_under, [folder])
    watchdog.start()
    yield
    watchdog.cancel()


@pytest.fixture
def serve(make_rig, fuse_watchdog):
    """Makes a rig of one disk, with the FUSE file over its image's path."""

    def mount(size_bytes=SERVED_BYTES, threads=4, **options):
        rig = make_rig(size_bytes, ring_bytes=48 * MIB, **options)
        rig.path = str(rig.paths[0])
        rig.frontend = FuseFrontend.mount(rig.path, "test", rig.capture.device(0), threads)
        rig.close_later(lambda: rig.frontend.close())
        return rig

    return mount
