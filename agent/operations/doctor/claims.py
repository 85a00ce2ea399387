"""`doctor`: whether anything but volrep has claimed an image, or could at the next boot."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from volrep.agent.base.layout import Layout
from volrep.agent.keeper.leftovers import DEVICE_LINKS, has_frontend
from volrep.agent.operations import udev_rules
from volrep.agent.operations.doctor.findings import Finding
from volrep.agent.operations.doctor.images import Image, ask_lvm
from volrep.kernel_shim import devices
from volrep.kernel_shim.holders import holders
from volrep.kernel_shim.probing import output_of

_SHIPPED_RULES = Path(__file__).parents[3] / "systemd" / udev_rules.COMMON_RULES
_INSTALL = "Run `volrep service install`."


def check_claims(images: Sequence[Image], *, is_running: bool) -> Iterator[Finding]:
    """A running node has its images open itself, and its status names any other process that does."""
    for image in images:
        if not image.node or has_frontend(image.node) or not os.path.exists(image.node):
            continue
        if users := [user for user in holders(image.node) if not (is_running and user.startswith("process"))]:
            detail = f"{image.path} is in use by {', '.join(users)}, whose writes are not replicated."
            advice = f"Unmount or deactivate that, then compare the copies with `volrep verify {image.volume}`."
            yield Finding("claim", image.volume, "problem", detail, advice)


def check_rules(layout: Layout, images: Sequence[Image], folder: Path, *, is_service: bool) -> Iterator[Finding]:
    on_devices = [image.device for image in images if image.device]
    common = folder / udev_rules.COMMON_RULES
    if not is_service or not common.exists():
        if on_devices or (is_service and images):
            detail = "No udev rules keep this machine from using what the images hold, at boot or through LVM."
            advice = _INSTALL if is_service else "Run this node as the service, with `volrep service install`."
            yield Finding("udev", "udev rules", "warning", detail, advice)
        return
    if common.read_bytes() != _SHIPPED_RULES.read_bytes():
        yield Finding("udev", "udev rules", "warning", f"{common} is not that of this release.", _INSTALL)
    changes = udev_rules.compare(layout, folder)
    for image, _ in changes.missing.values():
        detail = f"No current udev rule hides {image.path}, so a boot can claim it before volrep does."
        yield Finding("udev", image.volume, "problem", detail, _INSTALL)
    for path in changes.stale:
        yield Finding("udev", "udev rules", "warning", f"{path} is for a device that is no image now.", _INSTALL)
    for image in on_devices:
        if image.node and not image.has_unique_name:
            known_by = "only by what it holds" if image.rule() else "by nothing while it holds no UUID"
            detail = f"{image.path} has no serial of its own, so udev can tell it {known_by}."
            yield Finding("udev", image.volume, "warning", detail, "Give the disk a serial, or use a logical volume.")


def check_initramfs(images: Sequence[Image], folder: Path, initramfs: Path) -> Iterator[Finding]:
    """The initramfs starts every volume group and array that it finds, by the rules that it was built with."""
    exposed = [image.device for image in images if image.device and image.holding("LVM2_member", "linux_raid_member")]
    listing = output_of("lsinitramfs", str(initramfs)) if exposed else None
    names = set(map(os.path.basename, (listing or "").splitlines()))
    for image in exposed:
        if not (rules := {rule.name for rule in udev_rules.rules_of(image.key, folder)}):
            continue  # `check_rules` reports that
        if listing is None:
            detail = f"An initramfs can start what {image.path} holds, and `lsinitramfs {initramfs}` does not answer."
            yield Finding("initramfs", image.volume, "warning", detail, f"See that it has {folder}/12-volrep*.rules.")
        elif not {udev_rules.COMMON_RULES, *rules} <= names:
            detail = f"{initramfs} lacks the rule for {image.path}, and would start the volume group or array on it."
            yield Finding("initramfs", image.volume, "problem", detail, "Run `update-initramfs -u -k all`.")


def check_lvm(images: Sequence[Image]) -> Iterator[Finding]:
    """LVM's commands scan the devices themselves, whatever udev says."""
    for image in images:
        members = image.holding("LVM2_member")
        if image.device and image.device.number is not None and any(ask_lvm("pv_name", node) for node in members):
            name = re.sub(r"[][.+*?(){}|^$\\]", ".", devices.stable_path(image.device.number) or image.node or "")
            detail = f"LVM scans {image.path}, so `vgchange -ay` can use it without replication."
            yield Finding("lvm", image.volume, "problem", detail, _filter_advice(f"^{name}(-part[0-9]+)?$"))
        served = DEVICE_LINKS / image.export
        if members and served.exists() and ask_lvm("pv_name", str(served)):
            detail = f"LVM scans {served}, so `vgchange -ay` can activate a volume group that a virtual machine uses."
            yield Finding("lvm", image.volume, "warning", detail, _filter_advice(f"^{DEVICE_LINKS}/"))


def _filter_advice(pattern: str) -> str:
    return f'Put "r|{pattern}|" first in global_filter, under devices in /etc/lvm/lvm.conf.'
