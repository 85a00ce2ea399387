"""`add`: making this node the primary of a new volume."""

import contextlib
import os
import secrets
from collections.abc import Sequence
from pathlib import Path

from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe
from volrep.agent.base.frontend_names import export_names
from volrep.agent.base.layout import Layout
from volrep.agent.base.names import check_name, plain_name
from volrep.agent.base.settings import BACKUPS, parse_assignments
from volrep.agent.base.units import parse_size
from volrep.agent.cluster.options import Options
from volrep.agent.cluster.records import MAX_VOLUMES, Descriptor, replace
from volrep.agent.operations import plan, set_settings
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.status import describe_here
from volrep.agent.operations.status_types import VolumeStatus
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request
from volrep.agent.volume.api import FILE, Home, holds_image, inspect_image, own_image_names, path_to_remember
from volrep.kernel_shim.devices import is_content_link
from volrep.kernel_shim.patches import MAX_DISKS

MAX_DISK_BYTES = 1 << 50


class Add(Request[VolumeStatus], method="add"):
    """Each of the `disks` has either an "image" or a "size"."""

    volume: str
    disks: Sequence[dict[str, str]]
    backups: Sequence[str] = ()
    copies: int | None = None
    settings: Sequence[str] = ()


def check_start_images(layout: Layout, options: Options, images: Sequence[str]) -> dict[str, str]:
    """The images of a `start` line that are not volumes here yet, by the names that they will get."""
    held: list[Home] = []
    for path in layout.volumes.glob(f"*/{FILE}"):
        with contextlib.suppress(VolrepError):
            held.append(Home.load(path.parent))
    new: dict[str, str] = {}
    for image in dict.fromkeys(images):
        name = plain_name(Path(image).stem) or "disk"
        namesakes = [home for home in held if home.local.descriptor.name == name]
        if any(holds_image(home, image) for home in held) or any(_was_added_as(home, image) for home in namesakes):
            continue
        _check_not_witness(options)
        inspect_image(os.path.realpath(image))
        if name in new or namesakes:
            raise BadValue(f"{image} would be a second volume named {name}. Use `volrep add NAME --image PATH` for it.")
        new[name] = image
    return new


def add(agent: Agent, call: Call, request: Add) -> VolumeStatus:
    cluster, disks, copies = agent.cluster, request.disks, request.copies
    name, stored = check_name(request.volume, "volume"), parse_assignments(request.settings)
    _check_not_witness(agent.options)
    if not 1 <= len(disks) <= MAX_DISKS:
        raise BadValue(f"A volume has from 1 to {MAX_DISKS} disks. Give an --image PATH or a --size SIZE for each.")
    named = [*request.backups, *([stored.pop(BACKUPS)] if BACKUPS in stored else [])]
    if named and copies is not None:
        raise BadValue("--backup names the backups and --copies lets volrep place them. Give one or the other.")
    own_names = own_image_names(len(disks))
    images = [path_to_remember(d["image"]) if "image" in d else own for d, own in zip(disks, own_names, strict=True)]
    places = [os.path.realpath(image) if os.path.isabs(image) else image for image in images]
    if len(set(places)) < len(places):
        raise BadValue("The same image is given twice. Give each disk its own.")
    with agent.adding:
        cluster.refresh()
        _check_name_is_free(agent, name, len(disks))
        sizes = [inspect_image(i) if "image" in d else disk_size(d["size"]) for i, d in zip(places, disks, strict=True)]
        chosen = (
            set_settings.read_backups(agent, cluster.me, ",".join(named)) if named else plan.place(agent, copies, sizes)
        )
        descriptor = Descriptor(secrets.token_hex(8), name, sizes, cluster.me, chosen, stored_settings=stored)
        descriptor = replace(descriptor, wants_backup=not chosen and not named and copies is None)
        set_settings.check_settings(agent, descriptor, stored)
        try:
            volume = agent.volumes.create(call, descriptor, images, _name_taken(name))
        except OSError as error:
            raise VolrepError(f"Cannot create {name} ({describe(error)}). Check its size and the free space.") from None
    agent.spread(name, chosen)
    return describe_here(agent, volume)


def disk_size(text: str) -> int:
    if not 0 < (size_bytes := parse_size(text)) <= MAX_DISK_BYTES:
        raise BadValue(f"A disk cannot have the size {text.strip()}. Give a size above 0 and up to 1PiB.")
    return size_bytes


def _was_added_as(home: Home, image: str) -> bool:
    """For a volume on a device that is named after this path, which it does not keep. It must not stop the whole node.

    An earlier release kept only the device that the path then led to, and a link by content is never kept.
    """
    if not home.given_images:  # this node has given up its copy, and is only a head
        return True
    known = home.identity(0)
    if not (known.is_device if known else home.given_images[0].startswith("/dev/")):
        return False
    return not os.path.exists(image) or is_content_link(image) or (known is None and Path(image).is_block_device())


def _check_name_is_free(agent: Agent, name: str, disk_count: int) -> None:
    if name in agent.cluster.volumes:
        raise _name_taken(name)
    for volume in agent.volumes.named(name):
        volume.catch_up(5)
        if not volume.state.is_gone:
            raise Refused(f"The removed volume {name} is still in use here. Unmount it, or choose another name.")
    ours = export_names(name, disk_count)
    for other in [*agent.cluster.volumes.values(), *(volume.descriptor for volume in agent.volumes)]:
        if shared := [export for export in export_names(other.name, len(other.sizes)) if export in ours]:
            raise BadValue(
                f"A disk of {other.name} is named {shared[0]}, as one of {name} would be. Choose another name."
            )
    if len(agent.cluster.volumes) >= MAX_VOLUMES:
        raise Refused(f"The cluster already has {MAX_VOLUMES} volumes, which is the limit. Remove one first.")


def _name_taken(name: str) -> BadValue:
    return BadValue(f"There already is a volume named {name}. Choose another name, or see `volrep status {name}`.")


def _check_not_witness(options: Options) -> None:
    if options.witness:
        raise BadValue("This node is a witness, which stores no data. Add the volume on another node.")
