"""Writing out an image that was set aside, or kept from before a resync, as plain files."""

import contextlib
import itertools
import logging
import os
import time

from volrep.agent.base.errors import Refused, describe
from volrep.agent.base.layout import sync_directory
from volrep.agent.replication.backup.moments import Moment, open_view, sizes_at
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.damage import describe_damage
from volrep.agent.store.kept_points import LABEL
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.view import overlay_in
from volrep.agent.volume.local import Home

_log = logging.getLogger(__name__)


def write_out(home: Home, replica: Replica, moment: Moment) -> None:
    name, sizes = home.local.descriptor.name, sizes_at(replica, moment)
    kind, what = (LABEL, "from before a resync") if moment.point else ("diverged", "that was set aside")
    drafts = [home.path / f"{kind}-disk{disk}.part" for disk in range(len(sizes))]
    try:
        with contextlib.ExitStack() as opened:
            fds = [opened.enter_context(open(path, "w+b", opener=_private)).fileno() for path in drafts]
            with replica.lock:
                view = opened.enter_context(contextlib.closing(open_view(replica, moment, overlay_in(fds, sizes))))
            view.fill(despite_damage=True)  # the rest of it may be all that is left of those writes
            damaged = view.damage()
            for fd in fds:
                os.fsync(fd)
    except (OSError, Damaged) as error:
        for draft in drafts:
            draft.unlink(missing_ok=True)
        if isinstance(error, Damaged):
            raise
        export, discard = (f"--at {LABEL}", " --points") if moment.point else ("--diverged", "")
        raise Refused(
            f"The image {what} cannot be saved to a file ({describe(error)}). "
            f"Use `volrep export {name} FILE {export}` if you want it, then `volrep discard {name}{discard}`."
        ) from None
    stamp = _unused_stamp(home)
    for draft in drafts:
        kept = draft.replace(draft.with_name(f"{draft.stem}{'-damaged' * bool(damaged)}-{stamp}.img"))
        _log.warning("%s: the image %s is now the file %s", name, what, kept)
    if damaged:
        _log.error("%s: in the image %s, %s", name, what, describe_damage(damaged))
    sync_directory(home.path)


def keep_superseded_images(home: Home) -> None:
    """Renames the images that volrep made for a primary which lost the volume without stepping down.

    They may hold writes that were never shipped, and a later backup in this folder would overwrite them.
    """
    stamp = _unused_stamp(home)
    for disk, image in enumerate(home.images):
        if home.owns(image) and os.path.exists(image):
            os.rename(image, kept := home.path / f"diverged-disk{disk}-{stamp}.img")
            _log.warning("%s: the image from when it was primary is now the file %s", home.local.descriptor.name, kept)
    sync_directory(home.path)


def _unused_stamp(home: Home) -> str:
    """A second image within the same second must not replace the first."""
    now = time.strftime("%Y%m%dT%H%M%S")
    stamps = itertools.chain([now], (f"{now}.{number}" for number in itertools.count(1)))
    return next(stamp for stamp in stamps if not any(home.path.glob(f"*-{stamp}.img")))


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
