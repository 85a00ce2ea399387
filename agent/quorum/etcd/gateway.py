"""A client for the JSON gateway of etcd v3, with just what the metadata store needs."""

import http.client
import socket
import ssl
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, TypeVar
from urllib.parse import urlsplit

import msgspec
from msgspec import Struct

from volrep.agent.base.errors import BadValue, describe
from volrep.agent.quorum.etcd.failures import TokenNeeded, Unanswered, from_answer, from_exception
from volrep.agent.quorum.etcd.login import Credentials, Login

T = TypeVar("T")

_ATTEMPT_SECONDS = 2.0
_HEADERS = {
    "Content-Type": "application/json",
    # etcd knows a request from its gateway by this header. Without it, it takes the Common Name of its own
    # certificate for the user of a request that has no token.
    "Accept": "application/json",
    # Without this a member that is cut off from its leader keeps a watch open and silent.
    "Grpc-Metadata-Hasleader": "true",
}
_FAILURES = (OSError, http.client.HTTPException, msgspec.DecodeError, UnicodeError, RecursionError)
_READ_BYTES, _ERROR_BYTES = 1 << 20, 1 << 10
_Exchange = tuple[http.client.HTTPConnection, http.client.HTTPResponse]


@dataclass(frozen=True)
class EtcdOptions:
    urls: list[str]
    prefix: str = "/volrep"
    ca_file: str | Path | None = None
    cert_file: str | Path | None = None
    key_file: str | Path | None = None
    login_file: str | Path | None = None


class _Authenticated(Struct):
    token: Annotated[str, msgspec.Meta(pattern=r"\A[!-~]+\Z")]


class KeyValue(Struct):
    key: bytes
    value: bytes = b""
    mod_revision: int = 0


class ResponseHeader(Struct):
    revision: int = 0


class Range(Struct):
    header: ResponseHeader
    kvs: list[KeyValue] = []


class _Response(Struct):
    response_range: Range | None = None


class Transaction(Struct):
    header: ResponseHeader
    succeeded: bool = False
    responses: list[_Response] = []


class Event(Struct):
    kv: KeyValue
    type: str = "PUT"


class _Watched(Struct):
    events: list[Event] = []
    canceled: bool = False


class _WatchLine(Struct):
    result: _Watched | None = None


def span(prefix: bytes) -> dict[str, bytes]:
    """Every key under a prefix that ends in a slash."""
    return {"key": prefix, "range_end": prefix[:-1] + b"0"}


class Watch:
    """The events under a prefix from a revision on. Another thread may `close` it."""

    def __init__(
        self, url: str, revision: int, connection: http.client.HTTPConnection, response: http.client.HTTPResponse
    ) -> None:
        self.url = url
        self.revision = revision
        """Every event up to this revision has been yielded, or came before the watch."""
        self._connection = connection
        self._response = response
        self._socket = connection.sock

    def __iter__(self) -> Iterator[list[Event]]:
        """Ends when the watch does, for whatever reason."""
        with closing(self._connection), closing(self._response), suppress(*_FAILURES):
            for line in self._response:
                result = msgspec.json.decode(line, type=_WatchLine, strict=False).result
                if result is None or result.canceled:
                    return
                yield result.events
                self.revision = max([self.revision, *(event.kv.mod_revision for event in result.events)])

    def close(self) -> None:
        with suppress(OSError):
            # The plain socket's method leaves TLS state alone, which the reading thread is using.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)


