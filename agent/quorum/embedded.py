"""The metadata store that the agents run among themselves: one thread gives the core a clock, disk and network."""

import itertools
import logging
import queue
import threading
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from contextlib import suppress
from random import Random
from types import MappingProxyType
from typing import cast

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import describe
from volrep.agent.base.watchdog import Watchdog
from volrep.agent.quorum import messages
from volrep.agent.quorum.context import Timing
from volrep.agent.quorum.core import Actions, Core
from volrep.agent.quorum.interface import Change, Merge, NoQuorum, Records, Transport, Voter, check_key
from volrep.agent.store.keyvalue import Store

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
"""The transport does not say when `reachable()` changes."""
_MAX_QUEUED = 4096
_MAX_BATCH = 256
_GRACE_SECONDS = 0.5
"""How much longer than its timeout a caller waits for a thread that is stuck on the disk."""


class EmbeddedMetadata:
    """A `Metadata`. `change`, `merge` and `changed` run on its thread, and must not call its methods that wait."""

    def __init__(self, node_id: str, store: Store, transport: Transport, merge: Merge) -> None:
        self.watchdog = Watchdog()
        self._store = store
        self._transport = transport
        self._core = Core(node_id, store, merge, boot_time_seconds(), Random(), Timing())
        self._inputs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._requests = itertools.count()
        self._waiting: dict[int, Future[object]] = {}
        self._unsaved: dict[bytes, bytes | None] = {}
        self._disk_error: OSError | None = None
        self._thread: threading.Thread | None = None
        self._stopped = False
        self._changed: Callable[[], None] = lambda: None
        self._known: Records = MappingProxyType(self._core.known())
        self._has_quorum = self._core.has_quorum()
        self._is_voting = self._core.stored.record.has_voted

    def found(self, records: Records) -> None:
        for key in records:
            check_key(key)
        if self._thread is not None:
            raise RuntimeError("a cluster must be founded before start()")
        self._core.found(records)
        self._perform(self._core.actions())
        if self._disk_error is not None:
            raise self._disk_error

    def start(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        self._thread = threading.Thread(target=self._run, name="metadata", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped = True
        self._inputs.put(lambda: None)
        if self._thread is not None and self._thread is not threading.current_thread():
            self._thread.join()

    def deliver(self, node: str, payload: bytes) -> None:
        if self._inputs.qsize() < _MAX_QUEUED:
            self._inputs.put(lambda: self._receive(node, payload))

    def set_members(self, members: Mapping[str, Voter]) -> None:
        copy = dict(members)
        self._inputs.put(lambda: self._core.set_members(copy))

    def known(self) -> Records:
        return self._known

    def read(self, timeout_seconds: float) -> Records:
        return cast(Records, self._call(lambda request, by: self._core.read(request, None, by), timeout_seconds))

    def get(self, key: str, timeout_seconds: float) -> bytes | None:
        check_key(key)
        return cast(bytes | None, self._call(lambda request, by: self._core.read(request, key, by), timeout_seconds))

    def swap(self, key: str, change: Change, timeout_seconds: float) -> bytes | None:
        check_key(key)
        value = self._call(lambda request, by: self._core.swap(request, key, change, by), timeout_seconds)
        return cast(bytes | None, value)

    def has_quorum(self) -> bool:
        return self._has_quorum

    def trouble(self) -> NoQuorum | None:
        """The members are all that there is to this store."""
        return None

    def is_voting(self) -> bool:
        return self._is_voting

    def retire(self, nodes: Collection[str], timeout_seconds: float) -> None:
        self._call(lambda request, by: self._core.retire(request, frozenset(nodes), by), timeout_seconds)

    def force(self, without: Collection[str], timeout_seconds: float) -> None:
        self._call(lambda request, by: self._core.force(request, without, by), timeout_seconds)

    def _call(self, submit: Callable[[int, float], None], timeout_seconds: float) -> object:
        request, deadline = next(self._requests), boot_time_seconds() + timeout_seconds
        future = self._waiting[request] = Future[object]()
        try:
            if self._stopped:
                raise NoQuorum((), "the metadata store has stopped")
            self._inputs.put(lambda: submit(request, deadline))
            try:
                future.exception(timeout_seconds + _GRACE_SECONDS)
            except TimeoutError:
                raise NoQuorum((), "this node's metadata store is not responding") from None
            return future.result()
        finally:
            del self._waiting[request]

    def _receive(self, node: str, payload: bytes) -> None:
        try:
            envelope = messages.decode(payload)
            if envelope.header.node != node:
                raise ValueError(f"it claims to be from {envelope.header.node}")
        except ValueError as error:
            log.warning("dropped a metadata message from %s: %s", node, error)
        else:
            self._core.receive(envelope)

    def _run(self) -> None:
        """An exception ends the thread, and with it the agent, which the keeper then starts afresh."""
        wake_at, turn = 0.0, self.watchdog.watch("saving the cluster's records")
        try:
            while not self._stopped:
                batch = self._take_inputs(min(_POLL_SECONDS, max(0.0, wake_at - boot_time_seconds())))
                with turn:
                    self._core.observe(boot_time_seconds(), self._transport.reachable())
                    for step in batch:
                        step()
                    actions = self._core.actions()
                    self._perform(actions)
                wake_at = actions.wake_at
        finally:
            self._stopped, self._has_quorum = True, False
            for future in list(self._waiting.values()):
                if not future.done():
                    future.set_exception(NoQuorum((), "the metadata store has stopped"))

    def _take_inputs(self, wait_seconds: float) -> list[Callable[[], None]]:
        batch = []
        with suppress(queue.Empty):
            batch.append(self._inputs.get(timeout=wait_seconds))
            while len(batch) < _MAX_BATCH:
                batch.append(self._inputs.get_nowait())
        return batch

    def _perform(self, actions: Actions) -> None:
        self._unsaved |= actions.writes
        before = self._known, self._has_quorum, self._is_voting
        if self._unsaved and self._save():
            self._known = MappingProxyType(self._core.known())
            self._is_voting = self._core.stored.record.has_voted
        self._has_quorum = self._core.has_quorum() and self._disk_error is None
        if self._disk_error is None:
            for node, envelope in actions.sends:
                self._transport.send(node, messages.encode(envelope))
        for outcome in actions.outcomes:
            if (future := self._waiting.get(outcome.request)) is None:
                continue
            if self._disk_error is not None:
                future.set_exception(NoQuorum((), f"this node cannot save its vote: {describe(self._disk_error)}"))
            elif outcome.error is not None:
                future.set_exception(outcome.error)
            else:
                future.set_result(outcome.value)
        if (before[0] is not self._known and before[0] != self._known) or before[1:] != (
            self._has_quorum,
            self._is_voting,
        ):
            self._changed()

    def _save(self) -> bool:
        """While the disk fails the node says nothing, which to the others is no worse than lost messages."""
        put = {key: value for key, value in self._unsaved.items() if value is not None}
        try:
            self._store.commit(put, self._unsaved.keys() - put.keys())
        except OSError as error:
            if self._disk_error is None:
                log.error("cannot save metadata, and will not vote until that works: %s", describe(error))
            self._disk_error = error
            return False
        self._unsaved, self._disk_error = {}, None
        return True
