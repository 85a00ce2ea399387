"""`doctor`: whether the filesystems have room for what the volumes may come to need."""

import os
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from volrep.agent.base.layout import Layout
from volrep.agent.base.units import about_size
from volrep.agent.keeper.leftovers import has_frontend
from volrep.agent.operations.doctor.findings import Finding
from volrep.agent.volume.api import Home
from volrep.kernel_shim.mounts import FILESYSTEM, Mount, mounts

_LEAST_FREE_BYTES = 64 << 20
_VOLATILE = ("tmpfs", "ramfs")


def check_space(layout: Layout, homes: Sequence[Home]) -> Iterator[Finding]:
    existing = next(path for path in (layout.root, *layout.root.parents) if path.exists())
    known = [mount for mount in mounts() if mount.filesystem != FILESYSTEM]
    folders: dict[Mount, Path] = {_mount_of(existing, known): existing}
    needs = Counter[Mount]()
    for home in homes:
        for folder, growth_bytes in _growth(home):
            folders.setdefault(mount := _mount_of(folder, known), folder)
            needs[mount] += growth_bytes
        for image in home.images:
            if not has_frontend(image) and not os.path.exists(image):
                advice = "Mount its filesystem, or put it back."
                yield Finding("image", home.local.descriptor.name, "problem", f"{image} is missing.", advice)
    for mount, folder in folders.items():
        yield judge_space(folder, shutil.disk_usage(folder).free, needs[mount])
        if mount.filesystem in _VOLATILE:
            detail = f"{folder} is on {mount.filesystem}, which a restart of the machine empties."
            yield Finding("durability", "storage", "warning", detail, "Keep the state and the images on a disk.")


def judge_space(folder: Path, free_bytes: int, need_bytes: int) -> Finding:
    detail = f"{about_size(free_bytes)} in {folder}"
    detail += f"; logs, history and sparse images may take {about_size(need_bytes)} more." if need_bytes else ""
    if free_bytes < _LEAST_FREE_BYTES:
        return Finding("space", "free space", "problem", detail, "Free some space: a full disk fails writes.")
    if free_bytes < need_bytes:
        advice = "Add space, or lower log-size or history-size with `volrep set`."
        return Finding("space", "free space", "warning", detail, advice)
    return Finding("space", "free space", "ok", detail)


def _growth(home: Home) -> Iterator[tuple[Path, int]]:
    settings = home.local.descriptor.settings
    bound_bytes = settings.log_size + (settings.history_size if settings.history and home.local.role == "backup" else 0)
    stores = [path for path in home.path.glob("*") if str(path) not in home.images]
    yield home.path, max(0, bound_bytes - sum(_sizes(path)[1] for path in stores))
    for image in map(Path, home.images):
        if os.path.isfile(image):
            size_bytes, allocated_bytes = _sizes(image)
            yield image.parent, max(0, size_bytes - allocated_bytes)


def _sizes(path: Path) -> tuple[int, int]:
    try:
        status = path.stat()
    except FileNotFoundError:  # a running node replaces its files
        return 0, 0
    return status.st_size, status.st_blocks * 512


def _mount_of(folder: Path, known: Sequence[Mount]) -> Mount:
    above = [mount for mount in reversed(known) if folder.is_relative_to(mount.target)]
    return max(above, key=lambda mount: len(mount.target), default=Mount("/", "", "", 0))
