"""Runs one Python target with libFuzzer's arguments: under atheris if it is installed, else by blind mutation."""

import contextlib
import importlib
import random
import sys
import time
from collections.abc import Callable
from pathlib import Path


def mutate(dice: random.Random, given: bytes) -> bytes:
    changed = bytearray(given)
    for _ in range(dice.randint(1, 4)):
        at, length = dice.randrange(len(changed) + 1), dice.choice([1, 1, 1, 2, 4, 8])
        changed[at : at + length] = dice.choice([dice.randbytes(length), bytes(length), b"\xff" * length, b""])
    return bytes(changed)


def run_blind(target: Callable[[bytes], None], arguments: list[str]) -> None:
    options = dict(argument[1:].split("=", 1) for argument in arguments[:-1])
    if Path(arguments[-1]).is_file():
        target(Path(arguments[-1]).read_bytes())
        return
    seeds, dice = [path.read_bytes() for path in Path(arguments[-1]).iterdir()], random.Random()
    deadline, runs = time.monotonic() + int(options["max_total_time"]), 0
    while time.monotonic() < deadline:
        given, runs = mutate(dice, dice.choice(seeds)), runs + 1
        try:
            target(given)
        except Exception:
            Path(kept := f"{options['artifact_prefix']}crash").write_bytes(given)
            print(f"Test unit written to {kept}")
            raise
    print(f"#{runs} DONE without coverage, as atheris is not installed")


def main() -> None:
    try:
        atheris = importlib.import_module("atheris")
    except ImportError:
        atheris = None
    with atheris.instrument_imports(include=["volrep", "fuzz"]) if atheris else contextlib.nullcontext():
        target = getattr(importlib.import_module("fuzz.python_targets"), sys.argv[1])
    if atheris:
        atheris.Setup(sys.argv[1:], target)
        atheris.Fuzz()
    else:
        run_blind(target, sys.argv[2:])


if __name__ == "__main__":
    main()
