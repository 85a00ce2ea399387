"""LVM and LUKS inside volumes and beneath them, set up as the manual says and then booted."""

import re

DISK = "/dev/disk/by-id/virtio"
ACTIVE = "dmsetup info --columns --noheadings --options name | sort"


def test_a_volume_group_in_an_image_is_activated_only_by_its_unit(guest):
    """`vm` and `vm2` are a virtual machine's, in a file and in a disk's partition. `own` is the host's."""
    guest.sh(f"""
        truncate -s 32M /srv/vm.img
        echo , | sfdisk -q {DISK}-two
        udevadm settle
        loop=$(losetup --find --show /srv/vm.img)
        vgcreate vm $loop; vgcreate vm2 {DISK}-two-part1; vgcreate own {DISK}-three
        for group in vm vm2 own; do lvcreate -an -Zn -L 24M -n lv $group; done
        losetup --detach $loop
        udevadm settle; vgchange -an
        volrep add vm --image /srv/vm.img
        volrep add vm2 --image {DISK}-two
        volrep add own --image {DISK}-three
        echo '/dev/own/lv /srv/own ext4 defaults 0 0' >>/etc/fstab
    """)
    found = guest.doctor()
    assert len(found["initramfs"]) == 2 and "volrep-lvm@own.service" in found["fstab"][0]
    filters = sorted({re.search(r'"r\|.*\|"', text)[0] for text in found["lvm"]})
    assert len(filters) == 3

    guest.sh("sed -i /srv.own/d /etc/fstab; lvchange -ay --devices /dev/volrep/own own/lv; mkfs.ext4 -q /dev/own/lv")
    guest.mount_from_fstab("/dev/own/lv", "/srv/own", "volrep-lvm@own.service")
    load = guest.start_load("/srv/own")
    guest.shut_down()
    guest.offline("update-initramfs -u")
    guest.boot()
    assert guest.sh(ACTIVE) == "own-lv"
    assert guest.sh("lsblk -lnpso NAME /dev/own/lv | tail -1") == guest.sh("realpath /dev/volrep/own")
    load.assert_kept()

    guest.sh(f"echo 'devices {{ global_filter = [ {', '.join(filters)} ] }}' >>/etc/lvm/lvmlocal.conf")
    guest.sh("systemctl stop volrep-lvm@own; vgchange -ay; systemctl start srv-own.mount")
    assert guest.sh(ACTIVE) == "own-lv"
    assert not {"initramfs", "lvm", "fstab", "udev", "claim"} & set(guest.doctor())
    guest.sh("systemctl stop volrep-lvm@own")
    guest.assert_copies_are_identical("own", "/dev/volrep/own")
    guest.sh("systemctl stop volrep; vgchange -ay")
    assert guest.sh(ACTIVE) == "No devices found"


def test_luks_on_a_volume_and_beneath_one(guest):
    guest.sh(f"""
        head -c 32 /dev/urandom >/root/key
        for disk in two three; do
            cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 1M \\
                {DISK}-$disk /root/key
        done
        echo "beneath UUID=$(cryptsetup luksUUID {DISK}-two) /root/key luks" >>/etc/crypttab
        echo "on-top UUID=$(cryptsetup luksUUID {DISK}-three) /root/key luks,_netdev,nofail" >>/etc/crypttab
        systemctl daemon-reload
        systemctl start systemd-cryptsetup@beneath
        volrep add plain --image /dev/mapper/beneath
        volrep add secret --image {DISK}-three
    """)
    (advice,) = guest.doctor()["crypttab"]
    unit = re.search(r"systemctl edit ('.*')", advice)[1]
    guest.sh(f"""
        mkdir /etc/systemd/system/{unit}.d; cd $_
        printf '[Unit]\\nRequires=%s\\nAfter=%s\\n' volrep-volume@secret.service{{,}} >override.conf
        systemctl daemon-reload
        systemctl start {unit}
        mkfs.ext4 -q /dev/mapper/on-top; mkfs.ext4 -q /dev/volrep/plain
    """)
    guest.mount_from_fstab("/dev/mapper/on-top", "/srv/secret", "volrep-volume@secret.service")
    guest.mount_from_fstab("/run/volrep/dev/plain", "/srv/plain", "volrep-volume@plain.service")
    loads = [guest.start_load("/srv/plain"), guest.start_load("/srv/secret")]

    guest.reboot()
    assert guest.sh("systemctl --failed --no-legend") == ""
    assert "recovery complete" not in guest.sh("dmesg"), "a filesystem was not unmounted"
    assert guest.sh("lsblk -lnpso NAME /dev/mapper/on-top | tail -1") == guest.sh("realpath /dev/volrep/secret")
    assert not {"crypttab", "fstab", "udev", "claim"} & set(guest.doctor())
    for load in loads:
        load.assert_kept()
    guest.sh(f"systemctl stop srv-plain.mount srv-secret.mount {unit}")
    for name in ("plain", "secret"):
        guest.assert_copies_are_identical(name, f"/dev/volrep/{name}")
