"""Fuzzes each parser in turn. An input that fails is kept under build/fuzz."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import seeds
from .building import HERE, Bug, build, copy_sources, judge

_FINDINGS = HERE.parents[1] / "build" / "fuzz"


@dataclass(frozen=True)
class Target:
    """`driver` is a C file, or a function in python_targets."""

    driver: str
    seeds: Callable[[], list[bytes]]
    bug: Bug


_TARGETS = {
    "handshake": Target(
        "handshake", seeds.handshake, Bug("kernel_shim/nbd_handshake.py", "except struct.error:", "except KeyError:")
    ),
    "transmission": Target(
        "nbd_target.c",
        seeds.transmission,
        Bug("kernel_shim/nbd_requests.c", "(writes || request->type == CMD_TRIM)", "writes"),
    ),
    "frames": Target(
        "frames", seeds.frames, Bug("agent/store/packing.py", "except zstandard.ZstdError", "except OSError")
    ),
    "tables": Target(
        "tables_target.c", seeds.tables, Bug("kernel_shim/shim.h", "length <= size - offset", "length <= size")
    ),
    "records": Target(
        "records_target.c",
        seeds.records,
        Bug("kernel_shim/coalesce.c", "record->disk >= VR_MAX_DISKS", "record->disk > VR_MAX_DISKS"),
    ),
    "intent": Target("intent_target.c", seeds.intent, Bug("kernel_shim/intent.c", "[at] : 0xff", "[at] : 0")),
    "head-requests": Target(
        "heads_target.c",
        seeds.head_requests,
        Bug("kernel_shim/head_server.c", "request->op <= VR_OP_SEEK_HOLE && ", ""),
    ),
    "head-replies": Target(
        "heads_target.c",
        seeds.head_replies,
        Bug("kernel_shim/forwarder.c", "reply->data_bytes == (io->op", "reply->data_bytes >= (io->op"),
    ),
}


def fuzz(name: str, seconds: int, planted: bool, replay: str | None) -> bool:
    target = _TARGETS[name]
    bug = target.bug if planted else None
    with tempfile.TemporaryDirectory(prefix="volrep-fuzz-") as folder:
        root = copy_sources(Path(folder), bug)
        if target.driver.endswith(".c"):
            command = [str(build("clang", "fuzzer,address,undefined", root, target.driver))]
        else:
            command = [sys.executable, "-P", "-m", "fuzz.python_driver", target.driver]
        (corpus := Path(folder, "corpus")).mkdir()
        for number, seed in enumerate(target.seeds()):
            (corpus / str(number)).write_bytes(seed)
        (findings := Path(folder) if bug else _FINDINGS).mkdir(parents=True, exist_ok=True)
        limits = [f"-max_total_time={seconds}", "-timeout=60", "-max_len=32768"]
        done = subprocess.run(
            [*command, *limits, f"-artifact_prefix={findings}/{name}-", replay or str(corpus)],
            env={**os.environ, "PYTHONPATH": f"{folder}:{HERE.parent}"},
            stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace",
        )  # fmt: skip
    summary = next((" ".join(line.split()) for line in done.stdout.splitlines() if "DONE" in line), "passed")
    return judge(name, done.stdout, done.returncode, bug, summary)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"any of {', '.join(_TARGETS)}; all by default")
    parser.add_argument("--seconds", type=int, default=30, help="for each target")
    parser.add_argument("--planted", action="store_true", help="plant a bug for each, and fail unless it is caught")
    parser.add_argument("--replay", metavar="FILE", help="run one kept input")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(_TARGETS):
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    if options.seconds < 1:
        parser.error("--seconds must be at least 1")
    outcomes = [fuzz(name, options.seconds, options.planted, options.replay) for name in options.targets or _TARGETS]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
