"""A volume whose copies lie where no hole can be punched."""

import os
from pathlib import Path

import pytest

from volrep.kernel_shim.discards import SHORT_DISCARD_BYTES

from support.machine import MIB, get, put, run, sparse
from support.nodes import Node, assert_same

pytestmark = pytest.mark.root


def longest_discard(device):
    return int(Path("/sys/block", Path(device).name, "queue/discard_max_bytes").read_text())


def test_discards_are_short_and_reach_every_copy(lab):
    b = Node(lab, "b")
    run("mount", "-t", "ramfs", "none", b.home)
    b.start(*b.options)
    a = lab.node("a")
    below = run("losetup", "--find", "--show", sparse(b.home / "below", 16 * MIB)).stdout.strip()
    a.volrep("add", "v", "--image", sparse(b.home / "v.img", 16 * MIB))
    a.volrep("add", "on-device", "--image", below)
    a.add(MIB, name="with-holes", wait=False)
    devices = [a.frontend("device", name) for name in ("v", "on-device", "with-holes")]
    assert [longest_discard(device) == SHORT_DISCARD_BYTES for device in devices] == [True, True, False]
    for name, device in zip(("v", "on-device"), devices, strict=False):
        put(device, 0, data := os.urandom(12 * MIB))
        run("blkdiscard", "--force", "--offset", 512, "--length", 10 * MIB, device)
        is_right = get(device, 0, 12 * MIB) == data[:512] + bytes(10 * MIB) + data[10 * MIB + 512 :]
        assert is_right
        assert_same(a, b, name=name)