class Gateway:
    def __init__(self, options: EtcdOptions) -> None:
        if not options.urls:
            raise BadValue("No etcd URL is given. Name one, such as https://etcd.example:2379.")
        self._urls = list(options.urls)
        self._endpoints = {url: _parse(url) for url in self._urls}
        self._tls = _tls_context(options, [secure for secure, _, _ in self._endpoints.values()])
        self._login, self._prefix = Login(options.login_file), options.prefix.rstrip("/") + "/"
        self.url = self._urls[0]
        """The endpoint in use. A failure moves it on to the next."""

    def range(self, keys: Mapping[str, object], deadline: float, url: str | None = None) -> Range:
        return self._post("/v3/kv/range", keys, Range, deadline, url or self.url)

    def fetch(
        self, keys: list[bytes], deadline: float, writable: Collection[bytes] = ()
    ) -> tuple[int, dict[bytes, KeyValue]]:
        """The revision, and those of `keys` that exist at it. Fails unless etcd would take writes to `writable`.

        A transaction that compares nothing never runs its failure branch. But etcd checks permissions and alarms
        for both branches, and commits the request to its log, so this tries a write without making a revision.
        """
        request = {
            "success": [{"request_range": {"key": key}} for key in keys],
            "failure": [{"request_put": {"key": key}} for key in writable],
        }
        reply = self._post("/v3/kv/txn", request, Transaction, deadline, self.url)
        ranges = [response.response_range for response in reply.responses if response.response_range]
        return reply.header.revision, {kv.key: kv for found in ranges for kv in found.kvs}

    def write(
        self, unchanged: Mapping[bytes, int], values: Mapping[bytes, bytes | None], deadline: float
    ) -> int | None:
        """Writes if each key in `unchanged` was last modified at that revision (0: absent). Gives the new one."""
        request = {
            "compare": [{"key": key, "target": "MOD", "mod_revision": at} for key, at in unchanged.items()],
            "success": [
                {"request_delete_range": {"key": key}}
                if value is None
                else {"request_put": {"key": key, "value": value}}
                for key, value in values.items()
            ],
        }
        reply = self._post("/v3/kv/txn", request, Transaction, deadline, self.url)
        return reply.header.revision if reply.succeeded else None

    def watch(self, prefix: bytes, first_revision: int) -> Watch:
        url = self.url
        request = {"create_request": {**span(prefix), "start_revision": first_revision}}
        with self._trying(url):
            connection, response = self._open("/v3/watch", request, time.monotonic() + 2 * _ATTEMPT_SECONDS, url)
            if connection.sock is None:
                response.close()
                raise Unanswered("it does not keep a watch open")
        connection.sock.settimeout(None)
        # A watch sends nothing, so only probes reveal a connection that a firewall has forgotten.
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in ((socket.TCP_KEEPIDLE, 5), (socket.TCP_KEEPINTVL, 2), (socket.TCP_KEEPCNT, 3)):
            connection.sock.setsockopt(socket.IPPROTO_TCP, option, value)
        return Watch(url, first_revision - 1, connection, response)

    def _post(self, path: str, request: object, kind: type[T], deadline: float, url: str) -> T:
        with self._trying(url):
            return _decode(self._open(path, request, deadline, url), kind, deadline)

    @contextmanager
    def _trying(self, url: str) -> Iterator[None]:
        try:
            yield
        except (Unanswered, *_FAILURES) as error:
            if self.url == url:
                self.url = self._urls[(self._urls.index(url) + 1) % len(self._urls)]
            raise (error if isinstance(error, Unanswered) else from_exception(error)).at(url) from None

    def _open(self, path: str, request: object, deadline: float, url: str) -> _Exchange:
        """etcd has not acted on a request whose token it refused, so that can be sent again."""
        try:
            return self._send_with_token(path, request, deadline, url)
        except TokenNeeded:
            if self._login.path is None:
                raise
            return self._send_with_token(path, request, deadline, url)

    def _send_with_token(self, path: str, request: object, deadline: float, url: str) -> _Exchange:
        def authenticate(credentials: Credentials) -> str:
            login = {"name": credentials.user, "password": credentials.password}
            exchange = self._send("/v3/auth/authenticate", login, "", self._share_of(deadline), url)
            return _decode(exchange, _Authenticated, deadline).token

        token = self._login.token(authenticate, self._share_of(deadline))
        timeout_seconds = self._share_of(deadline)
        try:
            return self._send(path, request, token, timeout_seconds, url)
        except TokenNeeded:
            self._login.forget(token)
            raise
        except TimeoutError:
            # A simple token names a place in etcd's log. An etcd that was restored to an earlier place does not
            # refuse it, but waits to get there. A caller's own haste is no sign of that.
            if timeout_seconds > _ATTEMPT_SECONDS / 2:
                self._login.forget(token)
            raise

    def _share_of(self, deadline: float) -> float:
        """One silent endpoint must leave time for the next."""
        return max(0.05, min((deadline - time.monotonic()) / min(len(self._urls), 2), _ATTEMPT_SECONDS))

    def _send(self, path: str, request: object, token: str, timeout_seconds: float, url: str) -> _Exchange:
        secure, host, port = self._endpoints[url]
        connection = (
            http.client.HTTPSConnection(host, port, timeout=timeout_seconds, context=self._tls)
            if secure
            else http.client.HTTPConnection(host, port, timeout=timeout_seconds)
        )
        headers = _HEADERS | {"Authorization": token} if token else _HEADERS
        try:
            connection.request("POST", path, msgspec.json.encode(request), headers)
            response = connection.getresponse()
            if response.status != http.client.OK:
                with closing(response):
                    body = response.read(_ERROR_BYTES).decode(errors="replace")
                raise from_answer(response.status, body, self._prefix)
        except BaseException:
            connection.close()
            raise
        return connection, response


def _decode(exchange: _Exchange, kind: type[T], deadline: float) -> T:
    connection, response = exchange
    with closing(connection), closing(response):
        return msgspec.json.decode(_body_of(response, deadline), type=kind, strict=False)


def _body_of(response: http.client.HTTPResponse, deadline: float) -> bytearray:
    """The socket's timeout starts again with every byte, so it would never end an answer that trickles."""
    body, deadline = bytearray(), max(deadline, time.monotonic() + _ATTEMPT_SECONDS)
    while piece := response.read1(_READ_BYTES):
        body += piece
        if time.monotonic() > deadline:
            raise TimeoutError("its answer did not end in time")
    return body


def _parse(url: str) -> tuple[bool, str, int]:
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.path in ("", "/") and not parts.username:
            return parts.scheme == "https", parts.hostname, parts.port or 2379
    raise BadValue(f"{url!r} is not an etcd URL. Write it as https://HOST:PORT or http://HOST:PORT.")


def _tls_context(options: EtcdOptions, secure: list[bool]) -> ssl.SSLContext | None:
    files = [str(file) for file in (options.ca_file, options.cert_file, options.key_file) if file]
    if files and not all(secure):
        raise BadValue("TLS files are given for etcd, but a URL begins with http://. Use https:// in every URL.")
    if options.key_file and not options.cert_file:
        raise BadValue("A key is given for etcd without its certificate. Give both.")
    if not any(secure):
        return None
    try:
        context = ssl.create_default_context(cafile=options.ca_file)
        # The chain and the host name are checked as etcd's own clients check them, on every version of Python.
        # From 3.13 the default also demands extensions, such as key usage, that a plain self-signed CA lacks.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if options.cert_file:
            context.load_cert_chain(options.cert_file, options.key_file, password="")
    except OSError as error:
        raise BadValue(f"Cannot load the TLS files for etcd ({', '.join(files)}): {describe(error)}.") from error
    return context
