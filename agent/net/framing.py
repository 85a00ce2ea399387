"""Frames on a byte stream: a 4-byte big-endian length, then that many bytes. An empty frame is a ping."""

from volrep.kernel_shim.native import Buffer, scratch

HEADER_BYTES = 4
MAX_FRAME_BYTES = 40 << 20


class OversizedFrame(ValueError):
    pass


def header_of(payload: Buffer) -> bytes:
    return len(payload).to_bytes(HEADER_BYTES, "big")


class FrameReader:
    """Read into `space`, then report how much came. Nothing is allocated for a frame above `limit_bytes`."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self._header = memoryview(bytearray(HEADER_BYTES))
        self._buffer = self.space = self._header

    def filled(self, count: int) -> memoryview | None:
        """Returns a frame when one is complete."""
        self.space = self.space[count:]
        if self.space:
            return None
        if self._buffer is not self._header:
            frame, self._buffer, self.space = self._buffer, self._header, self._header
            return frame
        length = int.from_bytes(self._header, "big")
        if length > self.limit_bytes:
            raise OversizedFrame(f"a frame of {length} bytes is over the limit of {self.limit_bytes}")
        if length:
            self._buffer = scratch(length) if length > 16384 else memoryview(bytearray(length))
        self.space = self._buffer
        return None
