"""A small guest that is a member of an OCFS2 cluster. It has neither systemd nor volrep: its node runs on the host."""

import socket
import subprocess
from pathlib import Path

from guest.base_image import CHECKOUT, base_image, cached
from guest.machine import Machine
from guest.root_disk import run_offline

SHARED_DISK = "/dev/vdb"

_KERNEL_OPTIONS = (
    "root=/dev/vda rw fsck.mode=skip console=ttyS0 loglevel=6 panic=-1 "
    "mitigations=off norandmaps nokaslr cryptomgr.notests no_timer_check "
    "net.ifnames=0 init=/bin/bash -- /opt/job-runner.sh"
)
_RUNNER = CHECKOUT / "tests/guest/inside/job-runner.sh"
_COPY_IN = f"""
cp /etc/hosts /etc/resolv.conf root/etc/
cp "{_RUNNER}" root/opt/
"""
_INSTALL = """
apt-get update
apt-get install -y --no-install-recommends -o Dpkg::Options::=--force-unsafe-io ocfs2-tools
: >/etc/hosts
: >/etc/resolv.conf
"""


def ocfs2_image() -> Path:
    """The folder of a root disk and its kernel. It is a layer of its own, so that no other guest boots with o2cb."""
    base = base_image()

    def build(folder: Path) -> None:
        subprocess.run(["cp", "--reflink=auto", "--sparse=always", base, folder / "root.img"], check=True)
        run_offline(folder / "root.img", _INSTALL, _COPY_IN)

    return cached("ocfs2", base.parent.name + _RUNNER.read_text() + _INSTALL, build)


class Ocfs2Guest(Machine):
    """Member 1 or 2, with one end of a socket pair as the cable to the other."""

    def __init__(self, folder: Path, number: int):
        super().__init__(folder)
        self.number, self.disks = number, []

    def switch_on(self, image: Path, device: str, cable: socket.socket):
        self.folder.mkdir()
        for name in ("root.img", "vmlinux", "initrd.img"):
            (self.folder / name).symlink_to(image / name)
        self._cable = cable
        self._switch_on(
            *("-m", "256", "-append", _KERNEL_OPTIONS),
            *("-drive", "if=none,id=root,format=raw,file=root.img,snapshot=on"),
            *("-device", "virtio-blk-pci,drive=root"),
            # QEMU's default would hide a full disk from the guest by pausing it.
            *("-drive", f"if=none,id=shared,format=raw,file={device},cache=none,werror=report"),
            *("-device", "virtio-blk-pci,drive=shared"),
            *("-netdev", f"socket,id=cable,fd={cable.fileno()}"),
            *("-device", f"virtio-net-pci,netdev=cable,romfile=,mac=52:54:00:00:00:0{self.number}"),
        )

    def join_cluster(self):
        """o2cb keeps its default time-outs."""
        self._answer_to("ready")
        self.sh(f"""
            hostname member{self.number}
            modprobe -a virtio_net ocfs2 ocfs2_stack_o2cb ocfs2_dlmfs
            busybox ip address add 10.0.0.{self.number}/24 dev eth0
            busybox ip link set eth0 up
            mount -t configfs none /sys/kernel/config
            mount --mkdir -t ocfs2_dlmfs none /dlm
            mkdir -p /etc/ocfs2
            o2cb add-cluster pair
            for n in 1 2; do o2cb add-node --ip 10.0.0.$n --number $n pair member$n; done
            o2cb register-cluster pair
        """)

    def _spawn(self, *command, pass_fds=(), **options):
        """A busy host shares its processors by session, so each guest gets one, as each node does."""
        return super()._spawn(*command, pass_fds=[*pass_fds, self._cable.fileno()], start_new_session=True, **options)
