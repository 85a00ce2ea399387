"""Sending what another copy lacks of a backup's image: for an export, or for a backup that pulls."""

from collections.abc import Callable, Iterator

from volrep.agent.replication.messages import Answer, Probe
from volrep.agent.replication.resync.compare import Comparison
from volrep.agent.store.blocks import Blocks, batches
from volrep.agent.store.view import View
from volrep.kernel_shim.patches import Patch


def differences(view: View, dirty: Blocks, suspect: Blocks, ask: Callable[[Probe], Answer]) -> Iterator[Patch]:
    """The dirty blocks of a view, and those suspect ones that the other side does not have."""
    for batch in batches(dirty, view):
        yield batch.read(view)
    for batch in batches(suspect - dirty, view):
        comparison = Comparison(batch, view.read(batch.table), list(view.sizes))
        yield from (found.read(view) for found in batches(comparison.differences(ask(comparison.probe)), view))
