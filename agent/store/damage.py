"""The errors for stored data that cannot be trusted."""

from pyroaring import BitMap64

from volrep.agent.base.errors import VolrepError
from volrep.kernel_shim.patches import BLOCK_BYTES, DISK_SHIFT


class Damaged(Exception):
    """Stored data failed its checksum or cannot be parsed. It must not be used."""


class DamagedBlocks(Damaged, VolrepError):
    """A read met `blocks` that fail their checksums. `data` is all that it read, for those who keep the rest."""

    def __init__(self, blocks: BitMap64, data: memoryview) -> None:
        super().__init__(
            f"This copy is damaged: {describe_damage(blocks)}. Use another backup, or a point from before the damage. "
            "`volrep verify --repair` heals a copy from its primary."
        )
        self.blocks, self.data = blocks, data


def describe_damage(blocks: BitMap64) -> str:
    disk, number = divmod(blocks.min(), 1 << DISK_SHIFT)
    place = f"at byte {number * BLOCK_BYTES} of disk {disk}"
    if len(blocks) == 1:
        return f"the block {place} fails its checksum"
    return f"{len(blocks)} blocks fail their checksums, the first {place}"
