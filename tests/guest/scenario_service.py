"""The service and a volume in fstab, through reloads, crashes, a reboot and a power cut."""

import pytest

from guest.cluster import PEER


@pytest.fixture
def guest(guest):
    guest.sh("truncate -s 48M /srv/db.img; volrep add db --image /srv/db.img; mkfs.ext4 -q /dev/volrep/db")
    guest.mount_from_fstab("/run/volrep/dev/db", "/srv/db", "volrep-volume@db.service")
    return guest


def test_reloads_and_a_killed_agent_fail_no_write_and_a_stop_leaves_a_clean_image(guest):
    assert guest.sh("stat --file-system --format=%T /sys/fs/cgroup") == "cgroup2fs"
    assert set(guest.doctor()) == {"quorum"}  # which wants a third node
    keeper, load = guest.sh("systemctl show --value -p MainPID volrep"), guest.start_load("/srv/db")
    guest.sh(f"kill -KILL $(pgrep --parent {keeper}); volrep wait db; systemctl reload volrep")
    load.await_more()
    guest.sh("systemctl is-active load-db; volrep verify db; systemctl stop srv-db.mount")
    assert guest.sh("systemctl show --value -p MainPID volrep") == keeper
    guest.assert_copies_are_identical("db", "/dev/volrep/db")
    is_hidden = "udevadm settle && lsblk -no FSTYPE $VOLREP_DEVICE | grep -x volrep_view"
    guest.sh(f"volrep drill db {PEER} --check 'e2fsck -fn $VOLREP_DEVICE && {is_hidden}'")

    guest.sh("systemctl start srv-db.mount; echo unflushed >/srv/db/late")
    guest.sh("systemctl stop volrep")
    assert guest.sh("systemctl show --value -p Result volrep") == "success"
    assert guest.sh("losetup --all; findmnt /srv/db.img; findmnt /srv/db", code=None) == ""
    assert "needs_recovery" not in guest.sh("e2fsck -fn /srv/db.img; dumpe2fs -h /srv/db.img")
    assert guest.sh("mount -o ro /srv/db.img /srv/db; cat /srv/db/late") == "unflushed"
    load.assert_kept()


def test_a_reboot_under_load_loses_nothing(guest):
    load = guest.start_load("/srv/db")
    guest.sh("echo unflushed >/srv/db/late")
    guest.reboot()
    assert guest.sh("systemctl --failed --no-legend; cat /srv/db/late") == "unflushed"
    assert "recovery complete" not in guest.sh("dmesg"), "a filesystem was not unmounted"
    load.assert_kept()
    guest.sh("systemctl stop srv-db.mount")
    guest.assert_copies_are_identical("db", "/dev/volrep/db")


def test_a_power_cut_keeps_every_flushed_write(guest):
    guest.sh("volrep add wal --size 32M --set mode=sync; mkfs.ext4 -q /dev/volrep/wal")
    guest.mount_from_fstab("/run/volrep/dev/wal", "/srv/wal", "volrep-volume@wal.service")
    guest.sh("sync")
    loads = [guest.start_load("/srv/db"), guest.start_load("/srv/wal")]
    guest.sh("""
        echo in-the-disk-cache | dd of=/dev/disk/by-id/virtio-two bs=4k conv=sync oflag=direct
        echo in-the-page-cache >/srv/unflushed
    """)
    guest.cut_power()
    guest.boot()
    # These show that the cut was a real one.
    assert "cache" not in guest.sh("head -c 20 /dev/disk/by-id/virtio-two; cat /srv/unflushed", code=None)
    assert guest.sh("dmesg | grep -c 'loop.*recovery complete'") == "2"
    for load in loads:
        load.assert_kept()
    for name in ("db", "wal"):
        guest.sh(f"systemctl stop srv-{name}.mount; e2fsck -fn /dev/volrep/{name}")
        guest.assert_copies_are_identical(name, f"/dev/volrep/{name}")
