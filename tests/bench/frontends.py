"""fio against volrep, QEMU's mirror, a plain loop device and QEMU's FUSE export, in turns.

A figure is work divided by the time until the backup, where there is one, has all of it. The last column
leaves out that wait, and compares the IOPS that fio saw. Ratios are medians.
"""

import functools
import json
import socket
import statistics
import time

from system.crashes import background

from volrep.kernel_shim import loop

from bench.measuring import fio, timed
from support.machine import MIB, eventually, run, sparse, unused_port
from support.nodes import Lab, assert_same

_SIZE, _ROUNDS = 512 * MIB, 5
_JOBS = {
    "4 KiB writes, depth 1": (96 * MIB, "--rw=randwrite --bs=4k"),
    "4 KiB writes, depth 16": (192 * MIB, "--rw=randwrite --bs=4k --iodepth=16"),
    "4 KiB writes, each flushed": (8 * MIB, "--rw=randwrite --bs=4k --fsync=1"),
    "1 MiB writes": (_SIZE, "--rw=write --bs=1m --iodepth=4 --buffer_compress_percentage=50"),
    "4 KiB reads, depth 16": (256 * MIB, "--rw=randread --bs=4k --iodepth=16"),
}


class Mirror:
    """qemu-storage-daemon with a mirror to qemu-nbd over TCP: in the background, or blocking and written through."""

    def __init__(self, lab, *, is_sync=False):
        cache, copying = ("writethrough", "write-blocking") if is_sync else ("writeback", "background")
        source, self._target, port = sparse(lab.new_path(), _SIZE), sparse(lab.new_path(), _SIZE), unused_port()
        nbd_socket, monitor = lab.new_path(), lab.new_path()
        lab.enter_context(
            background("qemu-nbd", "-tf", "raw", f"--cache={cache}", "-b", "127.0.0.1", "-p", port, self._target)
        )
        eventually(lambda: run("nbdinfo", f"nbd://127.0.0.1:{port}", check=False).returncode == 0)
        lab.enter_context(
            background(
                "qemu-storage-daemon",
                *("--blockdev", f"raw,node-name=source,file.driver=file,file.filename={source}"),
                *("--blockdev", f"nbd,node-name=target,server.type=inet,server.host=127.0.0.1,server.port={port}"),
                *("--nbd-server", f"addr.type=unix,addr.path={nbd_socket}"),
                *("--export", "nbd,id=export,node-name=source,name=disk,writable=on"),
                *("--chardev", f"socket,id=monitor,path={monitor},server=on,wait=off", "--monitor", "chardev=monitor"),
            )
        )
        connection = lab.enter_context(socket.socket(socket.AF_UNIX))
        eventually(lambda: connection.connect_ex(str(monitor)) == 0)
        self._monitor, self.uri = connection.makefile("rw"), f"nbd+unix:///disk?socket={nbd_socket}"
        self._execute("qmp_capabilities")
        job = {"job-id": "mirror", "device": "source", "target": "target", "sync": "full", "copy-mode": copying}
        self._execute("blockdev-mirror", job)

    def settle(self):
        while not all(job["ready"] and job["offset"] == job["len"] for job in self._execute("query-block-jobs")):
            time.sleep(0.005)
        run("sync", self._target)

    def _execute(self, command, arguments=None):
        print(json.dumps({"execute": command, "arguments": arguments or {}}), file=self._monitor, flush=True)
        while not {"return", "error"} & (reply := json.loads(self._monitor.readline())).keys():
            continue
        return reply["return"]


def qemu_fuse_device(lab):
    image, mountpoint = sparse(lab.new_path(), _SIZE), sparse(lab.new_path(), 0)
    disk = f"raw,node-name=disk,file.driver=file,file.filename={image}"
    export = f"fuse,id=export,node-name=disk,mountpoint={mountpoint},writable=on"
    lab.enter_context(background("qemu-storage-daemon", "--blockdev", disk, "--export", export))
    eventually(lambda: mountpoint.stat().st_size == _SIZE)
    return lab.enter_context(loop.attached(str(mountpoint), 512))


def main():
    with Lab() as lab:
        a, b = lab.node("a"), lab.node("b")
        a.add(_SIZE)
        mirror, plain = Mirror(lab), run("losetup", "--find", "--show", sparse(lab.new_path(), _SIZE)).stdout.strip()
        settle_ours = functools.partial(a.call, "wait", volume="v", seconds=100)
        sides = {
            "nbd": (a.frontend("nbd"), settle_ours),
            "mirror": (mirror.uri, mirror.settle),
            "loop": (a.frontend("device"), settle_ours),
            "plain": (plain, lambda: None),
            "fuse": (qemu_fuse_device(lab), lambda: None),
        }

        def seconds(side, options):
            """Until fio is done, and until the backup is."""
            target, settle = sides[side]
            run("sync")
            running = fio(target, f"--size={_SIZE} {options}")["job_runtime"] / 1000
            return running, running + (timed(settle) if "write" in options else 0)

        for side in sides:
            seconds(side, "--rw=write --bs=1m")
        print(f"{'':28} NBD MiB/s  x mirror  loop MiB/s  x plain  x QEMU FUSE  in IOPS")
        for name, (work_bytes, options) in _JOBS.items():
            rounds = [
                {side: seconds(side, f"--io_size={work_bytes} {options}") for side in sides} for _ in range(_ROUNDS)
            ]
            nbd, device = (work_bytes / MIB / statistics.median(r[side][1] for r in rounds) for side in ("nbd", "loop"))
            pairs = (("nbd", "mirror", 1), ("loop", "plain", 1), ("loop", "fuse", 1), ("loop", "fuse", 0))
            x = [statistics.median(r[theirs][until] / r[ours][until] for r in rounds) for ours, theirs, until in pairs]
            print(f"{name:28}{nbd:10.1f}{x[0]:10.2f}{device:12.1f}{x[1]:9.2f}{x[2]:13.2f}{x[3]:9.2f}")
        assert_same(a, b)
