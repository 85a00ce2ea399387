"""A round of rot: a bit flips on the disk of every node with a copy, and is repaired under load and a second fault.

The second fault strikes a backup. One that ended the primary's term could have the rot served, or sent by a resync.
"""

import contextlib
import fcntl
import os
import random
import struct
from pathlib import Path

from volrep.agent.base.errors import VolrepError

from chaos.oracle import BLOCK, Violation, content
from chaos.plan import Fault
from support.machine import eventually, get, run
from support.platters import flip_bit

_FIBMAP = 1
_HOT_BLOCKS, _SECONDS = 16, 60
_SECOND_FAULTS = ("kill", "cut_power", "freeze", "kill_agent", "reload", "isolate")


def rot_and_repair(cluster, faults, seed, note):
    """The cluster must have settled."""
    chance, primary, oracle = random.Random(f"rot {seed}"), cluster.primary, cluster.oracle
    primary.volrep("verify", "v")  # which confirms the checksums of a copy that has been a primary
    faults.pass_time(_SECONDS, lambda: all(oracle.flushed_number(block) for block in range(_HOT_BLOCKS)))
    places = dict(zip(cluster.storage, chance.sample(range(_HOT_BLOCKS), len(cluster.storage)), strict=True))
    oracle.spared, flushes = frozenset(places.values()), oracle.counts["flushes"]
    faults.pass_time(_SECONDS, lambda: oracle.counts["flushes"] > flushes + 1)
    primary.wait()
    for node, block in places.items():
        note(f"rot {node.name} in block {block}")
        run("sync", "--file-system", node.home)
        flip_bit(node.platter, _place_of(node, block) + chance.randrange(BLOCK))
        oracle.counts["bits flipped"] += 1
    blamed = {
        (offset // BLOCK, found["damaged"])
        for found in primary.json("verify", "v", code=1)["differences"]
        for offset in range(found["offset_bytes"], found["offset_bytes"] + found["length_bytes"], BLOCK)
    }
    if blamed != {(block, node.name) for node, block in places.items()}:
        raise Violation(f"verify blames {sorted(blamed, key=str)}")
    is_scrubbed = chance.random() < 0.5
    repair = primary.spawn(*(("set", "v", "scrub=1s") if is_scrubbed else ("verify", "v", "--repair")))
    faults.inflict(Fault(chance.choice(_SECOND_FAULTS), "backup", chance.randrange(12), chance.uniform(0, 0.6), 1.5))
    faults.run_out()
    repair.wait()
    eventually(lambda: all(map(_answers, cluster.storage)), _SECONDS)

    def is_healed():
        if not is_scrubbed:
            primary.volrep("verify", "v", "--repair", code=None)
        return all(_on_disk(node, b) == content(oracle.flushed_number(b), b) for node in places for b in oracle.spared)

    if not faults.pass_time(_SECONDS, is_healed):
        raise Violation(f"rot is not healed; the primary says {primary.volume()['attention']}")
    primary.volrep("set", "v", "scrub=30d")
    oracle.spared = frozenset()


def _answers(node):
    with contextlib.suppress(VolrepError):
        return node.volume()["serving"] and all(found["state"] == "streaming" for found in node.volume()["backups"])


def _on_disk(node, block):
    return get(node.platter, _place_of(node, block), BLOCK)


def _place_of(node, block):
    """The image is reached by the agent's descriptor, as a frontend may be mounted over its path."""
    opened = Path(f"/proc/{node.status()['agent_pid']}/fd").iterdir()
    with open(next(filter(_is_image, opened)), "rb") as image:
        assert os.fstatvfs(image.fileno()).f_bsize == BLOCK
        return struct.unpack("i", fcntl.ioctl(image, _FIBMAP, struct.pack("i", block)))[0] * BLOCK


def _is_image(fd):
    """A covered image is open through a mount that is attached nowhere, and so has the path `/`."""
    with contextlib.suppress(OSError):
        return fd.is_file() and ((path := os.readlink(fd)) == "/" or path.endswith(".img"))
