"""Writeback through a user-space block device must not wait for memory that only that writeback can free."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from support.machine import GIB, MIB, abort_fuse_under, eventually, run

pytestmark = pytest.mark.root

WRITTEN_BYTES = 2 * GIB
HEAD_WRITTEN_BYTES = int(os.environ.get("MEMORY_TEST_HEAD_MIB", "256")) * MIB
SPARE_BYTES = 256 * MIB
WRITER_LIMIT_BYTES = 32 * MIB
SHARED_LIMIT_BYTES = int(os.environ.get("MEMORY_TEST_LIMIT_MIB", "128")) * MIB
STALL_SECONDS = 60
OUTAGE_SECONDS = float(os.environ.get("MEMORY_TEST_OUTAGE_SECONDS", "1"))


class Cgroup:
    """A new memory cgroup without swap, of either version."""

    def __init__(self, name, limit_bytes):
        memberships = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        legacy = next((group for _, names, group in memberships if "memory" in names.split(",")), None)
        self._is_legacy = legacy is not None
        # In version 2 a cgroup with processes cannot limit its children, so ours is no possible parent.
        root = Path("/sys/fs/cgroup/memory" if self._is_legacy else "/sys/fs/cgroup")
        parent = Path(f"{root}{legacy or ''}")
        self.path = (parent if parent.is_dir() else root) / name
        limit = self.path / ("memory.limit_in_bytes" if self._is_legacy else "memory.max")
        try:
            self.path.mkdir()
        except OSError as error:
            pytest.skip(f"cannot make a cgroup: {error}")
        if not limit.exists():
            self.path.rmdir()
            pytest.skip("new cgroups have no memory controller")
        limit.write_text(str(limit_bytes))
        swap = self.path / ("memory.swappiness" if self._is_legacy else "memory.swap.max")
        if swap.exists():
            swap.write_text("0")
        self.prefix = ["sh", "-c", 'echo $$ > "$0" && exec "$@"', str(self.path / "cgroup.procs")]

    def kills(self):
        return self._count("memory.oom_control" if self._is_legacy else "memory.events", "oom_kill")

    def times_full(self):
        if self._is_legacy:
            return int((self.path / "memory.failcnt").read_text())
        return self._count("memory.events", "max")

    def remove(self):
        eventually(lambda: not (self.path / "cgroup.procs").read_text())
        self.path.rmdir()

    def _count(self, file, name):
        return int(dict(line.split() for line in (self.path / file).read_text().splitlines())[name])


@pytest.fixture
def make_cgroup():
    """Ask for it before `lab`, so that the nodes have gone when it is removed."""
    with contextlib.ExitStack() as made:

        def make(limit_bytes):
            cgroup = Cgroup(f"volrep-test-{os.getpid()}", limit_bytes)
            made.callback(cgroup.remove)
            return cgroup

        yield make


def write_watched(lab, cgroup, device, written_bytes, halfway=None):
    """Fills a file on a new filesystem. If the device completes nothing for a long while, frees the mount and fails."""
    # Cheap to ship, never a block of zeros, and of a length that shifts it against the blocks each time round.
    (pattern := lab.new_path()).write_bytes(b"".join((b"%d" % number).ljust(4097, b".") for number in range(1021)))
    fill = f'while cat "$0"; do :; done | dd of="$1" bs=1M count={written_bytes // MIB} iflag=fullblock conv=fsync'
    counters = Path("/sys/block", Path(device).name, "stat")
    run("mkfs.ext4", "-q", "-m0", "-Elazy_itable_init=0", "-N64", device)
    with lab.mounted(device) as folder:
        target = folder / "data"
        target.touch()
        command = [*cgroup.prefix, "sh", "-c", fill, pattern, target]
        writer = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        sectors, moved_at = None, time.monotonic()
        while writer.poll() is None:
            if halfway and target.stat().st_size > written_bytes // 2:
                halfway, _ = None, halfway()
            if sectors != (sectors := counters.read_text().split()[6]):
                moved_at = time.monotonic()
            elif time.monotonic() - moved_at > STALL_SECONDS:
                abort_fuse_under(lab.root)
                writer.communicate(timeout=60)
                pytest.fail(f"writeback has hung for {STALL_SECONDS} s")
            time.sleep(0.02)
        complaints = writer.communicate()[1]
        assert cgroup.kills() == 0, "the kernel ran out of memory and killed a process"
        assert writer.returncode == 0, complaints
        assert target.stat().st_size == written_bytes
    assert cgroup.times_full() > 0, "the limit was never reached"
    assert not halfway, "the writer ended before the fault"
    return pattern.read_bytes()


def differing_mebibytes(first, second):
    with open(first, "rb") as original, open(second, "rb") as copy:
        return [at for at in range(os.path.getsize(first) // MIB) if original.read(MIB) != copy.read(MIB)]


@pytest.mark.parametrize("node_inside", [False, True], ids=["node outside", "node inside"])
def test_buffered_writes_from_a_tight_cgroup(make_cgroup, lab, node_inside):
    cgroup = make_cgroup(SHARED_LIMIT_BYTES if node_inside else WRITER_LIMIT_BYTES)
    primary = lab.node("a", prefix=cgroup.prefix if node_inside else ())
    backup = lab.node("b")
    primary.add(WRITTEN_BYTES + SPARE_BYTES)
    agent_pid = primary.status()["agent_pid"]
    write_watched(lab, cgroup, primary.frontend("device"), WRITTEN_BYTES)
    primary.wait()
    assert not differing_mebibytes(primary.frontend("file"), backup.export())
    assert cgroup.kills() == 0 and primary.status()["agent_pid"] == agent_pid


@pytest.mark.parametrize(
    ("node_inside", "has_copy"),
    [(False, False), (True, False), (True, True)],
    ids=["node outside", "node inside", "node inside with a copy"],
)
def test_buffered_writes_on_a_head_whose_link_breaks(make_cgroup, lab, node_inside, has_copy):
    """The head must dial again, with a new TLS session, while its memory is full of pages that wait for that link."""
    cgroup = make_cgroup(SHARED_LIMIT_BYTES if node_inside else WRITER_LIMIT_BYTES)
    primary, head = lab.node("a"), lab.node("c", prefix=cgroup.prefix if node_inside else ())
    primary.add(HEAD_WRITTEN_BYTES + SPARE_BYTES, "--set", "backups=c" if has_copy else "backups=", wait=has_copy)
    head.volrep("attach", "v")
    assert head.volume()["role"] == ("backup" if has_copy else "none")
    agent_pid, primary_pid = head.status()["agent_pid"], primary.status()["agent_pid"]

    def break_link():
        os.kill(primary_pid, signal.SIGSTOP)
        time.sleep(OUTAGE_SECONDS)
        os.kill(primary_pid, signal.SIGKILL)

    pattern = write_watched(lab, cgroup, head.frontend("device"), HEAD_WRITTEN_BYTES, break_link)
    assert cgroup.kills() == 0 and head.status()["agent_pid"] == agent_pid
    head.volrep("detach", "v")
    with lab.mounted(primary.frontend("device")) as folder, open(folder / "data", "rb") as written:
        assert all(pattern.startswith(piece) for piece in iter(lambda: written.read(len(pattern)), b""))
        assert written.tell() == HEAD_WRITTEN_BYTES
