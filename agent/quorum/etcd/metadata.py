"""The metadata store in an etcd cluster, which does the voting in place of the nodes.

PREFIX/founder        the client that founded the cluster; an etcd without it is not believed
PREFIX/records/KEY    a record
PREFIX/swaps/CLIENT   that client's latest swap, by which it learns the fate of one whose answer was lost
"""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from volrep.agent.base.errors import Refused
from volrep.agent.base.watchdog import Watchdog
from volrep.agent.quorum.etcd.cache import Cache
from volrep.agent.quorum.etcd.failures import Rejected, Unanswered
from volrep.agent.quorum.etcd.gateway import EtcdOptions, Gateway, KeyValue, Watch, span
from volrep.agent.quorum.interface import Change, NoQuorum, Records, Voter, check_key
from volrep.agent.store import formats
from volrep.agent.store.keyvalue import Store

__all__ = ["EtcdMetadata", "EtcdOptions"]

log = logging.getLogger(__name__)

T = TypeVar("T")

_CLIENT = b"etcd/client"
_FOUNDING_SECONDS = 8.0
_PROBE_SECONDS = 2.0
_RETRY_SECONDS = 0.1
_FIRST_VERDICT_SECONDS = 0.4
_REJECTED_SECONDS = 1.0
"""How long a request that etcd rejects is tried again, which also paces callers that retry at once."""
_UNCONFIRMED_SECONDS = 10.0
"""How long a quorum is reported without fresh proof, since a thread can block in the resolver or on the disk."""


