"""A volume's stores, one file each, so that deleting one gives its space back."""

import os
from pathlib import Path
from typing import Protocol

from volrep.agent.base.layout import sync_directory
from volrep.agent.store import receipt
from volrep.agent.store.disks import Disks, ImageDisks
from volrep.agent.store.journal import JournaledStore
from volrep.agent.store.keyvalue import LmdbStore, Store, delete_store

# The stores that have a journal, with the prefix of the keys that go to it, and the key of its index. A release without
# journals takes the fallback's index for a malformed set of blocks, and so does not trust what is left of that store.
_JOURNALS = {"staged": (b"staged/", b"journal"), "fallback": (b"d", b"b-journal")}


class Folder(Protocol):
    def open(self, name: str) -> Store:
        """Creates the store if need be. The same name gives the same object until it is deleted."""

    def open_file(self, name: str) -> Disks:
        """The same for a plain file, which is given as one disk. Raises `OSError`."""

    def exists(self, name: str) -> bool: ...

    def delete(self, name: str) -> None:
        """Durable on return. A store that does not exist is no error."""


class LmdbFolder:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._stores: dict[str, Store] = {}
        self._files: dict[str, ImageDisks] = {}

    def open(self, name: str) -> Store:
        if name not in self._stores:
            store: Store = (base := LmdbStore(self._path / f"{name}.mdb"))
            if name in _JOURNALS:
                store = JournaledStore(base, self._path / f"{name}.journal", *_JOURNALS[name])
            self._stores[name] = store
        return self._stores[name]

    def open_file(self, name: str) -> Disks:
        if name not in self._files:
            with open(self._path / f"{name}.map", "r+b", buffering=0, opener=_creating) as file:
                sync_directory(self._path)
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
                self._files[name] = ImageDisks([os.dup(file.fileno())], [os.fstat(file.fileno()).st_size])
        return self._files[name]

    def exists(self, name: str) -> bool:
        return (self._path / f"{name}.mdb").exists()

    def delete(self, name: str) -> None:
        if store := self._stores.pop(name, None):
            store.close()
        delete_store(self._path / f"{name}.mdb")
        if name in _JOURNALS:
            delete_store(self._path / f"{name}.journal")
        if file := self._files.pop(name, None):
            file.close()
        if (path := self._path / f"{name}.map").exists():
            path.unlink()
            sync_directory(self._path)

    def move(self, name: str, folder: Path) -> None:
        """To another folder on the same filesystem. A store that is open stays usable for as long as it is here.

        The receipt goes first, because one without its store says that the store was lost.
        """
        path = self._path / f"{name}.mdb"
        if (receipt_path := receipt.path_of(path)).exists():
            receipt_path.rename(folder / receipt_path.name)
        path.rename(folder / path.name)
        if store := self._stores.pop(name, None):
            store.close()
        sync_directory(folder)
        sync_directory(self._path)

    def move_file(self, name: str, folder: Path) -> None:
        """The same for a plain file. Not durable."""
        if file := self._files.pop(name, None):
            file.close()
        (self._path / f"{name}.map").rename(folder / f"{name}.map")

    def close(self) -> None:
        for store in self._stores.values():
            store.close()
        for file in self._files.values():
            file.close()
        self._stores, self._files = {}, {}


def _creating(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_CREAT, 0o600)
