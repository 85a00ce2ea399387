"""Recognising devices of every kind. They are loop devices, which a sysfs tree of the test's own describes."""

import os
from pathlib import Path

import pytest

from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication.backup.replica import create_replica
from volrep.agent.replication.backup.replica_state import ReplicaState
from volrep.agent.store.disks import ImageDisks
from volrep.agent.volume.candidates import identify_path
from volrep.agent.volume.image_watch import ImageWatch
from volrep.agent.volume.local import Home, Local
from volrep.agent.volume.recognition import claimed_images
from volrep.kernel_shim import devices

from support.disks import attach, point
from support.machine import KIB, MIB, put, run, sparse

pytestmark = pytest.mark.root


class Machine:
    """`ours` and `other` are disks with different data. `path` is the image's, and leads to `ours` at first."""

    def __init__(self, lab):
        self.lab, self.path, self._boots = lab, lab.root / "sdb", 0
        self.ours, self.other = attach(lab, MIB), attach(lab, MIB)
        for device in (self.ours, self.other):
            put(device, 0, os.urandom(MIB))
        point(self.path, self.ours)

    def boot(self, ours, other):
        """Each is the attributes of that disk, or None if it is absent. One with a `start` is a partition."""
        self._boots += 1
        devices.SYSFS = self.lab.new_path()
        (devices.SYSFS / "dev/block").mkdir(parents=True)
        for device, attributes in ((self.ours, ours), (self.other, other)):
            if attributes is not None:
                self._describe(device, attributes)

    def adopt(self, *, identities=True):
        descriptor = Descriptor("id", "v", [MIB], "a", ["b"])
        known = [identify_path(str(self.path))] if identities else []
        self.home = Home.create(
            self.lab.new_path(), Local(descriptor, "backup", 1, [str(self.path)], [], identities=known)
        )
        self.lab.callback(self.home.folder.close)
        disks = ImageDisks([os.open(self.ours, os.O_RDONLY)], [MIB])
        create_replica(self.home.folder, disks, ReplicaState(1, [MIB]))
        disks.close()

    def opens(self, *, is_killed=False):
        """The device that the node would write, or why it waits."""
        try:
            with claimed_images(self.home) as fds:
                watch = ImageWatch(self.home, fds)
                watch.close(is_settled=not is_killed)
                return next(
                    one for one in (self.ours, self.other) if devices.number_at(one) == os.fstat(fds[0]).st_rdev
                )
        except VolrepError as error:
            return str(error)

    def _describe(self, device, attributes):
        name, number = Path(device).name, os.stat(device).st_rdev
        disk = devices.SYSFS / "devices" / name
        folder = disk / f"{name}p1" if "start" in attributes else disk
        uevent = f"DEVNAME={name}\n{attributes.get('uevent', '')}"
        for key, value in {**attributes, "size": MIB // 512, "uevent": uevent, "diskseq": self._boots}.items():
            path = (folder if key in ("size", "uevent", "start", "partition") else disk) / key
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{value}\n")
        (devices.SYSFS / f"dev/block/{os.major(number)}:{os.minor(number)}").symlink_to(folder)


@pytest.fixture
def machine(lab, monkeypatch):
    monkeypatch.setattr(devices, "SYSFS", devices.SYSFS)
    return Machine(lab)


@pytest.mark.parametrize(
    ("ours", "other"),
    [
        ({"dm/uuid": "LVM-one", "dm/name": "vg-copy"}, {"dm/uuid": "LVM-two", "dm/name": "vg-copy"}),
        ({"dm/uuid": "", "dm/name": "one"}, {"dm/uuid": "", "dm/name": "two"}),
        ({"md/uuid": "0a-01"}, {"md/uuid": "0a-02"}),
        ({"wwid": "eui.1", "device/serial": "S"}, {"wwid": "eui.2", "device/serial": "S"}),
        ({"device/wwid": "naa.1"}, {"device/wwid": "naa.2"}),
        ({"device/vpd_pg80": "\0\0\0\x05  one"}, {"device/vpd_pg80": "\0\0\0\x05  two"}),
        ({"serial": "one"}, {"serial": ""}),
        ({"serial": "one", "partition": 1, "start": 2048}, {"serial": "one", "partition": 2, "start": 4096}),
    ],
)
def test_a_device_is_known_by_its_own_name_whatever_it_holds(machine, ours, other):
    machine.boot(ours, other)
    machine.adopt()
    run("cp", machine.ours, machine.other)
    put(machine.ours, 0, os.urandom(MIB))
    point(machine.path, machine.other)
    machine.boot(None, other)
    assert "it is not written" in machine.opens()
    machine.boot(ours, other)
    assert machine.opens() == machine.ours


def test_a_partition_that_was_made_again_is_another(machine):
    partition = {"serial": "one", "partition": 1, "start": 2048}
    machine.boot(partition | {"uevent": "PARTUUID=first"}, None)
    machine.adopt()
    put(machine.ours, 0, os.urandom(MIB))
    machine.boot(partition | {"uevent": "PARTUUID=second"}, None)
    assert "it is not written" in machine.opens()
    machine.boot(partition, None)  # an older kernel
    assert machine.opens() == machine.ours


@pytest.mark.parametrize("attributes", [{}, {"serial": "0123456789ABCDEF"}], ids=["no serial", "the same serial"])
def test_devices_that_their_names_do_not_tell_apart_are_known_by_their_content(machine, attributes):
    machine.boot(attributes, attributes)
    machine.adopt()
    assert machine.opens(is_killed=True) == machine.ours
    put(machine.ours, 0, os.urandom(16 * KIB))
    machine.boot(attributes, attributes)
    point(machine.path, machine.other)
    assert f"--image {machine.ours}" in machine.opens()
    point(machine.path, machine.ours)
    assert machine.opens() == machine.ours
    run("cp", machine.ours, machine.other)
    machine.boot(attributes, attributes)
    assert "it is not written" in machine.opens()


@pytest.mark.parametrize("attributes", [{}, {"serial": "0123456789ABCDEF"}], ids=["no serial", "the same serial"])
def test_a_near_copy_is_not_taken_for_an_absent_device(machine, attributes):
    machine.boot(attributes, attributes)
    machine.adopt()
    assert machine.opens() == machine.ours
    run("cp", machine.ours, machine.other)
    put(machine.other, 0, b"another superblock")
    point(machine.path, machine.other)
    machine.boot(None, attributes)
    assert "it is not written" in machine.opens()


def test_a_record_without_an_identity_gets_one_only_when_the_content_leaves_no_doubt(machine):
    ours, other = {"dm/uuid": "LVM-one"}, {"dm/uuid": "LVM-two"}
    machine.boot(ours, other)
    machine.adopt(identities=False)
    point(machine.path, machine.other)
    assert f"--image {machine.ours}" in machine.opens()
    run("cp", machine.ours, machine.other)  # a snapshot
    assert "may be another disk" in machine.opens() and machine.home.identity(0) is None
    put(machine.other, 0, b"no longer alike")
    point(machine.path, machine.ours)
    assert machine.opens() == machine.ours
    assert Home.load(machine.home.path).identity(0).name == "mapper UUID LVM-one"


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_file_is_the_same_after_its_filesystem_got_another_device_number(lab, kind):
    def identity_on(device):
        with lab.mounted(device) as folder:
            (folder / "v.img").touch()
            return identify_path(str(folder / "v.img"))

    platters = [sparse(lab.new_path(), 300 * MIB) for _ in range(2)]
    for platter in platters:
        run(f"mkfs.{kind}", "-q", platter)
    first, again, other = (run("losetup", "-f", "--show", platters[n]).stdout.strip() for n in (0, 0, 1))
    known = identity_on(first)
    assert known.is_same(identity_on(again)) and known.name != identity_on(other).name
