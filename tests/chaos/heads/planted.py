"""Takes one part of the design out of a copy of the product, to show that the test notices."""

import contextlib
import itertools
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from volrep import cli

from chaos.heads.plan import WINDOWS, Round
from chaos.heads.trial import run_heads_trial
from chaos.oracle import Violation
from fuzz.building import Bug, copy_sources
from support.nodes import Lab

_SERVER, _READS = "kernel_shim/head_server.c", "kernel_shim/clean_reads.c"
_FENCED = "if (LOAD(shared->fenced) || LOAD(server->stopping))"
_EMIT = "import runpy; runpy.run_path('kernel_shim/build.py')['builder'].emit_c_code('native.c')"


class Part(NamedTuple):
    """`window` is the round in which its absence shows. Every seed plays each of those in turn."""

    bug: Bug
    window: Round


PARTS = {
    "counters": Part(
        Bug(_SERVER, "if (request->counter <= last_counter(head))", "if (0 && last_counter(head))"),
        WINDOWS["a write is made, and sent again"],
    ),
    "write-through": Part(
        Bug(_SERVER, "(int)LOAD(server->heads->write_through)", "0"), WINDOWS["the primary is cut off, and written"]
    ),
    "dirty-blocks": Part(Bug(_READS, "+ chunk)) > limit)", "+ chunk)) > limit && 0)"), WINDOWS["the primary moves"]),
    "read-lease": Part(
        Bug(_READS, "vr_now_ns(CLOCK_BOOTTIME) < lease->ends_ns", "lease->ends_ns"),
        WINDOWS["a copy is cut off, and read"],
    ),
    "read-fence": Part(
        Bug(_SERVER, _FENCED, f"if (position <= LOAD(shared->held)) return 1; {_FENCED}"),
        WINDOWS["the primary is cut off, and read"],
    ),
}


def is_caught(name, seed, seconds):
    """Prints the outcome. Only what a client was told counts: a hang or a crash may have another cause."""
    part = PARTS[name]
    with _product_with(part.bug), Lab() as lab:
        began = time.monotonic()
        try:
            run_heads_trial(lab, seed, seconds, lambda _: None, itertools.repeat(part.window))
        except Violation as violation:
            if "not linearizable" not in str(violation) and "saw errors" not in str(violation):
                raise
            print(f"{name}: caught {time.monotonic() - began:.0f} s after the nodes' start: {violation}", flush=True)
            return True
    print(f"{name}: MISSED in {seconds:g} s", flush=True)
    return False


@contextlib.contextmanager
def _product_with(bug):
    """Nodes that are made meanwhile run the copy."""
    with tempfile.TemporaryDirectory(prefix="volrep-planted-") as folder:
        root = copy_sources(Path(folder), bug)
        shutil.copytree(cli.__path__[0], root / "cli")
        subprocess.run([sys.executable, "-c", _EMIT], cwd=root, check=True, stdout=subprocess.DEVNULL)
        flags = ["-std=gnu11", "-shared", "-fPIC", "-pthread", "-D_FILE_OFFSET_BITS=64", "-Ikernel_shim"]
        sources = [f"-I{sysconfig.get_path('include')}", "native.c", *root.glob("kernel_shim/*.c")]
        subprocess.run(["cc", *flags, *sources, "-o", "kernel_shim/_native.abi3.so"], cwd=root, check=True)
        with mock.patch.dict(os.environ, PYTHONPATH=folder):
            yield
