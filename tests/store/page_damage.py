"""Damages each page of a real store in each way, at rest and while it is open: `python -m store.page_damage`."""

import argparse
import contextlib
import os
import resource
import signal
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path
from random import Random

from volrep.agent.store.keyvalue import Damaged, LmdbStore

PAGE = os.sysconf("SC_PAGESIZE")
KINDS = ("cut short", "zeroed", "random", "header kept", "bit flipped", "stale")

_UNHARMED, _FOUND, _WRONG = 0, 1, 2


def change(store, model, random, count):
    """As the real stores do: one record that is rewritten, and numbered ones that come and go."""
    put = {b"state": random.randbytes(random.choice([60, 3000]))}
    for _ in range(count):
        key = b"step/%016x/d%016x" % (random.randrange(3), random.randrange(4 * count))
        put[key] = random.randbytes(random.choices([40, 400, 3000, 17_000], [40, 10, 2, 1])[0])
    gone = [key for key in sorted(model) if key not in put and random.random() < 0.25]
    store.commit(put, gone)
    for key in gone:
        del model[key]
    model.update(put)


def build(path, seed, count):
    """Returns what the store holds, and the file after each commit."""
    random, model, versions = Random(seed), {}, []
    with contextlib.closing(LmdbStore(path)) as store:
        for _ in range(8):
            change(store, model, random, count)
            versions.append(path.read_bytes())
    return model, versions


def damage(path, page, kind, versions, random):
    at = page * PAGE
    if kind == "cut short":
        os.truncate(path, at)
        return
    now = versions[-1][at : at + PAGE]
    older = [found for version in versions if (found := version[at : at + PAGE]) not in (b"", now)]
    flipped = bytearray(now)
    flipped[random.choice([random.randrange(160), random.randrange(PAGE)])] ^= 1 << random.randrange(8)
    content = {
        "zeroed": bytes(PAGE),
        "random": random.randbytes(PAGE),
        "header kept": now[:16] + random.randbytes(PAGE - 16),
        "bit flipped": flipped,
        "stale": older[-1] if older else b"",
    }[kind]
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), content, at)


def check(store, model):
    """Returns the error if a value is lost. All the others must still be right."""
    lost = None
    for key, value in model.items():
        try:
            assert store.get(key) == value, f"{key} is wrong"
        except Damaged as error:
            lost = error
    assert store.keys(b"step/") == sorted(model.keys() - {b"state"}), "the keys are wrong"
    return lost


def use(path, model, random, count, hurt, *, is_running):
    """Later commits reuse the free pages, so they show up a free list that names live ones."""
    store = LmdbStore(path) if is_running else None
    hurt()
    store = store or LmdbStore(path)
    lost = [check(store, model)] if random.random() < 0.5 else []
    for _ in range(3):
        change(store, model, random, count)
    lost.append(check(store, model))
    store.close()
    lost.append(check(LmdbStore(path), model))
    return _FOUND if any(lost) else _UNHARMED


def in_child(action):
    """The exit code, or minus the signal."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    code = _WRONG
    try:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.alarm(60)
        code = action()
    except Damaged:
        code = _FOUND
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


def sweep(folder, seed, count):
    """Counts the outcomes, and fails at wrong data, a hang, another error, or a crash that could come again."""
    path, outcomes = folder / "store.mdb", Counter()
    model, versions = build(path, seed, count)
    sound = {file: file.read_bytes() for file in folder.iterdir()}
    pages = range(len(versions[-1]) // PAGE)
    for case in [(page, kind, is_running) for page in pages for kind in KINDS for is_running in (False, True)]:
        for file, content in sound.items():
            file.write_bytes(content)

        def attempt(case=case):
            (page, kind, is_running), random = case, Random(f"{seed} {case}")
            return use(
                path, model, random, count, lambda: damage(path, page, kind, versions, random), is_running=is_running
            )

        code = in_child(attempt)
        assert code not in (_WRONG, -signal.SIGALRM), f"seed {seed}: {case} ended with {code}"
        if code < 0:
            assert in_child(lambda: LmdbStore(path) and _UNHARMED) == _FOUND, f"seed {seed}: {case} can crash again"
        outcomes["crashed once" if code < 0 else "found" if code else "unharmed"] += 1
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    arguments, outcomes = parser.parse_args(), Counter()
    for seed in range(arguments.first, arguments.first + arguments.seeds):
        with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:  # its syncs are free
            outcomes += sweep(Path(folder), seed, count=(1, 14, 40)[seed % 3])
    print(", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items())))


if __name__ == "__main__":
    sys.exit(main())
