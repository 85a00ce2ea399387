"""Where a last-write note lies. It must be in memory, and out of other users' reach.

/run/LABEL/NAME.note               for root; under $XDG_RUNTIME_DIR for another user
/dev/shm/LABEL-NAME.XXXXXXXX       where that is missing or on a disk; nobody can take a random name beforehand
/dev/shm/LABEL-NAME                never made, but used for as long as an earlier release's note is there
"""

import contextlib
import glob
import logging
import os
import tempfile
from pathlib import Path

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.layout import Layout, make_private
from volrep.kernel_shim.mounts import mounts
from volrep.kernel_shim.notes import is_own

_SHARED_MEMORY = Path("/dev/shm")
_log = logging.getLogger(__name__)


def note_path(layout: Layout, name: str) -> str:
    """The note that a running or killed writer has, or else the place for a new one. Empty if there is no place."""
    private, shared = layout.spare_sockets / f"{name}.note", _SHARED_MEMORY / f"{layout.label}-{name}"
    has_private_place = _is_private_memory(private.parent.parent)
    candidates = [shared, *[private] * has_private_place, *sorted(shared.parent.glob(f"{glob.escape(shared.name)}.*"))]
    if found := list(filter(_is_own_file, candidates)):
        # An earlier release does not know the newer places, so its note is the latest. The others must not resurface.
        for outdated in found[1:]:
            outdated.unlink(missing_ok=True)
        return str(found[0])
    if has_private_place:
        with contextlib.suppress(OSError, VolrepError):
            make_private(private.parent)
            return str(private)
    try:
        fd, path = tempfile.mkstemp(prefix=f"{shared.name}.", dir=shared.parent)
    except OSError as error:
        _log.warning("a write that bypasses volrep may go unnoticed, as no note can be kept: %s", describe(error))
        return ""
    os.close(fd)
    return path


def _is_own_file(path: Path) -> bool:
    try:
        return is_own(path.lstat())
    except OSError:
        return False


def _is_private_memory(folder: Path) -> bool:
    try:
        status = folder.stat()
    except OSError:
        return False
    in_memory = any((mount.device_number, mount.filesystem) == (status.st_dev, "tmpfs") for mount in mounts())
    return in_memory and status.st_uid == os.geteuid() and not status.st_mode & 0o022
