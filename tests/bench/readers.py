"""Ordinary tools that read the served file, against the same tools on a plain file in the page cache.

A figure is the time on the volume divided by the time on the plain file, so 1 is as fast. The files take turns, and
ratios are medians. The head forwards to the primary over loopback, and the view is a drill's.
"""

import os
import random
import statistics

from volrep.agent.base.layout import Layout
from volrep.agent.rpc.client import Session

from bench.measuring import timed, write_noise
from support.machine import KIB, MIB, run, sparse
from support.nodes import Lab

_SIZE, _ROUNDS = 64 * MIB, 3


def read_in_pieces(path):
    with open(path, "rb") as file:
        while file.read(4 * KIB):
            pass


def read_here_and_there(path):
    """The worst case for a large buffer, which every seek throws away."""
    with open(path, "rb") as file:
        for offset in random.Random(0).sample(range(0, _SIZE, 4 * KIB), 1000):
            file.seek(offset)
            file.read(4 * KIB)


def main():
    with Lab() as lab:
        a, b = lab.node("a"), lab.node("b")
        plain, other, copy = sparse(lab.new_path(), _SIZE), lab.new_path(), lab.new_path()
        write_noise(plain, _SIZE)
        run("cp", "--reflink=never", plain, other)
        for name in ("v", "w"):
            run("cp", "--reflink=never", plain, image := a.home / f"{name}.img")
            a.volrep("add", name, "--image", image)
            a.wait(name)
        b.volrep("attach", "w")
        drilling = lab.enter_context(Session(Layout(b.directory)))
        view = drilling.call("open_drill", volume="v", at=None)["doors"][0]["file"]
        files = {"plain": plain, "primary": a.frontend("file"), "head": b.frontend("file", "w"), "view": view}

        def shell(command):
            return lambda path: run("sh", "-c", f"{command} >/dev/null", "-", path, other, copy)

        readers = {
            "cmp": shell('cmp "$1" "$2"'),
            "cat": shell('cat "$1"'),
            "cp": shell('cp --reflink=never "$1" "$3" && rm "$3"'),
            "sha256sum": shell('sha256sum "$1"'),
            "dd bs=1M": shell('dd if="$1" bs=1M'),
            "dd bs=4k, 16 MiB": shell('dd if="$1" bs=4k count=4096'),
            "dd, 4 MiB in 512 bytes": shell('dd if="$1" count=8192'),
            "stdio, by sed": shell('LC_ALL=C sed -n "" "$1"'),
            "Python, 4 KiB in turn": read_in_pieces,
            "Python, 4 KiB at random": read_here_and_there,
        }
        print(f"st_blksize is {os.stat(files['primary']).st_blksize // KIB} KiB")
        print(f"{'':26}{'plain, ms':>10}" + "".join(f"{side:>10}" for side in list(files)[1:]))
        for name, read in readers.items():
            rounds = [[timed(read, path) for path in files.values()] for _ in range(_ROUNDS)]
            ratios = [statistics.median(r[side] / r[0] for r in rounds) for side in range(1, len(files))]
            plain_ms = statistics.median(r[0] for r in rounds) * 1000
            print(f"{name:26}{plain_ms:10.0f}" + "".join(f"{ratio:10.1f}" for ratio in ratios))
