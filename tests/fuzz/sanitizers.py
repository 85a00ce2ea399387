"""Runs stress.c under AddressSanitizer, UBSan and ThreadSanitizer. As root, it goes through FUSE too."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from volrep.kernel_shim.mounts import can_mount

from .building import Bug, build, copy_sources, judge
from support.machine import abort_fuse_under, clear_under

_PATIENCE_SECONDS = 30
_SANITIZERS = ("address,undefined", "thread")
_BUGS = [
    ("address", Bug("kernel_shim/nbd.c", "malloc(sizeof *nbd)", "malloc(sizeof *nbd - (size_t)(socket_fd > 0))")),
    ("undefined", Bug("kernel_shim/intent.c", "(1 << bit % 8)", "(1 << bit)")),
    ("thread", Bug("kernel_shim/ring.c", "STORE(shared->head, head + span)", "shared->head = head + span")),
    ("address", Bug("kernel_shim/head_server.c", "counter <= last_counter(head)", "counter < last_counter(head)")),
    ("undefined", Bug("kernel_shim/volume.c", "->begun, 0) == ended", "->begun, 0) >= ended")),
]


def stress(program: Path, seconds: float, direct: bool) -> tuple[str, int]:
    (folder := program.parent / f"disks-{direct}").mkdir()
    ring_bytes = 8192 if direct else 2 << 20  # the small one overflows all the time
    command = [str(word) for word in (program, folder, seconds, int(direct), int(can_mount()), ring_bytes)]
    environment = {**os.environ, "TSAN_OPTIONS": "halt_on_error=1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment) as run:
        try:
            return run.communicate(timeout=seconds + _PATIENCE_SECONDS)[0], run.returncode
        except subprocess.TimeoutExpired as hang:
            # A process that dies while it uses its own mount cannot end until the mount is aborted.
            return f"{(hang.output or b'').decode()}\nit did not end", 1
        finally:
            abort_fuse_under(folder)
            run.kill()
            clear_under(folder)


def check(sanitizers: str, seconds: float, bug: Bug | None) -> bool:
    with tempfile.TemporaryDirectory(prefix="volrep-stress-") as folder:
        program = build(os.environ.get("CC", "cc"), sanitizers, copy_sources(Path(folder).resolve(), bug), "stress.c")
        outcomes = []
        for direct in (False,) if bug else (False, True):
            output, code = stress(program, seconds, direct)
            outcomes.append(judge(sanitizers + " with O_DIRECT" * direct, output, code, bug, output.strip()))
        return all(outcomes)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m fuzz.sanitizers", description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="for each of the four runs")
    parser.add_argument("--planted", action="store_true", help="plant bugs, and fail unless each is caught")
    options = parser.parse_args()
    if not can_mount():
        print("FUSE is left out, as it needs root")
    runs: list[tuple[str, Bug | None]] = [*_BUGS] if options.planted else [(name, None) for name in _SANITIZERS]
    outcomes = [check(sanitizers, options.seconds, bug) for sanitizers, bug in runs]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
