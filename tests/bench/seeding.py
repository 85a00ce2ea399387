"""Seeding and resynchronising a half-empty ext4 image of real files, against rsync over loopback TCP."""

import os
import random
import statistics
import sys
import sysconfig

from system.crashes import background

from bench.measuring import timed
from support.machine import GIB, KIB, MIB, allocated_bytes, eventually, run, sparse, unused_port
from support.nodes import Lab, assert_same

_SIZE, _ROUNDS, _CHANGE_BYTES = GIB, 3, 64 * KIB


def fill_half(lab, image):
    run("mkfs.ext4", "-qF", image)
    trees = [os.path.dirname(sysconfig.get_path("stdlib")), sys.prefix, "/usr/lib", "/usr/bin", "/usr/share"]
    files = (os.path.join(folder, name) for tree in trees for folder, _, names in os.walk(tree) for name in names)
    with lab.mounted(image) as folder:
        left = _SIZE // 2
        for number, path in enumerate(
            path for path in files if os.path.isfile(path) and os.path.getsize(path) < 64 * MIB
        ):
            with open(path, "rb") as source:
                left -= -(-(folder / str(number)).write_bytes(source.read()) // 4096) * 4096
            if left <= 0 or number > 60_000:
                break


def change_one_percent(path, seed):
    chance = random.Random(seed)
    with open(path, "r+b", buffering=0) as file:
        for slot in chance.sample(range(_SIZE // _CHANGE_BYTES), _SIZE // _CHANGE_BYTES // 100):
            os.pwrite(file.fileno(), chance.randbytes(_CHANGE_BYTES), slot * _CHANGE_BYTES)


def main():
    with Lab() as lab:
        a, b = lab.node("a"), lab.node("b")
        fill_half(lab, original := sparse(lab.new_path(), _SIZE))
        (folder := lab.new_path()).mkdir()
        (settings := lab.new_path()).write_text(f"[copies]\npath = {folder}\nread only = no\nuid = 0\ngid = 0\n")
        port = unused_port()
        lab.enter_context(
            background(
                "rsync", "--daemon", "--no-detach", "--address=127.0.0.1", f"--port={port}", f"--config={settings}"
            )
        )
        eventually(lambda: run("rsync", f"rsync://127.0.0.1:{port}/", check=False).returncode == 0)

        def rsync(option, image):
            run("rsync", "--ignore-times", option, image, f"rsync://127.0.0.1:{port}/copies/copy")
            run("sync", folder / "copy")

        def measure(action, *arguments):
            run("sync")
            return timed(action, *arguments)

        rounds = []
        for number in range(_ROUNDS):
            run("cp", "--sparse=always", original, image := a.home / f"{number}.img")
            seconds = [
                measure(rsync, "--sparse", image),
                measure(lambda i=image: (a.volrep("add", "v", "--image", i), a.wait())),
            ]
            b.stop()
            change_one_percent(image, number)
            seconds += [measure(rsync, "--inplace", image), measure(lambda: (b.start(), a.wait()))]
            a.stop()
            change_one_percent(image, -1 - number)
            seconds += [measure(rsync, "--inplace", image), measure(lambda: (a.start(), a.wait()))]
            assert_same(a, b)
            copy = b.frontend("image")
            a.volrep("remove", "v")
            for used in (copy, image, folder / "copy"):
                os.unlink(used)
            rounds.append(seconds)
        print(
            f"{allocated_bytes(original) / MIB:.0f} MiB in use of {_SIZE // MIB}; a resync includes starting the node"
        )
    cases = ("seeding, against --sparse", "1% changed while the backup was away", "1% changed while volrep was stopped")
    for index, case in enumerate(cases):
        theirs, ours = ([seconds[2 * index + side] for seconds in rounds] for side in range(2))
        ratio = statistics.median(t / o for t, o in zip(theirs, ours, strict=True))
        print(f"{case:38} {statistics.median(ours):5.2f} s, rsync {statistics.median(theirs):5.2f} s: {ratio:.2f}x")
