"""An emulated machine with no network, whose disks have volatile write caches.

nbdkit serves each disk, and holds its writes until the guest flushes them. A power cut kills QEMU and nbdkit, and so
loses both the guest's page cache and the disks' caches.
"""

import base64
import contextlib
import json
import secrets
import socket
import string
import subprocess
import tempfile
from pathlib import Path

from guest.root_disk import make_root_disk, run_offline

from support.machine import MIB, eventually, sparse

# They start blank. Each but `nameless` has its name as its serial, and so is /dev/disk/by-id/virtio-NAME in the
# guest. `transfer` is for `fetch`.
DISKS = {"one": 512 * MIB, "two": 64 * MIB, "three": 64 * MIB, "nameless": 32 * MIB, "transfer": 64 * MIB}
# A limit only keeps a failure from hanging.
PATIENCE_SECONDS = 900

_KERNEL_OPTIONS = (
    "root=LABEL=root console=ttyS0 loglevel=4 systemd.show_status=0 panic=-1 "
    "mitigations=off norandmaps nokaslr cryptomgr.notests no_timer_check"
)
_QEMU = [
    "qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-smp", "1", "-m", "1024", "-no-reboot",
    # The guest's clock counts instructions, so a busy host causes no time-outs in it.
    "-icount", "shift=1",
    "-nodefaults", "-nic", "none", "-display", "none", "-device", "virtio-rng-pci",
    "-kernel", "vmlinux", "-initrd", "initrd.img", "-append", _KERNEL_OPTIONS,
    "-chardev", "file,id=console,path=console.log,append=on", "-serial", "chardev:console",
    "-serial", "chardev:jobs", "-mon", "chardev=monitor,mode=control",
]  # fmt: skip
_SAVED_MEMORY = "memory.saved"


