"""Lifting the covers from a stopped node's images. It needs no agent, and tolerates damaged state files."""

import contextlib
import fcntl
import json
import logging
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from volrep.agent.base.errors import describe
from volrep.agent.base.layout import Layout
from volrep.kernel_shim import covers

_DYING_AGENT_SECONDS = 1
_log = logging.getLogger("volrep.keeper")


def uncover_images(layout: Layout) -> list[str]:
    """Returns the paths that it uncovered. An image that another node has locked is that node's to uncover."""
    uncovered, deadline = [], time.monotonic() + _DYING_AGENT_SECONDS
    for path in dict.fromkeys(_images(layout)):
        try:
            if covers.is_covered(path, on_top=True) and _uncover_unless_locked(path, deadline):
                uncovered.append(path)
        except OSError as error:
            _log.warning("an image may still be read-only, until `umount` is run on it: %s", describe(error))
    return uncovered


def _images(layout: Layout) -> Iterator[str]:
    for folder in sorted(layout.volumes.glob("*")):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            record = json.loads((folder / "volume.json").read_bytes())
            yield from _paths(folder, [*record["images"], *record.get("former_images", ())])
            # A link may have been pointed elsewhere since the image was covered.
            yield from _paths(folder, [known["place"] for known in record["identities"] if known])
        yield from map(str, sorted(folder.glob("*.img")))


def _paths(folder: Path, images: Iterable[object]) -> Iterator[str]:
    return (str(folder / image) for image in images if isinstance(image, str) and b"\0" not in os.fsencode(image))


def _uncover_unless_locked(path: str, deadline: float) -> bool:
    """Waits a little, as the agent of a killed keeper dies a moment after it and holds its locks until then."""
    with open(path, "rb", buffering=0) as image:
        while True:
            try:
                fcntl.flock(image, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    return False
                time.sleep(0.02)
            else:
                return covers.uncover(path)
