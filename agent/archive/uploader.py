"""From patches to packs in the store, with a bounded number of each under way."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass

from volrep.agent.archive.catalog import Catalog
from volrep.agent.archive.errors import StoreError
from volrep.agent.archive.packs import Compressed, compress, encode_pack
from volrep.agent.archive.records import Chain, PackId, Span
from volrep.kernel_shim.patches import ROW, Patch

_COMPRESSING, _UPLOADING = 3, 3
_MOST_COMPRESSION = 8


@dataclass(frozen=True)
class _Upload:
    patches: int
    chain: Future[Chain]


class Uploader:
    """Patches are stored in the order in which they were added. After an error it must not be used again.

    A pack is closed at `pack_bytes` as stored, or at eight times that before compression.
    """

    def __init__(self, catalog: Catalog, pool: Executor, next_pack: Callable[[], PackId], pack_bytes: int) -> None:
        self._catalog, self._pool, self._next_pack, self._pack_bytes = catalog, pool, next_pack, pack_bytes
        self._compressing: deque[Future[Compressed]] = deque()
        self._open: list[Compressed] = []
        self._open_bytes = self._open_data_bytes = 0
        self._uploading: deque[_Upload] = deque()
        self._stored, self._stored_patches = Chain(), 0

    def add(self, patch: Patch) -> None:
        self._compressing.append(self._pool.submit(compress, self._catalog.key, patch))
        self._collect(_COMPRESSING - 1)

    def flush(self) -> None:
        """Waits until every patch is in the store."""
        self._collect(0)
        self._close_pack()
        self._await_uploads(0)

    def take_stored(self) -> tuple[Chain, int]:
        """The packs that have been stored since the last call, and how many patches they stand for."""
        self._await_uploads(_UPLOADING)
        stored, self._stored, self._stored_patches = (self._stored, self._stored_patches), Chain(), 0
        return stored

    def _collect(self, most_left: int) -> None:
        while len(self._compressing) > most_left:
            self._open.append(patch := self._compressing.popleft().result())
            self._open_bytes += len(patch.data) + len(patch.entry.table) + len(patch.entry.digests) + 64
            self._open_data_bytes += patch.entry.data_bytes + patch.entry.table_bytes
            if max(self._open_bytes, self._open_data_bytes // _MOST_COMPRESSION) >= self._pack_bytes:
                self._close_pack()

    def _close_pack(self) -> None:
        self._await_uploads(_UPLOADING - 1)
        patches, self._open, self._open_bytes, self._open_data_bytes = self._open, [], 0, 0
        if filled := [patch for patch in patches if patch.entry.table_bytes]:
            chain = self._pool.submit(self._upload, self._next_pack(), filled)
        else:
            (chain := Future[Chain]()).set_result(Chain())
        self._uploading.append(_Upload(len(patches), chain))

    def _await_uploads(self, most_left: int) -> None:
        while self._uploading and (len(self._uploading) > most_left or self._uploading[0].chain.done()):
            upload = self._uploading.popleft()
            self._stored = self._stored.then(upload.chain.result())
            self._stored_patches += upload.patches

    def _upload(self, pack: PackId, patches: list[Compressed]) -> Chain:
        entries, content = [patch.entry for patch in patches], encode_pack(self._catalog.key, pack.name, patches)
        patches.clear()
        if not self._catalog.create(pack.name, content):
            raise StoreError(f"The store has something else under the name {pack.name}.")
        return Chain(
            (Span(pack.run, pack.index, pack.index + 1),), sum(entry.data_bytes for entry in entries),
            sum(entry.table_bytes for entry in entries) // ROW.size, len(content),
        )  # fmt: skip
