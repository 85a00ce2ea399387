"""The `group` setting, tried by a real user without privileges."""

import grp
import os
from pathlib import Path

import pytest

from volrep.agent.base.layout import Layout

from support.machine import MIB, eventually, run

pytestmark = pytest.mark.root

USER = 54321
GROUP, OTHER = [group for group in grp.getgrall() if group.gr_gid and group.gr_name != "disk"][:2]


def may_write(place, group=GROUP):
    command = "qemu-io", "-f", "raw", "-c", "write 0 4k", place
    return run(*command, user=USER, group=group.gr_gid, extra_groups=[], check=False).returncode == 0


def rights(device):
    return os.stat(device).st_mode, os.stat(device).st_gid, os.listxattr(device)


def await_shared(node, *kinds, group=GROUP):
    eventually(lambda: all(may_write(node.frontend(kind), group) for kind in kinds))
    return [node.frontend(kind) for kind in kinds]


def test_it_applies_online_lasts_and_is_taken_back(lab):
    a = lab.node("a")
    a.add(MIB, wait=False)
    device, private = a.frontend("device"), a.frontend("nbd")
    before = rights(device)
    assert not may_write(device) and not may_write(private)
    for name, cause in (("no-such-group", "has no group"), ("../x", "not a group's name"), ("0", "not a group's name")):
        assert cause in a.volrep("set", "v", f"group={name}", code=2).stderr

    a.volrep("set", "v", f"group={GROUP.gr_name}")
    shared = await_shared(a, "device", "nbd")
    assert not any(may_write(place, OTHER) for place in shared)
    assert a.directory.stat().st_mode & 0o077 == 0
    run("qemu-io", "-f", "raw", "-c", "write 0 4k", private)
    os.chown(device, 0, before[1]), os.chmod(device, 0o660)  # as udev does
    a.volrep("reload")
    assert all(map(may_write, shared)) and await_shared(a, "device", "nbd") == shared

    a.volrep("set", "v", f"group={OTHER.gr_name}")
    await_shared(a, "device", "nbd", group=OTHER)
    assert not any(map(may_write, shared))
    a.volrep("set", "v", "group=none")
    eventually(lambda: a.frontend("nbd") == private)
    assert not any(may_write(place, OTHER) for place in shared) and rights(device) == before

    a.volrep("set", "v", f"group={GROUP.gr_name}")
    await_shared(a, "device", "nbd")
    a.kill()
    a.start()
    device, uri = await_shared(a, "device", "nbd")
    assert uri == shared[1]
    with open(device, "rb"):  # keeps its number from another test
        a.volrep("stop", "--force")
        assert not os.listxattr(device)
    a.process.wait(30)
    assert not Layout(a.directory).shared_folders()


def test_a_head_without_a_copy_and_a_node_without_the_group(lab):
    a = lab.node("a")
    a.add(MIB, "--set", f"group={GROUP.gr_name}", wait=False)
    (fewer := lab.new_path()).write_text("root:x:0:\n")
    hide = ["unshare", "--mount", "sh", "-c", f'mount --bind {fewer} /etc/group && exec "$@"', "-"]
    c, b = lab.node("c", prefix=hide), lab.node("b")
    a.volrep("set", "v", "backups=c")
    b.volrep("attach", "v")
    shared = await_shared(b, "file", "device", "nbd")
    assert not any(may_write(place, OTHER) for place in shared)
    b.volrep("set", "v", "group=none")
    eventually(lambda: not any(map(may_write, shared)))
    assert not may_write(b.frontend("file"))
    b.volrep("set", "v", f"group={GROUP.gr_name}")
    file, _, _ = await_shared(b, "file", "device", "nbd")
    b.volrep("detach", "v")
    assert not list(Path(file).parent.iterdir())

    await_shared(a, "device", "nbd")
    eventually(lambda: f"has no group {GROUP.gr_name}" in str((c.volume() or {}).get("attention")))
    assert "has no group" not in str(a.volume()["attention"])
