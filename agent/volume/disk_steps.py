"""Carries out the steps of a primary whose disk gives errors."""

import contextlib
import errno
from collections.abc import Iterator

from volrep.agent.base.errors import VolrepError
from volrep.agent.volume.context import Context
from volrep.agent.volume.head.steps import HeadSteps
from volrep.agent.volume.lifecycle_disk import must_give_way
from volrep.agent.volume.lifecycle_terms import Run, Step
from volrep.agent.volume.primary.primary import Primary


@contextlib.contextmanager
def blaming_the_disk(context: Context, run: Run) -> Iterator[None]:
    """A former primary cannot become a backup while its disk fails. Every try then ends with the same advice."""
    try:
        yield
    except OSError as error:
        name, me = run.descriptor.name, context.cluster.me
        is_former = context.home.local.role == "primary" and run.descriptor.primary != me
        if not is_former or run.step not in (Step.OPEN, Step.STEP_DOWN) or error.errno not in (errno.EIO, errno.EROFS):
            raise
        detach = f"`volrep detach {name}` and " if me in run.descriptor.heads else ""
        raise VolrepError(
            f"The disk of {context.cluster.name_of(me)} has failed ({error.strerror}), so that node keeps no copy. "
            f"To replace the image, run {detach}`volrep adopt {name} --image NEW` there."
        ) from None


def probe(primary: Primary) -> None:
    primary.evacuation.remind()
    primary.probe()


def evacuate(context: Context, primary: Primary, run: Run) -> bool:
    """Returns whether the primary must give way. Otherwise its requests have gone on."""

    def is_superseded() -> bool:
        return context.descriptor.primary != context.cluster.me

    primary.follow(run.descriptor)  # a restarted agent has no links yet
    if primary.evacuation.prepare(is_superseded) or is_superseded():
        return True
    if must_give_way(primary.descriptor, disk_has_failed=primary.health.failure is not None):
        primary.ring.fail_suspended()
        return True
    primary.evacuation.resume()
    return False


def divert(context: Context, primary: Primary, heads: HeadSteps, run: Run) -> None:
    """Another node is primary. The requests that wait go to it if its claim has kept them a place, or else fail."""
    try:
        is_kept = run.descriptor.heads.get(context.cluster.me) == primary.evacuation.attachment
        if is_kept and primary.frontends.are_offered:
            heads.divert(run)
    finally:
        primary.ring.fail_suspended()
