"""What a primary does about images that are no longer the ones that it knew."""

import contextlib
import logging
import os
import time
from collections.abc import Sequence
from pathlib import Path

from volrep.agent.base.errors import BadValue, VolrepError, describe
from volrep.agent.base.layout import sync_directory
from volrep.agent.base.units import spell_size
from volrep.agent.store.disks import ImageDisks
from volrep.agent.volume.candidates import identify_path, looks_like_image
from volrep.agent.volume.copying import copy_differences
from volrep.agent.volume.images import claimed, create_image, inspect_image, writable_disks
from volrep.agent.volume.local import Home
from volrep.kernel_shim import devices
from volrep.kernel_shim.images import size_of

_log = logging.getLogger(__name__)


def accept(home: Home, paths: Sequence[str]) -> None:
    """The operator says that these are the images of a primary that is not open. Every block will be compared."""
    places = list(map(os.path.realpath, paths))
    for place, size_bytes in zip(places, home.local.sizes, strict=True):
        if (found_bytes := inspect_image(place)) < size_bytes:
            raise BadValue(
                f"{place} has {spell_size(found_bytes)} and the disk has {spell_size(size_bytes)}. Check the path."
            )
    identities = list(map(identify_path, places))
    # After a kill, only the regions that it lists would be compared, and a device has no time to say more.
    home.drop_intent()
    sync_directory(home.path)
    home.save_images(paths, identities)


def may_be_its_images(home: Home, paths: Sequence[str]) -> bool:
    """For a superseded primary. If so, they may hold writes that were never shipped, which must be set aside."""

    def may_be(disk: int, place: str) -> bool:
        if not os.path.exists(place) or inspect_image(place, may_be_empty=True) < home.local.sizes[disk]:
            return False
        if (known := home.identity(disk)) is None:
            return devices.number_at(place) is not None
        return place == known.rescued or known.is_same(identify_path(place)) or looks_like_image(home, disk, place)

    return all(may_be(disk, os.path.realpath(path)) for disk, path in enumerate(paths))


def rescue(home: Home, disk: int, fd: int) -> str:
    """Copies an image that has been deleted, and would go with its last descriptor. Returns the file, or ""."""
    name, image = home.local.descriptor.name, Path(home.images[disk])
    folder = image.parent if image.parent.is_dir() else home.path
    path = str(folder / f"{image.stem}-rescued-{time.strftime('%Y%m%dT%H%M%S')}.img")
    try:
        create_image(draft := f"{path}.part", 0)
        try:
            with contextlib.ExitStack() as opened:
                source = opened.enter_context(contextlib.closing(ImageDisks([os.dup(fd)], [size_of(fd)])))
                target = writable_disks(opened.enter_context(claimed([draft])))
                copy_differences(source, opened.enter_context(contextlib.closing(target)), source.sizes)
            os.rename(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        sync_directory(folder)
    except (VolrepError, OSError) as error:
        _log.error("%s: %s was deleted while it was served, and cannot be saved: %s", name, image, describe(error))
        return ""
    _log.warning("%s: %s was deleted while it was served. Its content is now in %s", name, image, path)
    return path
