"""Keeping the image that was set aside when the record of it is lost with the staged store."""

from collections.abc import Sequence

from volrep.agent.replication.backup.replica_state import Diverged
from volrep.agent.store import formats
from volrep.agent.store.blocks import all_blocks, freeze
from volrep.agent.store.copy_on_write import DIVERGED
from volrep.agent.store.folder import Folder
from volrep.agent.store.keyvalue import Damaged

_SIZES = b"sizes"


def note_sizes(folder: Folder, diverged: Diverged) -> None:
    folder.open(DIVERGED).commit({_SIZES: formats.encode(diverged.sizes)})


def find_diverged(folder: Folder, present_sizes: Sequence[int]) -> Diverged | None:
    """The kept blocks over the copy are still that image. A store of an earlier release does not have its sizes."""
    if not folder.exists(DIVERGED):
        return None
    try:
        sizes = formats.load(folder.open(DIVERGED), _SIZES, list[int]) or list(present_sizes)
    except Damaged:
        return None
    return Diverged(sizes, sum(sizes), freeze(all_blocks(sizes)))
