"""The agent's end of the memory that tells a head which blocks it may read from its node's own copy."""

from volrep.kernel_shim.native import ffi, lib, pointer, shared_struct
from volrep.kernel_shim.patches import ROW


class CleanBlocks:
    """The descriptor stays the caller's. See `clean_reads.c` for why this is enough."""

    def __init__(self, memory_fd: int) -> None:
        self._copy = shared_struct(memory_fd, "struct vr_copy")

    @property
    def stream(self) -> int | None:
        """None while it is closed."""
        return int(self._copy.stream) if self._copy.epoch % 2 else None

    def open(self, stream: int, offset: int) -> None:
        """The images are exactly the primary's at that position."""
        lib.vr_copy_open(self._copy, stream, offset)

    def close(self) -> None:
        """Call before the images change by anything but a group that `note_part` was given."""
        lib.vr_copy_close(self._copy)

    def note_part(self, table: bytes, end: int) -> None:
        """A part of the group that ends at `end`. Call before it is acknowledged or applied."""
        lib.vr_copy_stage(self._copy, pointer(table, "struct vr_extent"), len(table) // ROW.size, end)

    def note_staged(self, offset: int) -> None:
        lib.vr_store(ffi.addressof(self._copy, "staged"), offset)

    def note_applied(self, offset: int) -> None:
        lib.vr_store(ffi.addressof(self._copy, "applied"), offset)