class Machine:
    def __init__(self, folder: Path):
        self.folder, self.disks = folder, ["root", *DISKS]
        self._running = contextlib.ExitStack()

    def create(self):
        make_root_disk(self.disk("root"))
        for name, size_bytes in DISKS.items():
            sparse(self.disk(name), size_bytes)

    def disk(self, name):
        """What has been flushed to it."""
        return self.folder / f"{name}.img"

    def swap_disks(self, one, other):
        """From the next boot on, each has the other's kernel name and number."""
        self.disks = [{one: other, other: one}.get(name, name) for name in self.disks]

    def nameless_disk(self):
        return f"/dev/vd{string.ascii_lowercase[self.disks.index('nameless')]}"

    @property
    def console(self):
        return (self.folder / "console.log").read_text(errors="replace")

    def boot(self):
        """Returns once systemd has no job left."""
        self._switch_on()
        self._answer_to("ready")
        state = self.sh("systemctl is-system-running --wait || true")
        assert state in ("running", "degraded"), f"the boot has ended in the state {state}"

    def shut_down(self):
        self._send("systemctl reboot")
        assert self._qemu.wait(PATIENCE_SECONDS) == 0
        self.cut_power()
        assert "reboot: Restarting system" in self.console[-300:], "the guest has crashed"

    def reboot(self):
        self.shut_down()
        self.boot()

    def cut_power(self):
        self._running.close()

    def offline(self, script):
        """For what is too slow under emulation, between `shut_down` and `boot`."""
        run_offline(self.disk("root"), script)

    def suspend(self):
        """Saves the running machine in its folder, for any number of others to `resume_from`."""
        self._command("stop")
        self._command("migrate-set-parameters", **{"max-bandwidth": 1 << 40})
        self._command("migrate", uri=f"exec:cat >{_SAVED_MEMORY}.new && mv {_SAVED_MEMORY}.new {_SAVED_MEMORY}")
        eventually((self.folder / _SAVED_MEMORY).exists, PATIENCE_SECONDS)
        assert eventually(lambda: self._command("query-migrate")["status"] == "completed")
        self.cut_power()

    def resume_from(self, other):
        files = [*map(other.disk, other.disks), *(other.folder / name for name in ("vmlinux", "initrd.img"))]
        subprocess.run(["cp", "--reflink=auto", "--sparse=always", *files, self.folder], check=True)
        (self.folder / _SAVED_MEMORY).symlink_to(other.folder / _SAVED_MEMORY)
        self._switch_on("-incoming", f"exec:cat {_SAVED_MEMORY}")
        eventually(lambda: self._command("query-status")["status"] != "inmigrate", PATIENCE_SECONDS)
        self._command("cont")

    def sh(self, script, *, code=0, seconds=PATIENCE_SECONDS):
        """Runs it with `bash -e` as root, and returns what it printed. With `code=None` any exit status will do."""
        self._jobs_socket.settimeout(seconds)
        status, output, errors = self._answer_to(self._send(script))
        assert code in (None, status), f"{script}\nexited with {status}\n{output}{errors}"
        return output.strip()

    def until(self, condition, seconds=120):
        """Waits for a shell command to succeed. The limit is on the guest's clock."""
        self.sh(f"until {condition}; do ((SECONDS < {seconds})); sleep 1; done")

    def fetch(self, path):
        """A copy on the host of one of the guest's files or devices."""
        copy = f"dd if={path} of=/dev/disk/by-id/virtio-transfer bs=1M conv=fsync 2>&1"
        size_bytes = int(self.sh(copy).splitlines()[-1].split()[0])
        fetched = self.folder / f"fetched-{secrets.token_hex(4)}"
        fetched.write_bytes(self.disk("transfer").read_bytes()[:size_bytes])
        return fetched

    def _switch_on(self, *options):
        disks = [option for name in self.disks for option in self._serve_disk(name)]
        (self._jobs_socket, jobs), (monitor_socket, monitor) = socket.socketpair(), socket.socketpair()
        with jobs, monitor:
            channels = [
                *("-chardev", f"socket,id=jobs,fd={jobs.fileno()}"),
                *("-chardev", f"socket,id=monitor,fd={monitor.fileno()}"),
            ]
            self._qemu = self._spawn(*_QEMU, *channels, *disks, *options, pass_fds=[jobs.fileno(), monitor.fileno()])
        for connection in (self._jobs_socket, monitor_socket):
            self._running.enter_context(connection).settimeout(PATIENCE_SECONDS)
        self._received = b""
        self._monitor = self._running.enter_context(monitor_socket.makefile("rwb", buffering=0))
        assert self._monitor.readline(), "QEMU has not started"
        self._command("qmp_capabilities")

    def _serve_disk(self, name):
        short = Path(self._running.enter_context(tempfile.TemporaryDirectory(prefix="volrep-nbd-")))
        path, pid_file = short / "socket", short / "pid"
        # The host stays up, so a flush need go no further than the file.
        filters = ["--filter=cache", "--filter=fua", "file", self.disk(name), "cache=writeback", "fuamode=discard"]
        self._spawn("nbdkit", "--foreground", "--unix", path, "--pidfile", pid_file, *filters)
        eventually(pid_file.exists, PATIENCE_SECONDS)
        return [
            *("-drive", f"if=none,id={name},format=raw,file=nbd+unix:///?socket={path}"),
            *("-device", f"virtio-blk-pci,drive={name}" + ("" if name == "nameless" else f",serial={name}")),
        ]

    def _spawn(self, *command, **options):
        """The process ends at `cut_power`, or with this one."""
        process = subprocess.Popen(
            ["setpriv", "--pdeathsig=KILL", *command], cwd=self.folder, stdin=subprocess.DEVNULL, **options
        )
        self._running.callback(process.wait)
        self._running.callback(process.kill)
        return process

    def _command(self, name, **arguments):
        self._monitor.write(json.dumps({"execute": name, "arguments": arguments}).encode())
        while "return" not in (reply := json.loads(self._monitor.readline())):
            assert "error" not in reply, reply
        return reply["return"]

    def _send(self, script):
        job = secrets.token_hex(4)
        self._jobs_socket.sendall(b"%s %s\n" % (job.encode(), base64.b64encode(script.encode())))
        return job

    def _answer_to(self, job):
        while True:
            while b"\n" not in self._received:
                data = self._jobs_socket.recv(1 << 16)
                assert data, f"the guest has stopped:\n{self.console[-3000:]}"
                self._received += data
            line, _, self._received = self._received.partition(b"\n")
            if line.startswith(f"{job} ".encode()):
                _, status, *texts = line.split(b" ")
                return int(status), *(base64.b64decode(text).decode(errors="replace") for text in texts)
