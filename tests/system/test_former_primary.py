"""An application that reopens its image on a former primary must not write into what is now a backup."""

import pytest

from support.machine import MIB, eventually, leftovers_under, run
from support.nbd import Export
from support.network import Network
from support.nodes import assert_same

pytestmark = pytest.mark.root

_VOLUMES = ("given", "made")


def add_volumes(node):
    """Returns the paths of an image that the operator gave, and of one that volrep made."""
    node.add(MIB, name="given")
    node.volrep("add", "made", "--size", "1M")
    for name in _VOLUMES:
        Export(node, name).put(0, b"kept")
        node.wait(name)
    return [node.volume(name)["disks"][0]["image"] for name in _VOLUMES]


def opens_for_writing(path):
    return run("dd", "if=/dev/null", f"of={path}", "conv=notrunc,nocreat", check=False, seconds=20).returncode == 0


def assert_read_only(images):
    assert not [image for image in images if opens_for_writing(image)]
    assert all(run("head", "-c4", image, seconds=20).stdout == "kept" for image in images)


def is_plain(node, images):
    return not leftovers_under(node.home)[0] and all(map(opens_for_writing, images))


@pytest.mark.parametrize("ending", ["stop", "kill and stop", "remove"])
def test_after_a_switchover_the_image_is_read_only_until_volrep_lets_go_of_it(lab, ending):
    a, b = lab.node("a"), lab.node("b")
    images = add_volumes(a)
    for name in _VOLUMES:
        a.volrep("switchover", name, "--to", "b")
    assert_read_only(images)
    a.kill_agent()
    assert_read_only(images)
    if ending == "remove":
        for name in _VOLUMES:
            b.volrep("remove", name)
        eventually(lambda: is_plain(a, images))
    elif ending == "stop":
        a.stop()
    else:
        a.kill()
        eventually(lambda: a.volrep("status", code=None).returncode == 3)
        a.volrep("stop", code=None)
    assert is_plain(a, images)


def test_the_image_of_a_superseded_primary_is_read_only_and_still_follows(lab):
    network = Network(lab)
    a, b = network.node("a"), network.node("b")
    images = add_volumes(a)
    network.cut([a], [b])
    for name in _VOLUMES:
        b.volrep("failover", name, "--force")
    network.heal()
    eventually(lambda: all(a.volume(name)["copy_time"] for name in _VOLUMES))
    assert_read_only(images)
    a.kill_agent()
    assert_read_only(images)
    for name in _VOLUMES:
        Export(b, name).put(4096, b"later")
        assert_same(b, a, name=name)
