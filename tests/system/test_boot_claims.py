"""The udev rules for images, and what `doctor` says of boot entries. All files lie in the test's own folders.

What udev and systemd make of them is for `make guest` to show.
"""

import os

import pytest

from volrep.agent.base.layout import Layout
from volrep.agent.cluster.records import Descriptor
from volrep.agent.operations import udev_rules
from volrep.agent.operations.doctor.boot_entries import check_entries
from volrep.agent.operations.doctor.claims import check_claims, check_rules
from volrep.agent.operations.doctor.images import images_of
from volrep.agent.volume.candidates import identify_path
from volrep.agent.volume.local import FILE, Home, Local
from volrep.cli.installation import SHIPPED
from volrep.kernel_shim import devices

from support.disks import attach
from support.machine import MIB, run, sparse
from support.nodes import Lab

pytestmark = pytest.mark.root

UUID = "5eed5eed-0000-4000-8000-00000000000d"
ORDERED = "_netdev,nofail,x-systemd.requires=volrep-volume@db.service"


def make_home(lab, layout, image, name="db"):
    local = Local(Descriptor(f"id{name}", name, [4 * MIB], "a", []), "primary", 1, [str(image)], [4 * MIB])
    home = Home.create(layout.volumes / local.descriptor.id, local)
    home.save(identities=[identify_path(str(image))])
    lab.callback(home.folder.close)
    return home


def formatted(image):
    run("mkfs.ext4", "-qF", "-U", UUID, "-L", "my data", image)
    return image


@pytest.fixture
def layout(lab):
    return Layout(lab.new_path())


@pytest.fixture
def rules(tmp_path):
    (tmp_path / udev_rules.COMMON_RULES).write_bytes((SHIPPED / udev_rules.COMMON_RULES).read_bytes())
    return tmp_path


def texts_in(rules):
    return [path.read_text() for path in rules.glob(udev_rules.IMAGE_RULES)]


def describe(lab, monkeypatch, attributes_by_device):
    """Has sysfs show only these devices, with these attributes."""
    monkeypatch.setattr(devices, "SYSFS", lab.new_path())
    for device, attributes in attributes_by_device.items():
        number = os.stat(device).st_rdev
        folder = devices.SYSFS / f"dev/block/{os.major(number)}:{os.minor(number)}"
        for key, value in {"size": 8192, "uevent": f"DEVNAME={os.path.basename(device)}", **attributes}.items():
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            (folder / key).write_text(f"{value}\n")


def test_a_rule_lasts_exactly_as_long_as_its_device_is_an_image(lab, layout, rules, monkeypatch):
    def found():
        images = images_of(udev_rules.readable_homes(layout))
        return [finding.level for finding in check_rules(layout, images, rules, is_service=True)]

    first, second = attach(lab, 4 * MIB), attach(lab, 4 * MIB)
    describe(lab, monkeypatch, both := {first: {"dm/uuid": "LVM-first"}, second: {"dm/uuid": "LVM-second"}})
    home = make_home(lab, layout, first)
    make_home(lab, layout, sparse(lab.new_path(), 4 * MIB), "file")
    assert found() == ["problem"]
    (path,) = udev_rules.update(layout, rules).missing
    assert 'ATTR{dm/uuid}=="LVM-first"' in path.read_text() and found() == []
    path.write_text("")
    assert found() == ["problem"]
    udev_rules.update(layout, rules)

    describe(lab, monkeypatch, {first: {"dm/uuid": "LVM-unrelated"}})
    assert udev_rules.update(layout, rules) == udev_rules.Changes({}, [])
    (home.path / FILE).write_text("{")
    assert udev_rules.update(layout, rules) == udev_rules.Changes({}, [])

    describe(lab, monkeypatch, both)
    home.save(images=[second], identities=[identify_path(second)])
    assert found() == ["problem", "warning"]
    udev_rules.update(layout, rules)
    assert ["LVM-second" in text for text in texts_in(rules)] == [True]
    describe(lab, monkeypatch, {**both, (blank := attach(lab, 4 * MIB)): {}})
    home.save(images=[blank], identities=[identify_path(blank)])
    udev_rules.update(layout, rules)
    assert texts_in(rules) == [] and found() == ["warning"]
    formatted(blank)
    assert udev_rules.update(layout, rules).missing
    home.abandon()
    udev_rules.update(layout, rules)
    assert os.listdir(rules) == [udev_rules.COMMON_RULES]


