"""`add`: making this node the primary of a new volume."""

import contextlib
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe
from volrep.agent.base.layout import Layout
from volrep.agent.base.names import check_name, plain_name
from volrep.agent.base.settings import BACKUPS, parse_assignments
from volrep.agent.base.units import parse_size
from volrep.agent.cluster.options import Options
from volrep.agent.cluster.records import MAX_VOLUMES, Descriptor, replace
from volrep.agent.node.node import Node
from volrep.agent.operations import changing, placing, status
from volrep.agent.operations.common import spread
from volrep.agent.rpc.server import Caller
from volrep.agent.volume.images import create_image, inspect_image
from volrep.agent.volume.local import FILE, Home, Local, own_image_names
from volrep.kernel_shim.patches import MAX_DISKS

MAX_DISK_BYTES = 1 << 50


def check_start_images(layout: Layout, options: Options, images: Sequence[str]) -> dict[str, str]:
    """The images of a `start` line that are not volumes here yet, by the names that they will get."""
    held: dict[str, str] = {}
    for path in layout.volumes.glob(f"*/{FILE}"):
        with contextlib.suppress(VolrepError):
            home = Home.load(path.parent)
            held |= dict.fromkeys(home.images, home.local.descriptor.name)
    new: dict[str, str] = {}
    for image in dict.fromkeys(images):
        if real_path(image) in held:
            continue
        _check_not_witness(options)
        inspect_image(real_path(image))
        name = plain_name(Path(image).stem) or "disk"
        if name in new or name in held.values():
            raise BadValue(f"{image} would be a second volume named {name}. Use `volrep add NAME --image PATH` for it.")
        new[name] = image
    return new


def real_path(path: str) -> str:
    return os.path.realpath(path)


def add(
    node: Node, _caller: Caller, volume: str, disks: Sequence[dict[str, str]], backups: Sequence[str] = (),
    copies: int | None = None, settings: Sequence[str] = (),
) -> dict[str, Any]:  # fmt: skip
    name, cluster, stored = check_name(volume, "volume"), node.cluster, parse_assignments(settings)
    _check_not_witness(node.options)
    if not 1 <= len(disks) <= MAX_DISKS:
        raise BadValue(f"A volume has from 1 to {MAX_DISKS} disks. Give an --image PATH or a --size SIZE for each.")
    named = [*backups, *([stored.pop(BACKUPS)] if BACKUPS in stored else [])]
    if named and copies is not None:
        raise BadValue("--backup names the backups and --copies lets volrep place them. Give one or the other.")
    own_names = own_image_names(len(disks))
    images = [real_path(disk["image"]) if "image" in disk else own for disk, own in zip(disks, own_names, strict=True)]
    if len(set(images)) < len(images):
        raise BadValue("The same image is given twice. Give each disk its own.")
    with node.adding:
        cluster.refresh()
        _check_name_is_free(node, name)
        sizes = [inspect_image(i) if "image" in d else disk_size(d["size"]) for i, d in zip(images, disks, strict=True)]
        chosen = (
            changing.read_backups(node, cluster.me, ",".join(named)) if named else placing.place(node, copies, sizes)
        )
        descriptor = Descriptor(secrets.token_hex(8), name, sizes, cluster.me, chosen, stored_settings=stored)
        descriptor = replace(descriptor, wants_backup=not chosen and not named and copies is None)
        changing.check_settings(node, descriptor, stored)
        _create(node, descriptor, images)
    spread(node, name, chosen)
    return status.describe_here(node, node.volumes[descriptor.id])


def disk_size(text: str) -> int:
    if not 0 < (size_bytes := parse_size(text)) <= MAX_DISK_BYTES:
        raise BadValue(f"A disk cannot have the size {text.strip()}. Give a size above 0 and up to 1PiB.")
    return size_bytes


def _create(node: Node, descriptor: Descriptor, images: list[str]) -> None:
    def claim_name(found: Descriptor | None) -> Descriptor:
        if found is not None:
            raise _name_taken(descriptor.name)
        return descriptor

    local = Local(descriptor, "primary", descriptor.generation, images, descriptor.sizes, unsettled=True)
    home = Home.create(node.layout.volumes / descriptor.id, local)
    volume = node.hold(home, is_new=True)
    with volume.lock:
        try:
            for image, size_bytes in zip(images, descriptor.sizes, strict=True):
                if not os.path.isabs(image):
                    create_image(str(home.path / image), size_bytes)
            node.cluster.swap_volume(descriptor.name, claim_name)
            home.save(unsettled=False)
            volume.reconcile()
            if volume.error:
                raise VolrepError(f"Cannot serve {descriptor.name}: {volume.error}")
        except (VolrepError, OSError) as error:
            volume.stop()
            node.forget(volume)
            with contextlib.suppress(VolrepError):
                node.cluster.swap_volume(descriptor.name, lambda d: None if d and d.id == descriptor.id else d, 2)
            home.abandon(keep_images=False)
            if isinstance(error, OSError):
                raise VolrepError(
                    f"Cannot create {descriptor.name} ({describe(error)}). Check its size and the free space."
                ) from None
            raise
    volume.start()


def _check_name_is_free(node: Node, name: str) -> None:
    if name in node.cluster.volumes:
        raise _name_taken(name)
    for volume in node.volumes.values():
        if volume.name == name:
            volume.reconcile()
            if not volume.is_gone:
                raise Refused(f"The removed volume {name} is still in use here. Unmount it, or choose another name.")
    if len(node.cluster.volumes) >= MAX_VOLUMES:
        raise Refused(f"The cluster already has {MAX_VOLUMES} volumes, which is the limit. Remove one first.")


def _name_taken(name: str) -> BadValue:
    return BadValue(f"There already is a volume named {name}. Choose another name, or see `volrep status {name}`.")


def _check_not_witness(options: Options) -> None:
    if options.witness:
        raise BadValue("This node is a witness, which stores no data. Add the volume on another node.")
