"""A client for the JSON gateway of etcd v3, with just what the metadata store needs."""

import http.client
import socket
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec
from msgspec import Struct

from volrep.agent.base.errors import BadValue, describe

T = TypeVar("T")

_ATTEMPT_SECONDS = 2.0
# Without this a member that is cut off from its leader keeps a watch open and silent.
_HEADERS = {"Content-Type": "application/json", "Grpc-Metadata-Hasleader": "true"}
_FAILURES = (OSError, http.client.HTTPException, msgspec.DecodeError, UnicodeError, RecursionError)
_READ_BYTES = 1 << 20


@dataclass(frozen=True)
class EtcdOptions:
    urls: list[str]
    prefix: str = "/volrep"
    ca_file: str | Path | None = None
    cert_file: str | Path | None = None
    key_file: str | Path | None = None


class Unanswered(Exception):
    """The request failed at one endpoint. A write may have taken effect all the same."""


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
        self.url = self._urls[0]
        """The endpoint in use. A failure moves it on to the next."""

    def range(self, keys: Mapping[str, object], deadline: float, url: str | None = None) -> Range:
        return self._post("/v3/kv/range", keys, Range, deadline, url or self.url)

    def fetch(self, keys: list[bytes], deadline: float) -> tuple[int, dict[bytes, KeyValue]]:
        """The revision, and those of `keys` that exist at it."""
        request = {"success": [{"request_range": {"key": key}} for key in keys]}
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
        connection, response = self._open("/v3/watch", request, _ATTEMPT_SECONDS, url)
        if connection.sock is None:
            response.close()
            raise self._failed(url, "it does not keep a watch open")
        connection.sock.settimeout(None)
        # A watch sends nothing, so only probes reveal a connection that a firewall has forgotten.
        connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in ((socket.TCP_KEEPIDLE, 5), (socket.TCP_KEEPINTVL, 2), (socket.TCP_KEEPCNT, 3)):
            connection.sock.setsockopt(socket.IPPROTO_TCP, option, value)
        return Watch(url, first_revision - 1, connection, response)

    def _post(self, path: str, request: object, kind: type[T], deadline: float, url: str) -> T:
        # One silent endpoint must leave time for the next.
        share = (deadline - time.monotonic()) / min(len(self._urls), 2)
        connection, response = self._open(path, request, max(0.05, min(share, _ATTEMPT_SECONDS)), url)
        with closing(connection), closing(response):
            try:
                return msgspec.json.decode(_body_of(response, deadline), type=kind, strict=False)
            except _FAILURES as error:
                raise self._failed(url, describe(error)) from error

    def _open(
        self, path: str, request: object, timeout_seconds: float, url: str
    ) -> tuple[http.client.HTTPConnection, http.client.HTTPResponse]:
        secure, host, port = self._endpoints[url]
        connection = (
            http.client.HTTPSConnection(host, port, timeout=timeout_seconds, context=self._tls)
            if secure
            else http.client.HTTPConnection(host, port, timeout=timeout_seconds)
        )
        try:
            connection.request("POST", path, msgspec.json.encode(request), _HEADERS)
            response = connection.getresponse()
            if response.status == http.client.OK:
                return connection, response
            cause = f"HTTP {response.status} {response.read(200).decode(errors='replace').strip()}"
        except _FAILURES as error:
            cause = describe(error)
        connection.close()
        raise self._failed(url, cause)

    def _failed(self, url: str, cause: str) -> Unanswered:
        if self.url == url:
            self.url = self._urls[(self._urls.index(url) + 1) % len(self._urls)]
        return Unanswered(f"etcd at {url}: {cause}")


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
        if options.cert_file:
            context.load_cert_chain(options.cert_file, options.key_file, password="")
    except OSError as error:
        raise BadValue(f"Cannot load the TLS files for etcd ({', '.join(files)}): {describe(error)}.") from error
    return context
