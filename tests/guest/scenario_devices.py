"""Images on block devices, which udev and fstab also see, and which can have other numbers after a boot."""

from guest.cluster import PEER

DISK = "/dev/disk/by-id/virtio"
RULES = "/etc/udev/rules.d"


def test_logical_volumes_that_swap_their_numbers(guest):
    """They are activated here in the opposite order to that of a boot."""
    guest.sh(f"""
        vgcreate vg {DISK}-one
        for name in data copy other1 other2; do lvcreate -an -Zn -L 32M -n $name vg; done
        for name in other2 other1 copy data; do lvchange -ay vg/$name; done
        for name in other1 other2; do yes $name | head -c 32M >/dev/vg/$name || true; done
        mkfs.ext4 -q -L data /dev/vg/data
        truncate -s 32M /srv/remote.img
        mkfs.ext4 -q -L remote /srv/remote.img
        volrep add data --image /dev/vg/data
        volrep add remote --image /srv/remote.img {PEER}
        volrep adopt remote --image /dev/vg/copy
    """)
    guest.mount_from_fstab("LABEL=data", "/srv/data", "volrep-volume@data.service")
    load = guest.start_load("/srv/data")
    unrelated = "cksum /dev/vg/other1 /dev/vg/other2"
    numbers, sums = guest.sh("realpath /dev/vg/{data,copy}"), guest.sh(unrelated)
    assert all(guest.sh(f"cmp -n 7 /dev/vg/{name} - <<<{name}") == "" for name in ("other1", "other2"))

    guest.reboot()
    assert guest.sh("realpath /dev/vg/{other2,other1}") == numbers
    assert guest.sh("findmnt -no SOURCE /srv/data") == guest.sh("realpath /dev/volrep/data")
    load.assert_kept()
    guest.sh("""
        head -c 1M /dev/urandom >/srv/data/new; systemctl stop srv-data.mount
        mount --mkdir /dev/volrep/remote /srv/remote; head -c 1M /dev/urandom >/srv/remote/new; umount /srv/remote
    """)
    guest.assert_copies_are_identical("data", "/dev/volrep/data")
    guest.assert_copies_are_identical("remote", "/dev/volrep/remote", "/dev/vg/copy")
    assert guest.sh("lsblk -no FSTYPE /dev/vg/{data,copy}").split() == ["volrep_image"] * 2
    assert guest.sh(unrelated) == sums


def test_an_old_fstab_entry_cannot_claim_an_image_at_boot(guest):
    """A partition, a backup's whole disk and a disk without a serial, beside a partition that is no image."""
    guest.sh(f"""
        printf ',24M\\n,\\n' | sfdisk -q --label gpt {DISK}-two
        udevadm settle
        mkfs.ext4 -q -L part {DISK}-two-part1
        mkfs.ext4 -q -L unrelated {DISK}-two-part2
        mkfs.ext4 -q -L nameless {guest.nameless_disk()}
        truncate -s 32M /srv/remote.img
        mkfs.ext4 -q -L remote /srv/remote.img
        udevadm settle
        for name in part unrelated nameless remote; do
            uuid=$(blkid -s UUID -o value $(test $name = remote && echo /srv/remote.img || blkid -L $name))
            echo "UUID=$uuid /srv/$name ext4 nofail 0 0" >>/etc/fstab
        done
        volrep add part --image {DISK}-two-part1
        volrep add nameless --image {guest.nameless_disk()}
        volrep add remote --image /srv/remote.img {PEER}
        volrep adopt remote --image {DISK}-three
        volrep wait remote
    """)
    found = guest.doctor()
    assert len(found["fstab"]) == 3 and all("x-systemd.requires=volrep-volume@" in text for text in found["fstab"])
    assert ["no serial" in text for text in found["udev"]] == [True]
    guest.until("volrep status --json | grep /etc/fstab")

    guest.shut_down()
    guest.swap_disks("two", "three")
    guest.boot()
    assert guest.sh("findmnt -no SOURCE /srv/unrelated") == guest.sh(f"realpath {DISK}-two-part2")
    for name in ("part", "nameless", "remote"):
        assert guest.sh(f"findmnt -no SOURCE /srv/{name}") == guest.sh(f"realpath /dev/volrep/{name}")
    guest.sh("echo replicated >/srv/part/file; umount /srv/{part,nameless,remote}")
    guest.assert_copies_are_identical("part", "/dev/volrep/part")

    guest.sh("volrep remove part; volrep set remote backups=none")
    guest.until(f"test /dev/disk/by-label/part -ef {DISK}-two-part1 && ! grep -q remote {RULES}/*")
    guest.sh(f"""
        systemctl stop volrep
        mv {RULES}/12-volrep-image-*.rules {RULES}/12-volrep-image-0-0-0.rules
        mount --mkdir {guest.nameless_disk()} /srv/nameless
    """)
    found = guest.doctor()
    assert "/srv/nameless" in found["claim"][0] and len(found["udev"]) == 3
    guest.sh("umount /srv/nameless; volrep service install")
    assert len(guest.doctor()["udev"]) == 1
    guest.sh("volrep service uninstall")
    guest.until(f"test /dev/disk/by-label/nameless -ef {guest.nameless_disk()}")
    assert guest.sh(f"ls {RULES}") == ""
