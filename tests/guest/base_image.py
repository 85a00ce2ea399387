"""A Debian 12 root filesystem without volrep. It takes minutes to build, so it is cached under a hash of its recipe."""

import fcntl
import hashlib
import os
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]
PACKAGES = (
    "busybox-static cryptsetup dbus e2fsprogs fdisk gcc kmod libc6-dev linux-image-amd64 lvm2 nbd-client procps "
    "python3-dev python3-venv systemd-sysv udev zstd"
)

_BOOTSTRAP = """
debootstrap --variant=minbase bookworm root
cp /etc/hosts /etc/resolv.conf root/etc/
"""
_CONFIGURE = f"""
printf '#!/bin/sh\\nexit 101\\n' >/usr/sbin/policy-rc.d
chmod +x /usr/sbin/policy-rc.d
mkdir -p /etc/initramfs-tools/conf.d
printf '%s\\n' MODULES=list RESUME=none >/etc/initramfs-tools/conf.d/small
printf '%s\\n' virtio_pci virtio_blk ext4 crc32c_generic >/etc/initramfs-tools/modules
apt-get update
apt-get install -y --no-install-recommends -o Dpkg::Options::=--force-unsafe-io -o Dpkg::Options::=--force-confold \\
    {PACKAGES}
apt-get clean
python3 -m venv /opt/volrep
echo guest >/etc/hostname
echo '127.0.0.1 localhost guest' >/etc/hosts
: >/etc/resolv.conf
echo 'LABEL=root / ext4 defaults 0 1' >/etc/fstab
"""
_PACK = """
mkfs.ext4 -q -L root -E lazy_itable_init=0 -d root root.img 3G
rm -rf --one-file-system root
"""


def base_image() -> Path:
    def build(folder: Path) -> None:
        shell(_BOOTSTRAP, folder)
        shell(chroot("root"), folder, _CONFIGURE)
        shell(_PACK, folder)

    return cached("debian", _BOOTSTRAP + _CONFIGURE + _PACK, build) / "root.img"


def cached(name: str, recipe: str, build: Callable[[Path], None]) -> Path:
    """The folder that `build` has filled for this recipe, now or in an earlier run. Other recipes' folders go."""
    cache = Path(os.environ.get("GUEST_CACHE") or CHECKOUT / "build/guest").absolute()
    cache.mkdir(parents=True, exist_ok=True)
    folder, draft = cache / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}", cache / f"{name}.new"
    with open(cache / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            for outdated in [*cache.glob(f"{name}-{'[0-9a-f]' * 12}"), *cache.glob(draft.name)]:
                shutil.rmtree(outdated)
            draft.mkdir()
            build(draft)
            draft.rename(folder)
    return folder


def chroot(root: str) -> str:
    """A command for `shell` that runs its input inside `root`. It has a /dev of its own, without the host's disks."""
    return f"""
        mount -t proc proc {root}/proc
        exec chroot {root} env -i PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive sh -ec "$(cat)" </dev/null
    """


def shell(script: str, folder: Path, text: str = "") -> None:
    """Runs on the host, in namespaces that take its mounts and its processes away with it."""
    command = ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-ec", script]
    done = subprocess.run(command, cwd=folder, input=text, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode:
        raise RuntimeError(f"This failed in {folder}:\n{script}\n{text}\n{done.stdout[-4000:]}")