class EtcdMetadata:
    """A `Metadata`. Its `NoQuorum` names no nodes; the detail names the endpoint and the cause.

    It has a quorum only while etcd would take its writes. Reads and the watch go on without that.

    Its threads catch only `Unanswered`. Any other exception reaches `threading.excepthook`, which ends the agent.
    """

    def __init__(self, options: EtcdOptions, store: Store) -> None:
        self.watchdog = Watchdog()  # stays empty: a thread that hangs here ends `has_quorum` instead
        self._gateway = Gateway(options)
        self._cache = Cache(store)
        client = formats.load(store, _CLIENT, bytes)
        if client is None:
            client = secrets.token_hex(16).encode()
            store.commit({_CLIENT: formats.encode(client)})
        self._client = client
        self._prefix = options.prefix.rstrip("/").encode() + b"/"
        self._founder, self._records = self._prefix + b"founder", self._prefix + b"records/"
        self._marker = self._prefix + b"swaps/" + client
        self._swapping = threading.Lock()
        self._stopped = threading.Event()
        self._threads: list[threading.Thread] = []
        self._watch: Watch | None = None
        self._changed: Callable[[], None] = lambda: None
        self._has_quorum, self._confirmed_at = False, 0.0
        self._failure: Unanswered | None = None
        self._has_verdict = threading.Event()
        self._has_joined = bool(self._cache.records)

    def found(self, records: Records) -> None:
        for key in records:
            check_key(key)
        values = {self._founder: self._client} | {self._records + key.encode(): records[key] for key in records}
        deadline = time.monotonic() + _FOUNDING_SECONDS
        self._persist(lambda: self._gateway.write({self._founder: 0}, values, deadline), deadline)
        _, found = self._persist(lambda: self._fetch([], deadline), deadline)
        if found[self._founder].value != self._client:
            raise Refused(
                f"etcd already holds a cluster under {self._prefix.decode()}. "
                "Join that cluster with a token from `volrep invite`, or choose another prefix."
            )
        self.read(_FOUNDING_SECONDS)

    def start(self, changed: Callable[[], None]) -> None:
        self._changed = changed
        for work in (self._follow, self._probe):
            self._threads.append(threading.Thread(target=work, name="metadata", daemon=True))
            self._threads[-1].start()

    def stop(self) -> None:
        self._stopped.set()
        if watch := self._watch:
            watch.close()
        for thread in self._threads:
            thread.join()
        self._has_quorum = False

    def deliver(self, node: str, payload: bytes) -> None:
        """Nodes that use etcd send each other no metadata."""

    def set_members(self, members: Mapping[str, Voter]) -> None:
        """Members have no votes here."""

    def retire(self, nodes: Collection[str], timeout_seconds: float) -> None:
        """Members have no votes here."""

    def known(self) -> Records:
        return self._cache.records

    def read(self, timeout_seconds: float) -> Records:
        deadline = time.monotonic() + timeout_seconds
        return self._persist(lambda: self._snapshot(deadline), deadline)[1]

    def get(self, key: str, timeout_seconds: float) -> bytes | None:
        check_key(key)
        name, deadline = self._records + key.encode(), time.monotonic() + timeout_seconds
        revision, found = self._persist(lambda: self._fetch([name], deadline), deadline)
        value = found[name].value if name in found else None
        self._note(key, value, revision)
        return value

    def swap(self, key: str, change: Change, timeout_seconds: float) -> bytes | None:
        check_key(key)
        deadline = time.monotonic() + timeout_seconds
        if not self._swapping.acquire(timeout=max(0.0, timeout_seconds)):
            raise NoQuorum((), "an earlier change is still waiting for etcd")
        try:
            outcome = self._swap(key, change, deadline)
        finally:
            self._swapping.release()
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def has_quorum(self) -> bool:
        return self._has_quorum and time.monotonic() - self._confirmed_at < _UNCONFIRMED_SECONDS

    def trouble(self) -> NoQuorum | None:
        self._has_verdict.wait(_FIRST_VERDICT_SECONDS)
        if self.has_quorum():
            return None
        return (self._failure or Unanswered("etcd has not answered yet")).as_no_quorum()

    def is_voting(self) -> bool:
        return self._has_joined

    def force(self, without: Collection[str], timeout_seconds: float) -> None:
        trouble = self.trouble()
        raise Refused(
            "This cluster keeps its metadata in etcd, whose quorum volrep cannot force. "
            + (trouble.explain() if trouble else "Restore etcd's quorum.")
            + " Then run the command again without --force."
        )

    def _swap(self, key: str, change: Change, deadline: float) -> bytes | Exception | None:
        name, marker = self._records + key.encode(), self._marker
        outcomes: dict[bytes, bytes | Exception | None] = {}
        while True:
            # An etcd that takes no writes fails the swap before anything is proposed, which leaves nothing in doubt.
            # After an attempt a plain read must do: etcd may apply the very write that it answers with NOSPACE.
            revision, found = self._persist(
                lambda: self._fetch([name, marker], deadline, () if outcomes else (name, marker)), deadline
            )
            value = found[name].value if name in found else None
            if marker in found and found[marker].value in outcomes:
                self._note(key, value, revision)
                return outcomes[found[marker].value]
            if outcomes and time.monotonic() >= deadline:
                raise NoQuorum((), "etcd did not take the change in time")
            # Every attempt moves the marker, which proves a quorum and voids any earlier attempt still on its way.
            attempt_id = secrets.token_hex(16).encode()
            values: dict[bytes, bytes | None] = {marker: attempt_id}
            try:
                outcomes[attempt_id] = changed = change(value)
                if changed != value:
                    value = values[name] = changed
            except Exception as error:
                outcomes[attempt_id] = error
            unchanged = {each: found[each].mod_revision if each in found else 0 for each in (name, marker)}
            try:
                if written_at := self._gateway.write(unchanged, values, deadline):
                    self._note(key, value, written_at)
                    return outcomes[attempt_id]
            except Unanswered as error:
                self._pause(error, deadline)

    def _persist(self, attempt: Callable[[], T], deadline: float) -> T:
        rejection: Rejected | None = None
        while True:
            try:
                return attempt()
            except Rejected as error:
                rejection, deadline = error, min(deadline, time.monotonic() + _REJECTED_SECONDS)
                self._pause(error, deadline)
            except Unanswered as error:
                # The last attempt has little time, and its time-out must not hide what etcd has said.
                self._pause(rejection or error, deadline)

    def _pause(self, error: Unanswered, deadline: float) -> None:
        if time.monotonic() + _RETRY_SECONDS >= deadline or self._stopped.wait(_RETRY_SECONDS):
            raise error.as_no_quorum() from error

    def _fetch(
        self, keys: list[bytes], deadline: float, writable: Collection[bytes] = ()
    ) -> tuple[int, dict[bytes, KeyValue]]:
        revision, found = self._gateway.fetch([self._founder, *keys], deadline, writable)
        self._require_cluster(found)
        return revision, found

    def _snapshot(self, deadline: float) -> tuple[int, Records]:
        asked_at = self._cache.revision
        reply = self._gateway.range(span(self._prefix), deadline)
        self._require_cluster([kv.key for kv in reply.kvs])
        records = {self._key_of(kv): kv.value for kv in reply.kvs if kv.key.startswith(self._records)}
        changed = self._cache.replace(records, reply.header.revision, asked_at)
        self._has_joined = True
        if changed:
            self._changed()
        return reply.header.revision, records

    def _require_cluster(self, keys: Collection[bytes]) -> None:
        """An emptied etcd, or a wrong prefix, must not look as if every volume had been deleted."""
        if self._founder not in keys:
            step = "Check that --etcd names the cluster's etcd, or restore that from a snapshot."
            raise Unanswered(f"etcd holds no cluster under {self._prefix.decode()}", step)

    def _key_of(self, kv: KeyValue) -> str:
        return kv.key.removeprefix(self._records).decode(errors="replace")

    def _note(self, key: str, value: bytes | None, revision: int) -> None:
        if self._cache.update(key, value, revision):
            self._changed()

    def _why_unwritable(self) -> Unanswered | None:
        try:
            self._fetch([], time.monotonic() + 2 * _PROBE_SECONDS, (self._records, self._marker))
        except Unanswered as error:
            return error
        return None

    def _give_verdict(self, failure: Unanswered | None) -> None:
        """Only the thread that follows the watch calls this."""
        before, had_quorum = self._failure, self._has_quorum
        if failure and _remedy(failure) != _remedy(before):
            log.warning("%s. %s", failure, failure.step)
        elif before and not failure:
            log.info("etcd takes this node's writes")
        self._failure, self._has_quorum, self._confirmed_at = failure, failure is None, time.monotonic()
        self._has_verdict.set()
        if self._has_quorum != had_quorum:
            self._changed()

    def _follow(self) -> None:
        while not self._stopped.is_set():
            try:
                revision, _ = self._snapshot(time.monotonic() + 2 * _PROBE_SECONDS)
                failure = self._why_unwritable()
                self._watch = watch = self._gateway.watch(self._prefix, revision + 1)
            except Unanswered as error:
                self._give_verdict(error)
                self._stopped.wait(5 * _RETRY_SECONDS)
                continue
            self._give_verdict(failure)
            if self._stopped.is_set():
                watch.close()
            try:
                self._apply(watch)
            finally:
                self._watch = None
            self._stopped.wait(_RETRY_SECONDS)

    def _apply(self, watch: Watch) -> None:
        for events in watch:
            if any(event.kv.key == self._founder for event in events):
                return
            for event in events:
                if event.kv.key.startswith(self._records):
                    value = None if event.type == "DELETE" else event.kv.value
                    self._note(self._key_of(event.kv), value, event.kv.mod_revision)

    def _probe(self) -> None:
        """Ends a watch that is open but brings no news, as behind a frozen endpoint or a proxy that buffers.

        It also ends the watch when etcd begins or ceases to take writes, so that `_follow` judges afresh.
        """
        due_revision = 0
        while not self._stopped.wait(_PROBE_SECONDS):
            if (watch := self._watch) is None:
                continue
            if watch.revision < due_revision:
                log.warning("the watch on etcd at %s has fallen behind; reading all records again", watch.url)
                watch.close()
                due_revision = 0
                continue
            try:
                due_revision = self._latest_change(watch)
            except Unanswered:
                watch.close()
                continue
            if _remedy(self._why_unwritable()) == _remedy(self._failure):
                self._confirmed_at = time.monotonic()
            else:
                watch.close()

    def _latest_change(self, watch: Watch) -> int:
        """The revision of the last write that the watch has yet to bring, or 0. A deletion moves a swap's marker."""
        seen = watch.revision
        request = {**span(self._prefix), "keys_only": True, "min_mod_revision": seen + 1}
        reply = self._gateway.range(request, time.monotonic() + 2 * _PROBE_SECONDS, watch.url)
        if reply.header.revision < seen:
            raise Unanswered(f"etcd at {watch.url} has gone back to revision {reply.header.revision}")
        return max((kv.mod_revision for kv in reply.kvs), default=0)


def _remedy(failure: Unanswered | None) -> str | None:
    """Tells kinds of failure apart, whichever endpoint reported them."""
    return failure.step if failure else None
