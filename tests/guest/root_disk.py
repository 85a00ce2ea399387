"""The guest's root disk: the base image, with this checkout installed as the manual says."""

import hashlib
import lzma
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

from guest.base_image import CHECKOUT, base_image, cached, chroot, shell

# Debian 12 has Python 3.11 and glibc 2.36, whatever the host has.
_PLATFORMS = ["manylinux2014_x86_64", *(f"manylinux_2_{minor}_x86_64" for minor in range(17, 37))]
_SOURCES = "agent cli kernel_shim systemd pyproject.toml setup.py MANIFEST.in README.md"
_XZ_MAGIC = b"\xfd7zXZ\0"

_INSTALL = """
/opt/volrep/bin/pip install --quiet --no-index --find-links /mnt/wheels /mnt/checkout
ln -s /opt/volrep/bin/volrep /usr/local/bin/
systemctl enable /opt/guest/job-runner.service
systemctl mask serial-getty@ttyS0 getty@tty1 getty-static systemd-logind e2scrub_reap timers.target
"""


def make_root_disk(disk: Path) -> None:
    subprocess.run(["cp", "--reflink=auto", "--sparse=always", base_image(), disk], check=True)
    checkout = shlex.quote(str(CHECKOUT))
    copy_in = f"""
        mount -t tmpfs none root/mnt
        mkdir root/mnt/checkout root/opt/guest
        cp -r {shlex.quote(str(_wheels()))} root/mnt/wheels
        tar -C {checkout} --exclude='*.so' --exclude=__pycache__ -c {_SOURCES} | tar -C root/mnt/checkout -x
        tar -C {checkout}/tests/guest/inside -c . -C ../../support writer.py | tar -C root/opt/guest -x
    """
    run_offline(disk, _INSTALL, copy_in)


def digest_of_sources() -> str:
    """Of all that goes into a guest before a scenario begins."""
    tops = [CHECKOUT / name for name in (*_SOURCES.split(), "tests/guest", "tests/support/writer.py")]
    files = sorted(path for top in tops for path in (top, *top.rglob("*")) if path.is_file())
    files = [path for path in files if path.suffix not in (".so", ".pyc") and not path.match("scenario_*.py")]
    return hashlib.sha256(repr([(path.name, path.read_bytes()) for path in files]).encode()).hexdigest()


def run_offline(disk: Path, script: str, on_host: str = "") -> None:
    """Runs a script in the root filesystem of a guest that is off, at the host's speed.

    The kernel and the initramfs are then put beside the disk, for QEMU to load.
    """
    folder = disk.parent
    (folder / "root").mkdir(exist_ok=True)
    commands = f"""
        mount -o loop {shlex.quote(disk.name)} root
        {on_host}
        ({chroot("root")})
        cp --remove-destination root/vmlinuz root/initrd.img .
        umount --recursive root
    """
    shell(commands, folder, script)
    if not (folder / "vmlinux").exists():  # QEMU enters it directly, which saves unpacking it under emulation
        packed = (folder / "vmlinuz").read_bytes()
        (folder / "vmlinux").write_bytes(lzma.LZMADecompressor().decompress(packed[packed.index(_XZ_MAGIC) :]))


def _wheels() -> Path:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    wanted = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    options = ["--python-version=3.11", "--only-binary=:all:", *(f"--platform={name}" for name in _PLATFORMS)]

    def download(folder: Path) -> None:
        subprocess.run(
            [sys.executable, "-m", "pip", "download", "-qq", "--dest", folder, *options, *wanted], check=True
        )

    return cached("wheels", " ".join([*options, *wanted]), download)
