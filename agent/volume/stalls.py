"""Naming the storage that a stalled volume is waiting for."""

import os
from collections.abc import Sequence
from pathlib import Path

from volrep.kernel_shim.disk_waits import awaited_files

_UNDER_A_COVER = "/"  # the name of an image that was opened through a detached mount


def stalled_on(folder: Path, images: Sequence[str]) -> str:
    """By the files that the agent and the keeper are stuck in. A call by path, or another user's, shows none."""
    awaited = {*awaited_files(os.getpid()), *awaited_files(os.getppid())}
    stalled = [f"the image {image}" for image in images if image in awaited]
    if any(Path(file).is_relative_to(folder) for file in awaited.difference(images)):
        stalled.append(f"the state directory {folder}")
    if stalled:
        return f"stalled on {' and '.join(stalled)}"
    candidates = " or ".join(f"the image {image}" for image in images)
    return f"perhaps stalled on {candidates}" + (
        "" if _UNDER_A_COVER in awaited else f" or the state directory {folder}"
    )
