"""The kernel's NBD client, on the same machine as the node."""

from guest.cluster import PEER


def test_a_filesystem_on_the_kernels_client_outlives_a_reload_and_reaches_the_backup(guest):
    guest.sh("""
        volrep add db --size 48M
        modprobe nbd nbds_max=2
        nbd-client -unix /run/volrep/db.sock -name db -connections 2 /dev/nbd0
        mkfs.ext4 -q /dev/nbd0
        mount --mkdir /dev/nbd0 /srv/db
        head -c 8M /dev/urandom >/srv/db/deleted
    """)
    load = guest.start_load("/srv/db")
    guest.sh("systemctl reload volrep")
    load.await_more()
    guest.sh("systemctl is-active load-db; systemctl stop load-db")
    guest.sh("rm /srv/db/deleted; sync; fstrim /srv/db; umount /srv/db")
    guest.assert_copies_are_identical("db", "/dev/nbd0")
    assert "NBD client" in guest.sh("volrep stop 2>&1", code=4)

    backup_socket = guest.volume("db", PEER)["disks"][0]["nbd"].partition("socket=")[2]
    guest.sh(f"nbd-client -unix {backup_socket} -name db /dev/nbd1; e2fsck -fn /dev/nbd1")
    assert guest.sh("blockdev --getro /dev/nbd1; mount -o ro /dev/nbd1 /srv/db") == "1"
    load.assert_kept()
