"""QEMU's monitor, and an emulated machine without a network whose guest is `disk_checker.c`."""

import json
import shutil
import socket
import struct
import subprocess
from pathlib import Path

from support.machine import eventually, get, run

IS_INSTALLED = shutil.which("qemu-system-x86_64") is not None

_PLACES, _STRIDE_SECTORS, _SECTOR_BYTES = 128, 5, 512


class Monitor:
    def __init__(self, lab, path):
        connection = lab.enter_context(socket.socket(socket.AF_UNIX))
        eventually(lambda: connection.connect_ex(str(path)) == 0)
        connection.settimeout(60)
        self._stream = connection.makefile("rw")
        self.execute("qmp_capabilities")

    def execute(self, command, arguments=None):
        print(json.dumps({"execute": command, "arguments": arguments or {}}), file=self._stream, flush=True)
        while not {"return", "error"} & (reply := json.loads(self._stream.readline())).keys():
            continue
        assert "return" in reply, reply
        return reply["return"]


def build_guest(lab):
    guest = lab.new_path()
    run(
        "gcc", "-m32", "-O1", "-Wall", "-Werror", "-ffreestanding", "-nostdlib", "-static", "-fno-pic",
        "-fno-stack-protector", "-fno-toplevel-reorder", "-Wl,-N,-Ttext=0x100000,--build-id=none",
        f"-DPLACES={_PLACES}", f"-DSTRIDE_SECTORS={_STRIDE_SECTORS}",
        "-o", guest, Path(__file__).with_name("disk_checker.c"),
    )  # fmt: skip
    return guest


def last_write_in(image):
    """Fails unless the image is as the guest had it just after one of its writes."""
    sectors = [get(image, place * _STRIDE_SECTORS * _SECTOR_BYTES, _SECTOR_BYTES) for place in range(_PLACES)]
    last = max(struct.unpack_from("<I", sector)[0] for sector in sectors)
    for number in range(last - _PLACES + 1, last + 1):
        assert sectors[number % _PLACES] == struct.pack("<I", number) * (_SECTOR_BYTES // 4)
    return last


class Machine:
    """`disk` is a path or an NBD URI. With `incoming` it waits for a migration instead of booting."""

    def __init__(self, lab, guest, disk, *, incoming=False):
        self._serial, self._complaints, monitor = lab.new_path(), lab.new_path(), lab.new_path()
        self.address = f"unix:{lab.new_path()}"
        self._serial.touch()
        command = [
            "qemu-system-x86_64", "-nodefaults", "-display", "none", "-accel", "tcg", "-m", "16", "-kernel", guest,
            "-drive", f"file={disk},format=raw,if=ide,cache=none,werror=report,rerror=report",
            "-serial", f"file:{self._serial}", "-qmp", f"unix:{monitor},server=on,wait=off",
            *(["-incoming", self.address] if incoming else []),
        ]  # fmt: skip
        with self._complaints.open("w") as complaints:
            self._process = lab.enter_context(subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=complaints))
        lab.callback(self._process.kill)
        eventually(lambda: self._check() or monitor.exists())
        self._monitor = Monitor(lab, monitor)

    def await_check(self):
        """Returns once the guest has checked every write that it had made. Returns how many those are, at least."""
        before = len(self._laps())
        eventually(lambda: len(self._laps()) >= before + 2, 60)
        return int(self._laps()[-1]) * _PLACES

    def migrate_to(self, other):
        self._monitor.execute("migrate", {"uri": other.address})
        eventually(lambda: self._monitor.execute("query-migrate")["status"] in ("completed", "failed"), 60)
        assert self._monitor.execute("query-migrate")["status"] == "completed", self._complaints.read_text()

    def quit(self):
        self._check()
        self._process.terminate()
        assert self._process.wait(60) == 0

    def _laps(self):
        self._check()
        return self._serial.read_text().split("\n")[:-1]

    def _check(self):
        assert self._process.poll() is None, self._complaints.read_text()
        assert "ERROR" not in (printed := self._serial.read_text()), printed[-100:]
