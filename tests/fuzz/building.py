"""Compiling the data path with a driver, and planting a bug in a copy of the sources to see it caught."""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from volrep import agent, kernel_shim

HERE = Path(__file__).parent

_FLAGS = "-std=gnu11 -g -O1 -pthread -Wall -Wextra -Werror -D_FILE_OFFSET_BITS=64 -fno-sanitize-recover=all"


@dataclass(frozen=True)
class Bug:
    file: str
    right: str
    wrong: str


def copy_sources(folder: Path, bug: Bug | None) -> Path:
    """Returns a `volrep` folder. With its parent on the path, Python imports from it."""
    root = folder / "volrep"
    for package in (agent, kernel_shim):
        source = Path(package.__path__[0])
        shutil.copytree(source, root / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    if bug:
        text = (root / bug.file).read_text()
        if bug.right not in text:
            sys.exit(f"cannot plant a bug, as {bug.file} no longer has `{bug.right}`")
        (root / bug.file).write_text(text.replace(bug.right, bug.wrong))
    return root


def build(compiler: str, sanitizers: str, root: Path, driver: str) -> Path:
    program, shim = root.parent / Path(driver).stem, root / "kernel_shim"
    if not shutil.which(compiler):
        sys.exit(f"{compiler} is missing; on Debian or Ubuntu, install build-essential, clang and libclang-rt-dev")
    command = [compiler, *_FLAGS.split(), f"-fsanitize={sanitizers}", f"-I{shim}", *sorted(shim.glob("*.c"))]
    subprocess.run([*command, HERE / driver, "-o", program], check=True)
    return program


def judge(name: str, output: str, code: int, bug: Bug | None, summary: str) -> bool:
    """Prints the outcome, and returns whether it is the right one."""
    signs = ("VIOLATION", "runtime error:", "Sanitizer: ", "Error", "error:")
    finding = next((line.strip() for sign in signs for line in output.splitlines() if sign in line), None)
    if bug:
        caught = code != 0 and finding is not None
        print(f"{name}: the bug planted in {bug.file} was", f"caught: {finding}" if caught else "MISSED", flush=True)
        return caught
    print(f"{name}: FAILED with code {code}\n{output[-8000:]}" if code else f"{name}: {summary}", flush=True)
    return code == 0
