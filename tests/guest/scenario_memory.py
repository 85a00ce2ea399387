"""Writeback through the node must not wait for memory that only that writeback can free, under cgroup v2."""

import pytest

LIMIT_MIB, WRITTEN_MIB = 128, 256
# Cheap to ship, never a block of zeros, and of a length that shifts it against the blocks each time round.
PATTERN = "yes $(seq -s . 1000)"


@pytest.mark.parametrize("node_inside", [False, True], ids=["node outside", "node inside"])
def test_buffered_writes_of_twice_the_limit(guest, node_inside):
    guest.sh(f"systemctl set-property tight.slice MemoryMax={LIMIT_MIB}M")
    if node_inside:
        guest.sh("""
            mkdir /etc/systemd/system/volrep.service.d
            printf '[Service]\\nSlice=tight.slice\\n' >/etc/systemd/system/volrep.service.d/limit.conf
            systemctl stop volrep; systemctl daemon-reload; systemctl start volrep
            systemctl show -p ControlGroup volrep | grep tight.slice
        """)
    guest.sh(f"""
        volrep add db --size {WRITTEN_MIB + 32}M
        mkfs.ext4 -q -m0 -N64 /dev/volrep/db
        mount --mkdir /dev/volrep/db /srv/db
        systemd-run --wait --slice=tight.slice -p RuntimeMaxSec=10min \\
            sh -c "{PATTERN} | dd of=/srv/db/data bs=1M count={WRITTEN_MIB} iflag=fullblock conv=fsync"
    """)
    events = dict(map(str.split, guest.sh("cat /sys/fs/cgroup/tight.slice/memory.events").splitlines()))
    assert int(events["max"]) > 0, "the limit was never reached"
    assert events["oom_kill"] == "0"
    guest.sh(f"umount /srv/db; mount -o ro /dev/volrep/db /srv/db; cmp -n {WRITTEN_MIB}M /srv/db/data <({PATTERN})")
    guest.assert_copies_are_identical("db", "/dev/volrep/db")
