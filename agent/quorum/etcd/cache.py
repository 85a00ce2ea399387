"""A node's durable copy of the records in etcd, fed in any order by reads, swaps and the watch."""

import logging
import threading
from collections.abc import Mapping
from hashlib import blake2b
from types import MappingProxyType

from volrep.agent.base.errors import describe
from volrep.agent.quorum.interface import Records
from volrep.agent.store import formats
from volrep.agent.store.keyvalue import Store

log = logging.getLogger(__name__)

_RECORD = b"etcd/record/"


class Cache:
    """Each update says whether it changed `records`."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._saved = dict(formats.require(store, key, tuple[str, bytes]) for key in store.keys(_RECORD))
        self.records: Records = MappingProxyType(self._saved)
        self.revision = 0
        """The highest seen since the node started."""
        self._whole_at = 0
        self._newer: dict[str, int] = {}

    def replace(self, records: Records, revision: int, asked_at_revision: int) -> bool:
        with self._lock:
            if revision < asked_at_revision:
                log.warning("etcd has gone back from revision %d to %d, as after a restore", self.revision, revision)
                self.revision, self._whole_at, self._newer = 0, 0, {}
            if revision < self._whole_at:
                return False
            self._whole_at = revision
            self._newer = {key: at for key, at in self._newer.items() if at > revision}
            return self._publish({**records, **{key: self.records.get(key) for key in self._newer}}, revision)

    def update(self, key: str, value: bytes | None, revision: int) -> bool:
        with self._lock:
            if revision <= self._newer.get(key, self._whole_at):
                return False
            self._newer[key] = revision
            return self._publish({**self.records, key: value}, revision)

    def _publish(self, values: Mapping[str, bytes | None], revision: int) -> bool:
        self.revision = max(self.revision, revision)
        records = {key: value for key, value in values.items() if value is not None}
        if records != self._saved:
            put = {_stored(k): formats.encode((k, v)) for k, v in records.items() if self._saved.get(k) != v}
            try:
                self._store.commit(put, [_stored(key) for key in self._saved.keys() - records.keys()])
                self._saved = records
            except OSError as error:
                # etcd holds the truth, so a copy that cannot be saved only makes the next start staler.
                log.error("cannot save the copy of the metadata: %s", describe(error))
        changed = records != self.records
        self.records = MappingProxyType(records)
        return changed


def _stored(key: str) -> bytes:
    return _RECORD + blake2b(key.encode(), digest_size=16).hexdigest().encode()
