"""An HTTP proxy in front of the test's S3 server, which counts requests and spoils those that it is told to."""

import contextlib
import http.client
import socket
import ssl
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import unquote

from support.s3_server import PORT

REFUSALS = {
    "throttled": (503, "SlowDown"),
    "too many": (429, "TooManyRequests"),
    "internal": (500, "InternalError"),
    "gateway": (502, None),
    "timed out": (400, "RequestTimeout"),
    "full": (507, "StorageFull"),
    "denied": (403, "AccessDenied"),
}
PASSING = ["throttled", "too many", "internal", "gateway", "timed out", "cut request", "cut answer", "cut body"]
HANGS = ["hang", "hang in body"]


class Request(NamedTuple):
    """`kind` is what a store bills: GET, PUT, LIST or DELETE."""

    kind: str
    path: str
    body_bytes: int


class Proxy(ThreadingHTTPServer):
    """`fault` is asked about each request, and names one of `REFUSALS`, `PASSING` or `HANGS`, or gives None."""

    request_queue_size = 128

    def __init__(self, certificate=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.fault, self.requests, self.closed = lambda request: None, [], threading.Event()
        self.endpoint = f"http{'s' * bool(certificate)}://127.0.0.1:{self.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self.socket = context.wrap_socket(self.socket, server_side=True)
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def spoil(self, *faults, kind=None):
        """The next requests of that kind, one for each fault. Returns the list of those that are still to come."""
        left = list(faults)
        self.fault = lambda request: left.pop(0) if left and kind in (None, request.kind) else None
        return left

    def server_close(self):
        self.closed.set()
        self.shutdown()
        super().server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def handle(self):
        with contextlib.suppress(OSError):  # a client may give up
            super().handle()

    def log_message(self, *_):
        pass

    def _serve(self):
        kind = "LIST" if "list-type" in self.path else "DELETE" if self.command == "POST" else self.command
        request = Request(kind, unquote(self.path), int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(request)
        fault = self.server.fault(request)
        body = self.rfile.read(request.body_bytes // (2 if fault == "cut request" else 1))
        if fault in REFUSALS:
            status, code = REFUSALS[fault]
            # As some servers do, it quotes the request's credentials.
            text = f"<Error><Code>{code}</Code><Message>{self.headers['Authorization']}</Message></Error>"
            return self._answer(status, [], text.encode() if code else b"<html>Bad Gateway</html>")
        if fault in ("cut request", "hang") or len(body) < request.body_bytes:
            return self._drop(fault)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", PORT)) as server:
            server.request(self.command, self.path, body, dict(self.headers))
            answer = server.getresponse()
            content = answer.read()
        if fault == "cut answer" or (fault and not content):
            return self._drop(fault)
        self._answer(answer.status, answer.getheaders(), content, len(content) // 2 if fault else None)
        return fault and self._drop(fault)

    do_GET = do_PUT = do_POST = do_DELETE = _serve

    def _answer(self, status, headers, content, sent_bytes=None):
        self.send_response_only(status)
        for name, text in headers:
            if name.lower() not in ("content-length", "transfer-encoding", "connection"):
                self.send_header(name, text)
        self.send_header("Content-Length", len(content))
        self.end_headers()
        self.wfile.write(content[:sent_bytes])

    def _drop(self, fault):
        if fault in HANGS:
            self.server.closed.wait()
        if fault == "cut request":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close_connection = True
