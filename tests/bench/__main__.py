"""The benchmarks: python -m bench [NAME...]. They need root, and a machine that is doing nothing else."""

import importlib
import os
import platform
import sys
from pathlib import Path

from support.machine import has_devices

_DEFAULT = ["frontends"]
_ALL = [
    "frontends",
    "readers",
    "database",
    "sync",
    "stream",
    "window",
    "seeding",
    "recovery",
    "routes",
    "heads",
    "footprint",
    "history",
    "checksums",
    "scrub",
    "archive",
]


def main():
    names = _ALL if sys.argv[1:] == ["all"] else sys.argv[1:] or _DEFAULT
    if unknown := set(names) - set(_ALL):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from: all, {', '.join(_ALL)}.")
    if not has_devices():
        sys.exit("The benchmarks need root, FUSE and loop devices. Run them with sudo.")
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{os.cpu_count()} cores, Linux {platform.release()}, Python {platform.python_version()}")
    for name in names:
        module = importlib.import_module(f"bench.{name}")
        print(f"\n{name}: {module.__doc__.splitlines()[0]}")
        before = _ticks()
        module.main()
        stolen, total = (now - then for now, then in zip(_ticks(), before, strict=True))
        print(f"(the hypervisor withheld {stolen / total:.0%} of the processors' time)")


def _ticks():
    """Stolen, and all. A virtual machine can be idle inside and still share its processors."""
    ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[-1], sum(ticks)


main()
