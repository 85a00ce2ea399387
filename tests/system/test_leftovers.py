"""What a node holds on to after a volume is removed, and what it leaves on its images when it stops."""

import fcntl
import json
import os
from pathlib import Path

import pytest

from volrep.agent.base.layout import Layout
from volrep.agent.keeper.launch import clear_after_kill
from volrep.kernel_shim import covers

from support.machine import MIB, eventually, leftovers_under, sparse


def rings_of(pid):
    links = [os.path.realpath(link) for link in Path(f"/proc/{pid}/fd").iterdir()]
    return [name for name in (*links, *Path(f"/proc/{pid}/maps").read_text().splitlines()) if "volrep-ring" in name]


def test_removed_volumes_leave_no_ring_in_the_agent_or_the_keeper(lab):
    a, _ = lab.node("a"), lab.node("b")
    pids = a.process.pid, a.status()["agent_pid"]
    for name in ("v", "w", "x"):
        a.add(4 * MIB, name=name)
        assert all(map(rings_of, pids))
        a.volrep("remove", name)
        eventually(lambda: not any(map(rings_of, pids)))


@pytest.mark.root
def test_a_cover_survives_a_kill_and_a_start_but_not_a_stop(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(4 * MIB)
    covers.cover(copy := str(b.folder() / "disk0.img"))
    b.kill()
    assert covers.is_covered(copy)
    b.start()
    assert covers.is_covered(copy)
    b.stop()
    assert leftovers_under(b.home) == ([], [])
    covers.cover(copy)
    assert copy in b.volrep("stop").stdout and leftovers_under(b.home) == ([], [])


@pytest.mark.root
def test_clearing_after_a_kill_passes_over_damaged_records_and_images_that_another_node_holds(lab):
    layout = Layout(lab.root)
    layout.lock.touch()
    far, held = (str(sparse(lab.new_path(), MIB)) for _ in range(2))
    listing = json.dumps({"images": [7, "\0", "missing", "x" * 5000, "near.raw", held, far]})
    for number, record in enumerate(["{", "[]", "{}", '{"images": 3}', listing]):
        (layout.volumes / str(number)).mkdir(parents=True)
        (layout.volumes / str(number) / "volume.json").write_text(record)
    own, near = (str(sparse(layout.volumes / name, MIB)) for name in ("0/disk0.img", "4/near.raw"))
    for image in (own, near, held, far):
        covers.cover(image)
    with open(held, "rb") as other_node:
        fcntl.flock(other_node, fcntl.LOCK_EX)
        assert clear_after_kill(layout) == [own, near, far]
    assert leftovers_under(lab.root)[0] == [held]
