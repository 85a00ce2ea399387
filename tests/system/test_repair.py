"""`verify --repair` and the scrub, on devices that rot and get bad sectors beneath their page cache."""

import os
from pathlib import Path

import pytest

from support.machine import KIB, MIB, eventually, get, put, run
from support.platters import Platter
from support.writer import Writer

pytestmark = pytest.mark.root

_BLOCK, _HOT = 4 * KIB, MIB
_SIZE = 2 * MIB + 52 * KIB  # volrep reads other devices of its image's size, and those must be the test's own


def on_platters(lab, names="ab", *settings, can_fail=False):
    """The nodes, their platters and the data. The first `_HOT` bytes are zeros, for a writer."""
    nodes, data = [lab.node(name) for name in names], bytes(_HOT) + os.urandom(_SIZE - _HOT)
    platters = [Platter(lab, bytes(_SIZE) if number else data, can_fail=can_fail) for number in range(len(names))]
    nodes[0].volrep("add", "v", "--image", platters[0].device, *(f"--backup={n}" for n in names[1:]), *settings)
    nodes[0].wait()
    for node, platter in zip(nodes[1:], platters[1:], strict=True):
        node.volrep("adopt", "v", "--image", platter.device)
    nodes[0].volrep("verify", "v")
    return nodes, platters, data


def cold(block):
    return _HOT + block * _BLOCK


def blame(differences):
    return {(found["node"], (found["offset_bytes"] - _HOT) // _BLOCK, found["damaged"]) for found in differences}


def is_sound(platters, data):
    return all(get(platter.file, _HOT, _SIZE) == data[_HOT:] for platter in platters)


def test_every_side_is_named_and_healed_under_load(lab):
    (a, b, _), platters, data = on_platters(lab, "abc", "--set=history=1h", can_fail=True)
    a.volrep("mark", "v", "before")
    get(a.frontend("file"), 0, _SIZE)  # the page cache now hides what follows
    platters[0].rot(cold(1) + 9), platters[1].rot(cold(3) + 9)
    platters[0].rot(cold(5) + 9), platters[1].rot(cold(5) + 99)
    platters[0].break_block(cold(7)), platters[2].break_block(cold(9))
    expected = {(node, block, "a") for node in "bc" for block in (1, 5, 7)} | {("b", 3, "b"), ("c", 9, "c")}
    with Writer(_HOT).running(a.frontend("file")) as writer:
        writer.await_more()
        assert blame(b.json("verify", "v", code=1)["differences"]) == expected
        result = b.json("verify", "v", "--repair")
        writer.await_more()
    assert result["passed"] and blame(result["repaired"]) >= {found for found in expected if found[2] == "a"}
    assert is_sound(platters, data) and not any(platter.bad_blocks for platter in platters)
    assert writer.moment_of(a.frontend("file")) == len(writer.writes)
    kept = {path.name: path.read_bytes() for path in Path(result["kept_in"]).iterdir()}
    assert kept.keys() == {f"a-disk0-at-{cold(1)}", f"a-disk0-at-{cold(5)}"}
    assert kept[f"a-disk0-at-{cold(1)}"][9] == data[cold(1) + 9] ^ 1
    assert b.export("--at", "before").read_bytes() == data
    a.volrep("status", "--check")


def test_known_rot_does_not_reach_a_backup_through_the_comparison_after_a_kill(lab):
    (a, b), platters, data = on_platters(lab)
    platters[0].rot(cold(30) + 9)
    a.volrep("verify", "v", code=1)
    put(a.frontend("file"), 0, b"makes the whole region suspect")
    a.kill()
    a.start()
    a.wait()
    assert get(b.export(), _HOT, _SIZE) == data[_HOT:]
    assert blame(a.json("verify", "v", "--repair")["repaired"]) == {("b", 30, "a")}
    assert is_sound(platters, data)


def test_a_backup_seeded_from_rot_does_not_outvote_a_good_one(lab):
    (a, _), platters, data = on_platters(lab)
    platters[0].rot(cold(30) + 9)
    run("blockdev", "--flushbufs", platters[0].device)
    c = lab.node("c")
    a.volrep("set", "v", "backups=b,c")
    a.wait()
    assert "--trust" in a.volrep("verify", "v", "--repair", code=1).stderr
    assert is_sound(platters[1:], data)
    assert "--repair" in a.volrep("verify", "v", "--trust", "b", code=2).stderr
    a.volrep("verify", "v", "--repair", "--trust", "nobody", code=2)
    c.volrep("verify", "v", "--repair", "--trust", "b")
    assert is_sound(platters, data) and c.export().read_bytes() == data


def test_a_block_that_is_lost_on_both_disks_comes_from_the_cache_or_is_left_to_the_operator(lab):
    (a, b), platters, data = on_platters(lab)
    get(a.frontend("file"), 0, _SIZE)
    platters[0].rot(cold(30) + 9), platters[1].rot(cold(30) + 99)
    a.volrep("verify", "v", "--repair")
    assert is_sound(platters, data)
    platters[0].rot(cold(30) + 9), platters[1].rot(cold(30) + 99)
    run("blockdev", "--flushbufs", platters[0].device)
    theirs = platters[1].file.read_bytes()
    assert "No copy" in a.volrep("verify", "v", "--repair", code=1).stderr
    assert platters[1].file.read_bytes() == theirs
    a.volrep("verify", "v", "--repair", "--trust", "a")
    assert b.export().read_bytes() == platters[0].file.read_bytes()


def test_the_scrub_heals_rot_on_both_sides_and_leaves_what_looks_like_a_write(lab):
    def last_scrub_with(key):
        return eventually(lambda: (found := b.volume()["last_scrub"])[key] and found)

    (a, b), platters, data = on_platters(lab)
    platters[0].rot(cold(1) + 9), platters[1].rot(cold(3) + 9)
    a.volrep("set", "v", "scrub=2s")
    outcome = last_scrub_with("repaired_bytes")
    assert (outcome["passed"], outcome["repaired_bytes"]) == (True, 2 * _BLOCK) and is_sound(platters, data)
    assert "scrub passed" in b.volrep("status", "--check").stdout
    a.volrep("set", "v", "scrub=off")
    put(platters[0].file, cold(0), meant := os.urandom(MIB + _BLOCK))
    a.volrep("set", "v", "scrub=1s")
    assert last_scrub_with("damaged_bytes")["damaged_bytes"] == len(meant) and is_sound(platters[1:], data)
    assert "scrub" in b.volrep("status", "--check", code=1).stderr
    a.volrep("verify", "v", "--repair", "--trust", "a")
    assert get(b.export(), _HOT, len(meant)) == meant
    assert b.export("--at", "before-resync").read_bytes() == data
    b.volrep("status", "--check")
