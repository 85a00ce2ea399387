"""Keeping the blocks that a repair replaces without proof that they are worthless, as plain files.

A write to a device behind volrep's back looks just like rot, and may have been meant.
"""

import os
from collections.abc import Mapping
from pathlib import Path

from volrep.agent.base.layout import make_private, sync_directory
from volrep.kernel_shim.patches import Patch


def keep_replaced(folder: Path, patches: Mapping[str, Patch]) -> None:
    """`patches` are by the name of a node. Each row gets a file, durably and never in place of another."""
    for level in (folder.parent, folder):
        make_private(level)
        sync_directory(level.parent)
    for node, patch in patches.items():
        for (offset, _, disk, _), data in patch.pieces():
            with open(_create(folder, f"{node}-disk{disk}-at-{offset}"), "wb") as file:
                file.write(data or b"")
                file.flush()
                os.fsync(file.fileno())
    sync_directory(folder)


def _create(folder: Path, name: str) -> int:
    path, count = folder / name, 1
    while path.exists():
        count += 1
        path = folder / f"{name}.{count}"
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
