"""The file that holds a last-write note: eight bytes, in a directory that other users may be able to write to."""

import os
import stat

NOTE_BYTES = 8


def is_own(status: os.stat_result) -> bool:
    """Whether nobody else can have made this file, written it, or given it this name."""
    is_private = status.st_uid == os.geteuid() and not status.st_mode & 0o077
    return stat.S_ISREG(status.st_mode) and is_private and status.st_nlink == 1


def open_note(path: str) -> int:
    """For its writer, which gives it its length. -1 if there can be none; the volume works without."""
    if (fd := _open_own(path, os.O_RDWR | os.O_CREAT)) < 0:
        return -1
    try:
        os.posix_fallocate(fd, 0, NOTE_BYTES)
    except OSError:
        os.close(fd)
        return -1
    return fd


def read_note(path: str) -> int | None:
    """None unless a writer has opened it."""
    if (fd := _open_own(path, os.O_RDONLY)) < 0:
        return None
    with open(fd, "rb", buffering=0) as file:
        content = file.read(NOTE_BYTES)
    return int.from_bytes(content, "little") if len(content) == NOTE_BYTES else None


def _open_own(path: str, flags: int) -> int:
    """Never waits, as a plain `open` would for a FIFO or for a file that someone holds a lease on."""
    try:
        fd = os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
    except OSError:
        return -1
    if is_own(os.fstat(fd)):
        return fd
    os.close(fd)
    return -1
