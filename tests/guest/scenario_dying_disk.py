"""A primary's disk that gets a bad sector and then dies, under a mounted filesystem.

Debian has no dm-dust. A sector of dm-integrity whose checksum is wrong acts alike: it fails until it is written.
"""

from guest.cluster import PEER
from guest.machine import PATIENCE_SECONDS

from support.machine import eventually

DISK = "/dev/disk/by-id/virtio-two"
_FLAKEY = "0 65536 flakey /dev/mapper/checked 0"


def test_a_filesystem_outlives_a_bad_sector_and_then_the_disk(guest):
    guest.expected_complaints = (r"I/O error.*\bdm-\d",)
    guest.sh(f"""
        integritysetup format --batch-mode --sector-size 4096 --integrity-no-journal {DISK}
        integritysetup open --integrity-no-journal {DISK} checked
        modprobe dm-flakey
        dmsetup create dying --table '{_FLAKEY} 1 0'
        udevadm settle
        volrep add db --image /dev/mapper/dying
        mkfs.ext4 -q -b 4096 /dev/volrep/db
        mount --mkdir /dev/volrep/db /srv/db
        echo 'the only copy of a precious report' >/srv/db/report
        sync
        volrep wait db --timeout 5m
    """)

    guest.sh(f"""
        at=$(grep --text --byte-offset --only-matching --max-count 1 'precious report' {DISK} | cut -d: -f1)
        printf rotten | dd of={DISK} bs=1 seek=$at conv=notrunc,fsync status=none
        echo 3 >/proc/sys/vm/drop_caches
    """)
    read_disk = "dd if=/dev/mapper/dying of=/dev/null iflag=direct bs=1M"
    guest.sh(read_disk, code=1)
    assert guest.sh("cat /srv/db/report") == "the only copy of a precious report"
    guest.sh(read_disk)
    shown = guest.volume("db")
    assert (shown["primary"], shown["healed_bytes"], shown["unreadable_bytes"]) == ("main", 4096, 0)

    guest.sh("""
        systemd-run --unit=witness -p Type=notify /usr/local/bin/volrep start --dir /srv/witness --name witness \\
            --witness --listen 127.0.0.1:7460 --join $(volrep invite)
    """)
    eventually(lambda: guest.sh("volrep set db mode=sync failover=auto && echo set", code=None).endswith("set"), 300)
    guest.sh("volrep wait db --timeout 5m")
    load = guest.start_load("/srv/db")
    guest.sh(f"dmsetup load dying --table '{_FLAKEY} 0 1 1 error_writes'; dmsetup resume --nolockfs dying")
    eventually(lambda: guest.volume("db", PEER)["primary"] == "peer", PATIENCE_SECONDS)
    load.await_more()
    assert guest.volume("db", PEER)["heads"] == ["main"]

    guest.sh(f"dmsetup load dying --table '{_FLAKEY} 1 0'; dmsetup resume --nolockfs dying")
    load.await_more()
    guest.sh("systemctl is-active load-db; systemctl stop load-db")
    load.assert_kept()
    guest.sh("umount /srv/db; e2fsck -fn /dev/volrep/db")
    guest.assert_copies_are_identical("db", "/dev/volrep/db", "/dev/mapper/dying")
