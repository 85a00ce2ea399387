"""An object store in a folder, such as a mounted disk or share."""

import contextlib
import errno
import os
import secrets
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from volrep.agent.archive.errors import MissingObject, StoreError
from volrep.agent.archive.records import PACKS, RECORDS
from volrep.agent.archive.stores import Listed
from volrep.agent.base.errors import describe
from volrep.agent.base.layout import sync_directory

_UNFINISHED, _ABANDONED_SECONDS = "unfinished", 86400


class FolderStore:
    def __init__(self, path: str, *, create: bool = False) -> None:
        self._root = Path(path)
        if create:
            with _reported():
                for folder in (RECORDS, PACKS, _UNFINISHED):
                    _make_folder(self._root / folder)

    def create(self, name: str, content: bytes) -> bool:
        path, unfinished = self._root / name, self._root / _UNFINISHED / secrets.token_hex(8)
        with _reported():
            try:
                with open(os.open(unfinished, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444), "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                is_new = _publish(unfinished, path)
            finally:
                unfinished.unlink(missing_ok=True)
            sync_directory(path.parent)
        return is_new

    def read(self, name: str, limit_bytes: int | None = None) -> bytes:
        with _reported():
            try:
                with (self._root / name).open("rb") as file:
                    return file.read(limit_bytes)
            except FileNotFoundError:
                (self._root / RECORDS).stat()  # the whole folder may only be unmounted
                raise MissingObject(name) from None

    def listing(self, folder: str) -> Iterator[Listed]:
        with _reported():
            try:
                names = sorted(os.listdir(self._root / folder))
            except FileNotFoundError:
                return
            if names:
                # A writer that was killed may have left its last object visible, but not yet durable.
                with contextlib.suppress(OSError):
                    sync_directory(self._root / folder)
            for name in names:
                with contextlib.suppress(FileNotFoundError):
                    status = os.stat(self._root / folder / name)
                    yield Listed(folder + name, status.st_size, status.st_mtime_ns)

    def delete(self, names: Sequence[str]) -> bool:
        is_done = True
        with _reported():
            for name in names:
                try:
                    (self._root / name).unlink(missing_ok=True)
                except PermissionError:
                    is_done = False
            for folder in {(self._root / name).parent for name in names}:
                sync_directory(folder)
        with contextlib.suppress(OSError):
            for left in (self._root / _UNFINISHED).iterdir():
                if left.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    left.unlink()
        return is_done


def _publish(unfinished: Path, path: Path) -> bool:
    try:
        os.link(unfinished, path)
    except FileExistsError:
        return False
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS):
            raise
        if path.exists():  # a filesystem without links, such as exFAT, leaves this much room for a race
            return False
        unfinished.rename(path)
    return True


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_directory(path.parent)


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"The archive's folder cannot be used ({describe(error)}).") from None
