"""The second disk of `db` is served as `db.1`, which is also a valid name for a volume."""

import pytest

pytestmark = pytest.mark.root

_TWO_DISKS, _NAMESAKE = ("db", "--size", "1M", "--size", "1M"), ("db.1", "--size", "1M")


@pytest.mark.parametrize(("first", "second"), [(_TWO_DISKS, _NAMESAKE), (_NAMESAKE, _TWO_DISKS)], ids=["db.1", "db"])
def test_a_volume_and_a_disk_of_another_cannot_share_a_name(lab, first, second):
    a = lab.node("a")
    a.volrep("add", *first)
    a.volrep("add", *second, code=2)
    assert [volume["name"] for volume in a.status()["volumes"]] == [first[0]]


def test_a_name_that_no_disk_has_is_free(lab):
    a = lab.node("a")
    a.volrep("add", *_TWO_DISKS)
    a.volrep("add", "db.2", "--size", "1M")
    assert [volume["name"] for volume in a.status()["volumes"]] == ["db", "db.2"]
