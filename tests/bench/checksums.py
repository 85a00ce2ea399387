"""What checksums add to a backup's processor time for each write, and how fast `verify --local` reads."""

import contextlib
import os
import random
import statistics
import time

from volrep.agent.store.checked_disks import CheckedDisks, ChecksumState
from volrep.agent.store.disks import ImageDisks
from volrep.agent.store.folder import LmdbFolder
from volrep.kernel_shim.patches import Extent, Patch, table_of

from bench.measuring import timed, write_noise
from support.machine import GIB, KIB, MIB, allocated_bytes, sparse
from support.nodes import Lab

_ROUNDS = 3
# The volume's size, the size of a write, the writes in a patch, and the patches between two syncs.
_CASES = {
    "4 KiB, one at a time": (512 * MIB, 4 * KIB, 1, 5000),
    "4 KiB at random": (512 * MIB, 4 * KIB, 1024, 64),
    "4 KiB at random in 64 GiB": (64 * GIB, 4 * KIB, 1024, 16),
    "512 bytes at random": (512 * MIB, 512, 1024, 16),
    "1 MiB": (512 * MIB, MIB, 4, 64),
}


def patches_for(size_bytes, write_bytes, writes, count):
    chance, data = random.Random(1), os.urandom(write_bytes * writes)
    slots = (sorted(chance.sample(range(size_bytes // write_bytes), writes)) for _ in range(count))
    return [Patch(table_of(Extent(slot * write_bytes, write_bytes, 0) for slot in some), data) for some in slots]


def cost_seconds(disks, patches):
    began = time.process_time()
    for patch in patches:
        if isinstance(disks, CheckedDisks):
            disks.check_partly_written(patch)
        disks.apply(patch)
    if isinstance(disks, CheckedDisks):
        disks.settle(disks.state())
    return time.process_time() - began


def measure(lab, size_bytes, *shape):
    """The processor time for all the patches, without checksums and with them."""
    (place := lab.new_path()).mkdir()
    with contextlib.ExitStack() as opened:
        raw = opened.enter_context(
            contextlib.closing(ImageDisks([os.open(sparse(place / "image", size_bytes), os.O_RDWR)], [size_bytes]))
        )
        folder = opened.enter_context(contextlib.closing(LmdbFolder(place)))
        checked = CheckedDisks(raw, folder, ChecksumState(), lambda: raw.sizes, lambda: None)
        checked.note_holes([0])
        cost_seconds(checked, patches := patches_for(size_bytes, *shape))
        rounds = [(cost_seconds(raw, patches), cost_seconds(checked, patches)) for _ in range(_ROUNDS)]
        (place / "image").unlink()
    return map(statistics.median, zip(*rounds, strict=True))


def main():
    with Lab() as lab:
        for name, (size_bytes, write_bytes, writes, count) in _CASES.items():
            plain, checked = (s / writes / count * 1e6 for s in measure(lab, size_bytes, write_bytes, writes, count))
            print(f"{name:28} {checked - plain:6.1f} us more for each write, which takes {plain:.1f} us without")
        a, b = lab.node("a"), lab.node("b")
        write_noise(image := sparse(a.home / "v.img", 512 * MIB), 512 * MIB)
        a.volrep("add", "v", "--image", image)
        a.wait()
        b.volrep("verify", "v", "--local")
        seconds, used_bytes = (
            timed(lambda: b.call("verify_local", volume="v")),
            allocated_bytes(b.folder() / "checksums.map"),
        )
        print(f"verify --local reads {512 / seconds:.0f} MiB/s; the checksums take {used_bytes / (512 * MIB):.2%}")
