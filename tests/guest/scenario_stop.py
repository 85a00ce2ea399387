"""A stop under users that systemd does not know of."""


def test_a_stop_writes_out_what_is_cached_above_lvm_luks_and_the_kernels_nbd_client(guest):
    guest.sh("""
        for name in lvm luks nbd; do truncate -s 32M /srv/$name.img; volrep add $name --image /srv/$name.img; done
        vgcreate vg /dev/volrep/lvm
        lvcreate -L 16M -n lv vg
        echo secret >/root/key
        cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --luks2-keyslots-size 1M \\
            /dev/volrep/luks /root/key
        cryptsetup open --key-file /root/key /dev/volrep/luks luks
        modprobe nbd nbds_max=1
        nbd-client -unix /run/volrep/nbd.sock -name nbd /dev/nbd0
        sysctl vm.dirty_writeback_centisecs=0
        for pair in lvm:vg/lv luks:mapper/luks nbd:nbd0; do
            mkfs.ext4 -q /dev/${pair#*:}
            mount --mkdir -o commit=600 /dev/${pair#*:} /srv/${pair%:*}
        done
        for name in lvm luks nbd; do echo $name >/srv/$name/cached; done
        systemctl stop volrep
    """)
    assert guest.sh("systemctl show --value -p ExecMainStatus volrep") == "5"

    guest.expected_complaints = [r"dm-\d|loop\d|nbd0"]  # the filesystems have lost their disks
    guest.sh("""
        umount /srv/{lvm,luks,nbd}
        dmsetup remove --retry vg-lv luks
        udevadm settle
        vgchange -ay --devices $(losetup --find --show /srv/lvm.img)
        cryptsetup open --key-file /root/key /srv/luks.img luks
        mount /dev/vg/lv /srv/lvm; mount /dev/mapper/luks /srv/luks; mount /srv/nbd.img /srv/nbd
    """)
    assert guest.sh("cat /srv/{lvm,luks,nbd}/cached").split() == ["lvm", "luks", "nbd"]
