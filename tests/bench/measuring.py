"""What the benchmarks share."""

import ctypes
import json
import os
import time
from pathlib import Path

from support.machine import MIB, run


def timed(action, *arguments):
    began = time.monotonic()
    action(*arguments)
    return time.monotonic() - began


def fio(target, options, seconds=600):
    """Returns fio's own account of the job."""
    frontend = (
        ["--ioengine=nbd", f"--uri={target}"]
        if str(target).startswith("nbd")
        else ["--ioengine=libaio", "--direct=1", f"--filename={target}"]
    )
    common = ["--name=job", "--output-format=json", "--refill_buffers", "--randrepeat=0"]
    printed = run("fio", *common, *frontend, *options.split(), seconds=seconds).stdout
    return json.loads(printed[printed.index("{") :])["jobs"][0]


def write_noise(path, size_bytes, offset=0):
    """Incompressible, and not flushed."""
    with open(path, "r+b", buffering=0) as file:
        file.seek(offset)
        for _ in range(size_bytes // MIB):
            file.write(os.urandom(MIB))


def sent_bytes(node, name="v"):
    return sum(backup["sent_bytes"] for backup in node.volume(name)["backups"])


def processes_of(node):
    return [node.process.pid, node.status()["agent_pid"]]


def memory_bytes(pids):
    """Anonymous and shared memory. The page cache is the kernel's to reclaim."""
    lines = [line.split() for pid in pids for line in Path(f"/proc/{pid}/status").read_text().splitlines()]
    return sum(int(line[1]) for line in lines if line[0] in ("RssAnon:", "RssShmem:")) * 1024


def cpu_seconds(pids):
    """Counts threads that have ended, too."""
    return sum(time.clock_gettime(_cpu_clock(pid)) for pid in pids)


def _cpu_clock(pid):
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return clock.value
