"""A volume's stores, one file each, so that deleting one gives its space back."""

from pathlib import Path
from typing import Protocol

from volrep.agent.store.keyvalue import LmdbStore, Store, delete_store


class Folder(Protocol):
    def open(self, name: str) -> Store:
        """Creates the store if need be. The same name gives the same object until it is deleted."""

    def exists(self, name: str) -> bool: ...

    def delete(self, name: str) -> None:
        """Durable on return. A store that does not exist is no error."""


class LmdbFolder:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._stores: dict[str, LmdbStore] = {}

    def open(self, name: str) -> Store:
        if name not in self._stores:
            self._stores[name] = LmdbStore(self._path / f"{name}.mdb")
        return self._stores[name]

    def exists(self, name: str) -> bool:
        return (self._path / f"{name}.mdb").exists()

    def delete(self, name: str) -> None:
        if store := self._stores.pop(name, None):
            store.close()
        delete_store(self._path / f"{name}.mdb")

    def close(self) -> None:
        for store in self._stores.values():
            store.close()
        self._stores = {}
