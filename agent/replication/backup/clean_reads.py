"""Tells a head on a backup's own node which blocks of the copy are changing, so that it can read the others there."""

from collections.abc import Iterable

from volrep.agent.cluster.positions import Position
from volrep.kernel_shim.clean_blocks import CleanBlocks
from volrep.kernel_shim.patches import Patch


class CleanReads:
    """Callers hold the replica's lock. Most copies have no such head, and then this does nothing."""

    def __init__(self) -> None:
        self._blocks: CleanBlocks | None = None

    def share(self, blocks: CleanBlocks | None) -> None:
        self.suspend()
        self._blocks = blocks

    def suspend(self) -> None:
        """Until the next `note_applied`."""
        if self._blocks:
            self._blocks.close()

    def note_staged(self, parts: Iterable[tuple[Patch, int]], position: Position) -> None:
        """Each part comes with the end of its group. Call before any is acknowledged."""
        if not (blocks := self._blocks) or blocks.stream != position.stream:
            return self.suspend()
        for patch, end in parts:
            blocks.note_part(patch.table, end)
        return blocks.note_staged(position.offset)

    def note_applied(self, position: Position) -> None:
        """The images are exactly the primary's at this position, and no later part has been staged."""
        if blocks := self._blocks:
            if blocks.stream != position.stream:
                blocks.open(position.stream, position.offset)
            blocks.note_applied(position.offset)