@pytest.mark.parametrize(
    ("ours", "other", "match"),
    [
        ({"device/wwid": 't10.ATA   "X*|1  '}, {}, 'ATTR{device/wwid}=="t10.ATA   ?X??1"'),
        ({"serial": "same"}, {"serial": "same"}, f'ENV{{ID_FS_UUID_ENC}}=="{UUID}"'),
        ({"device/vpd_pg80": "\0\0\0\x03one"}, {}, f'ENV{{ID_FS_UUID_ENC}}=="{UUID}"'),
        ({}, {}, f'ENV{{ID_FS_UUID_ENC}}=="{UUID}"'),
    ],
    ids=["odd characters", "shared serial", "binary serial", "no serial"],
)
def test_a_rule_matches_what_only_the_image_has(lab, layout, rules, monkeypatch, ours, other, match):
    image = formatted(attach(lab, 4 * MIB))
    describe(lab, monkeypatch, {image: ours, attach(lab, 4 * MIB): other})
    make_home(lab, layout, image)
    udev_rules.update(layout, rules)
    (text,) = texts_in(rules)
    assert text.endswith(f'{match}, ENV{{VOLREP_ROLE}}="image"\n') and "same" not in text


def test_an_image_that_something_else_has_mounted_is_a_problem(lab, layout):
    images = [formatted(attach(lab, 4 * MIB)), formatted(sparse(lab.new_path(), 4 * MIB))]
    for number, image in enumerate(images):
        ours = images_of([make_home(lab, layout, image, f"v{number}")])
        assert not list(check_claims(ours, is_running=False))
        with lab.mounted(image) as folder:
            (finding,) = check_claims(ours, is_running=True)
        assert finding.level == "problem" and str(folder) in finding.detail


@pytest.fixture(scope="module")
def images():
    with Lab() as lab:
        paths = {"device": attach(lab, 4 * MIB), "file": sparse(lab.root / "db.img", 4 * MIB)}
        yield {kind: images_of([make_home(lab, Layout(lab.new_path()), formatted(p))]) for kind, p in paths.items()}


@pytest.mark.parametrize(
    ("kind", "table", "line", "check", "advised"),
    [
        ("device", "etc/fstab", f"IMAGE /srv ext4 {ORDERED}", "fstab", "/run/volrep/dev/db"),
        ("device", "etc/fstab", f"UUID={UUID} /srv ext4 defaults 0 2", "fstab", ORDERED),
        ("device", "etc/fstab", f'UUID="{UUID}" /srv ext4 _netdev,nofail', "fstab", ORDERED),
        ("device", "etc/fstab", "LABEL=my\\040data /srv", "fstab", ORDERED),
        ("device", "etc/fstab", f"/dev/disk/by-uuid/{UUID} /srv ext4 {ORDERED}", None, None),
        ("device", "etc/fstab", f"/dev/volrep/db /srv ext4 {ORDERED}", "fstab", "/run/volrep/dev/db"),
        ("device", "etc/fstab", f"/run/volrep/dev/db /srv ext4 {ORDERED}", None, None),
        ("device", "etc/fstab", "/run/volrep/dev/db /srv ext4 x-systemd.requires=volrep.service", "fstab", ORDERED),
        ("device", "etc/fstab", "/run/volrep/dev/db /srv ext4 noauto", None, None),
        ("device", "etc/fstab", "# IMAGE /srv\r\n\nLABEL=other /srv\ntmpfs /tmp tmpfs\n\udcff", None, None),
        ("file", "etc/fstab", "IMAGE /srv ext4 loop", "fstab", ORDERED),
        ("file", "etc/fstab", f"IMAGE /srv ext4 loop,{ORDERED}", None, None),
        ("device", "etc/crypttab", "my-db IMAGE none luks", "crypttab", "/run/volrep/dev/db"),
        ("device", "etc/crypttab", f"my-db UUID={UUID} none {ORDERED}", "crypttab", r"systemd-cryptsetup@my\x2ddb"),
        ("device", "etc/crypttab", f"ordered UUID={UUID} none _netdev", None, None),
        ("device", "etc/crypttab", f"ordered UUID={UUID} none _netdev,initramfs", "initramfs", "update-initramfs"),
        ("device", "etc/initramfs-tools/conf.d/resume", f"RESUME=UUID={UUID}", "initramfs", "update-initramfs"),
        ("device", "proc/cmdline", f"ro rd.luks.uuid=luks-{UUID} quiet", "initramfs", "update-initramfs"),
    ],
)
def test_boot_entries(images, tmp_path, kind, table, line, check, advised):
    files = {
        table: line.replace("IMAGE", images[kind][0].path),
        "etc/systemd/system/systemd-cryptsetup@ordered.service.d/override.conf": (
            "[Unit]\nRequires=volrep-volume@db.service\nAfter=volrep-volume@db.service"
        ),
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(os.fsencode(text + "\n"))
    found = [(finding.check, advised in finding.advice) for finding in check_entries(images[kind], tmp_path)]
    assert found == ([(check, True)] if check else [])
