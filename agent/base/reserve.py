"""Space in the state directory that is held back for starting, voting and changing roles when the disk is full.

It is kept in many small files. They free inodes as well as blocks, and whatever filled the disk can take only the few
that are given up at a time.
"""

import contextlib
import errno
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

_PIECE_BYTES, _MOST_PIECES, _LARGEST_SHARE = 1 << 20, 32, 1 / 8
_ROOM_BYTES, _ROOM_FILES = 1 << 20, 4
"""What one step needs: a new store, an intent map, `volume.json` and a socket."""

_T = TypeVar("_T")


def is_lack_of_space(error: BaseException | None) -> bool:
    """Also true of an error that was raised to explain one."""
    while error and not (isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)):
        error = error.__context__
    return error is not None


class Reserve:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock, self._users = threading.Lock(), 0

    def build(self) -> bool:
        """Adds what is missing, as far as that leaves room to work in. False if a lack of space prevents it."""
        try:
            space = os.statvfs(self._folder.parent)
            count = min(_MOST_PIECES, int(space.f_blocks * space.f_frsize * _LARGEST_SHARE) // _PIECE_BYTES)
            for name in sorted({f"{number:02}" for number in range(count)} - set(self._pieces())):
                space = os.statvfs(self._folder.parent)
                lacks_inodes = space.f_files and space.f_favail < 4 * _ROOM_FILES
                if lacks_inodes or space.f_bavail * space.f_frsize < _PIECE_BYTES + 4 * _ROOM_BYTES:
                    return False
                if not self._users:
                    self._add(self._folder / name)
        except OSError as error:
            return not is_lack_of_space(error)
        return True

    def make_room(self) -> bool:
        """Gives up as much as one step needs. False if the disk is still full when all is gone."""
        while not self.has_room():
            if not self._give_up(1):
                return False
        return True

    def retrying(self, action: Callable[[], _T]) -> _T:
        """Runs `action` again, each time with more room, for as long as it fails for lack of space."""
        pieces = 1
        with self._in_use():
            while True:
                try:
                    return action()
                except Exception as error:
                    if not is_lack_of_space(error) or not self._give_up(pieces):
                        raise
                pieces *= 2

    @contextlib.contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1

    def _pieces(self) -> list[str]:
        try:
            return sorted(os.listdir(self._folder))
        except OSError:
            return []

    def _add(self, piece: Path) -> None:
        self._folder.mkdir(0o700, exist_ok=True)
        try:
            with open(os.open(piece, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                os.posix_fallocate(file.fileno(), 0, _PIECE_BYTES)
                if os.fstat(file.fileno()).st_blocks * 512 < _PIECE_BYTES:  # ZFS sets nothing aside, and packs zeros
                    file.write(os.urandom(_PIECE_BYTES))
        except OSError:
            piece.unlink(missing_ok=True)
            raise

    def _give_up(self, count: int) -> bool:
        try:
            if not (pieces := self._pieces()[-count:]):
                return False
            for name in pieces:
                (self._folder / name).unlink(missing_ok=True)
            folder = os.open(self._folder, os.O_RDONLY | os.O_DIRECTORY)
            try:
                os.fsync(folder)  # a journalling filesystem reuses the blocks only after this
            finally:
                os.close(folder)
        except OSError:
            return False
        return True

    def has_room(self) -> bool:
        """Tries it, because the free space that is reported knows nothing of quotas or of room for metadata."""
        import tempfile  # most commands have no use for it

        try:
            with contextlib.ExitStack() as opened:
                for _ in range(_ROOM_FILES):
                    file = opened.enter_context(tempfile.TemporaryFile(dir=self._folder.parent))
                    os.posix_fallocate(file.fileno(), 0, _ROOM_BYTES // _ROOM_FILES)
        except OSError as error:
            return not is_lack_of_space(error)
        return True
