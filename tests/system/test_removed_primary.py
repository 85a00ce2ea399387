"""A former primary that was removed while it was away may hold the only copy of some writes."""

import pytest

from support.machine import eventually, get, put
from support.nodes import assert_same

pytestmark = pytest.mark.root


@pytest.mark.parametrize("has_stepped_down", [False, True])
def test_writes_that_it_never_shipped_survive_its_return_as_a_backup(lab, has_stepped_down):
    b, a, c = lab.node("b"), lab.node("a"), lab.node("c")
    a.volrep("add", "v", "--size", "1M", "--backup", "b")
    a.wait()
    folder = a.folder()
    b.stop()
    put(a.frontend("file"), 0, b"never shipped")
    a.stop()
    b.start()
    b.volrep("failover", "v", "--force")
    if has_stepped_down:
        a.start()
        assert_same(b, a)
        a.stop()
    b.volrep("node", "remove", "a", "--force")
    a.start("--join", c.volrep("invite").stdout)
    eventually(lambda: not (folder / "volume.json").exists())
    b.volrep("set", "v", "backups=a")
    assert_same(b, a)
    assert get(b.frontend("file"), 0, 13) == bytes(13)
    assert b"never shipped" in [get(image, 0, 13) for image in folder.glob("*.img")]
