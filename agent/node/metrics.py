"""The status structure as Prometheus metrics, over HTTP. Labels are names of volumes and nodes, which are plain."""

import contextlib
import datetime
import importlib.metadata
import logging
import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any

from prometheus_client import CollectorRegistry, Metric, generate_latest

from volrep.agent.base.units import parse_duration, parse_size

Json = dict[str, Any]
Sample = tuple[str, dict[str, str], float]

MAX_CONNECTIONS = 16

_REQUEST_SECONDS, _FRESH_SECONDS = 10, 1
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_ROLES = ("primary", "backup", "none")
_STATES = ("seeding", "streaming", "catching-up", "held", "offline", "failed")
_ARCHIVE_STATES = ("starting", "seeding", "streaming", "standby", "failed")
_HELP = {
    "info": "The name and the version of this node.",
    "quorum": "Whether this node reaches a quorum.",
    "attention": "How many things `volrep status --check` would report.",
    "state_free_bytes": "Free space in the state directory.",
    "node_online": "Whether this node reaches a member.",
    "volume_role": "The role of this node.",
    "volume_serving": "Whether the primary answers and serves the volume.",
    "volume_generation": "Rises with each change of primary.",
    "volume_size_bytes": "The size of all disks.",
    "volume_rpo_seconds": "The rpo setting.",
    "volume_log_limit_bytes": "The log-size setting.",
    "volume_diverged_bytes": "What this node set aside when it was superseded as primary.",
    "volume_written_bytes_total": "What applications have written.",
    "volume_healed_bytes_total": "What the primary could not read for an application, and rewrote from a backup.",
    "volume_unreadable_bytes": "What the primary cannot read, and no backup has supplied.",
    "volume_log_bytes": "What the primary's log holds.",
    "volume_promotable_backups": "How many backups could take over.",
    "backup_state": "The state of a backup.",
    "backup_promotable": "Whether a backup holds a whole image.",
    "backup_damaged_bytes": "What is known to fail its checksums on a backup.",
    "backup_lag_seconds": "The age of the oldest write that a backup lacks.",
    "backup_lag_bytes": "What a backup lacks.",
    "backup_sent_bytes_total": "What was sent to a backup.",
    "backup_saved_bytes_total": "What did not have to be sent.",
    "archive_state": "The state of an archive, by the node that has it set up.",
    "archive_failing": "Whether an archive has an error.",
    "archive_lag_seconds": "The age of the oldest write that an archive lacks.",
    "archive_last_point_timestamp_seconds": "The time of an archive's last point.",
    "archive_sent_bytes_total": "What was uploaded to an archive.",
    "keep_history_seconds": "This node's --keep-history.",
    "kept_history_bytes": "What this node keeps of a volume's history under that rule.",
    "kept_history_full": "Whether this node has stopped taking writes for lack of room for that.",
    "check_passed": "Whether the last drill, verify or scrub passed.",
    "check_timestamp_seconds": "When the last drill, verify or scrub ran.",
    "scrub_interval_seconds": "The scrub setting.",
    "scrub_due_timestamp_seconds": "When the scrub that is running began, or when the next will.",
    "scrub_done_bytes": "How far the scrub that is running has come.",
    "scrub_repaired_bytes": "What the last scrub and the one that is running have repaired.",
    "scrub_damaged_bytes": "What the last scrub and the one that is running could not repair.",
}
_log = logging.getLogger(__name__)


class StatusCollector:
    def __init__(self, status: Callable[[], Json], directory: Path) -> None:
        self._status, self._directory, self._version = status, directory, importlib.metadata.version("volrep")

    def collect(self) -> Iterator[Metric]:
        status, families = self._status(), dict[str, Metric]()
        own: list[Sample] = [
            ("info", {"node": status["node"], "version": self._version}, 1),
            ("state_free_bytes", {}, shutil.disk_usage(self._directory).free),
        ]
        for name, labels, value in (*own, *_samples(status)):
            kind = "counter" if name.endswith("_total") else "gauge"
            family = families.setdefault(name, Metric(f"volrep_{name.removesuffix('_total')}", _HELP[name], kind))
            family.add_sample(f"volrep_{name}", labels, float(value))
        yield from families.values()


def _samples(status: Json) -> Iterator[Sample]:
    yield "quorum", {}, status["quorum"]
    yield "attention", {}, sum(len(part["attention"]) for part in (status, *status["volumes"]))
    for node in status["nodes"]:
        yield "node_online", {"node": node["name"]}, node["online"]
    yield "keep_history_seconds", {}, status["keep_history_seconds"] or 0
    for name, state in dict.fromkeys((kept["volume"], kept["state"]) for kept in status["kept"]):
        alike = [kept for kept in status["kept"] if (kept["volume"], kept["state"]) == (name, state)]
        yield "kept_history_bytes", {"volume": name, "state": state}, sum(kept["history_bytes"] for kept in alike)
        if state == "following":
            yield "kept_history_full", {"volume": name}, any(kept["full"] for kept in alike)
    for volume in status["volumes"]:
        yield from _volume_samples(volume)
        for backup in volume["backups"]:
            # Without the primary's report, a backup knows only about itself.
            if volume["serving"] or backup["node"] == status["node"]:
                yield from _backup_samples(backup, volume)
        for archive in volume["archives"]:
            yield from _archive_samples(archive, volume)


def _volume_samples(volume: Json) -> Iterator[Sample]:
    labels = {"volume": volume["name"]}
    for role in _ROLES:
        yield "volume_role", labels | {"role": role}, volume["role"] == role
    yield "volume_serving", labels, volume["serving"]
    yield "volume_generation", labels, volume["generation"]
    yield "volume_size_bytes", labels, sum(disk["size_bytes"] for disk in volume["disks"])
    yield "volume_rpo_seconds", labels, parse_duration(volume["settings"]["rpo"])
    yield "volume_log_limit_bytes", labels, parse_size(volume["settings"]["log-size"])
    yield "volume_diverged_bytes", labels, volume["diverged_bytes"]
    if volume["serving"]:
        yield "volume_written_bytes_total", labels, volume["written_bytes"]
        yield "volume_healed_bytes_total", labels, volume["healed_bytes"]
        yield "volume_unreadable_bytes", labels, volume["unreadable_bytes"]
        yield "volume_log_bytes", labels, volume["log_bytes"]
        yield "volume_promotable_backups", labels, sum(backup["promotable"] for backup in volume["backups"])
    for check in ("drill", "verify", "scrub"):
        if outcome := volume[f"last_{check}"]:
            ran_at = datetime.datetime.fromisoformat(outcome["time"])
            yield "check_passed", labels | {"check": check}, outcome["passed"]
            yield "check_timestamp_seconds", labels | {"check": check}, ran_at.timestamp()
    if scrub := volume["scrub"]:
        yield "scrub_interval_seconds", labels, parse_duration(volume["settings"]["scrub"])
        yield "scrub_due_timestamp_seconds", labels, datetime.datetime.fromisoformat(scrub["due_time"]).timestamp()
        yield "scrub_done_bytes", labels, scrub["done_bytes"]
        for key in ("repaired_bytes", "damaged_bytes"):
            yield f"scrub_{key}", labels, scrub[key] + (volume["last_scrub"] or {}).get(key, 0)


def _backup_samples(backup: Json, volume: Json) -> Iterator[Sample]:
    labels = {"volume": volume["name"], "backup": backup["node"]}
    for state in _STATES:
        yield "backup_state", labels | {"state": state}, backup["state"] == state
    yield "backup_promotable", labels, backup["promotable"]
    yield "backup_damaged_bytes", labels, backup["damaged_bytes"]
    yield "backup_lag_seconds", labels, backup["lag_seconds"]
    if volume["serving"]:
        yield "backup_lag_bytes", labels, backup["lag_bytes"]
        yield "backup_sent_bytes_total", labels, backup["sent_bytes"]
        for way in ("coalescing", "compression"):
            yield "backup_saved_bytes_total", labels | {"by": way}, backup[f"saved_by_{way}_bytes"]


def _archive_samples(archive: Json, volume: Json) -> Iterator[Sample]:
    """Anyone may read the metrics, so they do not name the bucket."""
    labels = {"volume": volume["name"], "archive": archive["node"]}
    for state in _ARCHIVE_STATES:
        yield "archive_state", labels | {"state": state}, archive["state"] == state
    yield "archive_failing", labels, archive["error"] is not None
    yield "archive_sent_bytes_total", labels, archive["sent_bytes"]
    if archive["state"] != "standby":
        yield "archive_lag_seconds", labels, archive["lag_seconds"]
    if archive["last_point"]:
        made_at = datetime.datetime.fromisoformat(archive["last_point"])
        yield "archive_last_point_timestamp_seconds", labels, made_at.timestamp()


class MetricsServer:
    """Anyone may connect, so connections are few and brief, and scrapes within a second share one answer."""

    def __init__(self, listener: socket.socket, collector: StatusCollector) -> None:
        self._listener, self._registry = listener, CollectorRegistry()
        self._registry.register(collector)
        self._places, self._lock = threading.Semaphore(MAX_CONNECTIONS), threading.Lock()
        self._page, self._stale_at = b"", 0.0
        threading.Thread(target=self._accept, name="metrics", daemon=True).start()

    def page(self) -> bytes:
        with self._lock:
            if time.monotonic() >= self._stale_at:
                self._page, self._stale_at = generate_latest(self._registry), time.monotonic() + _FRESH_SECONDS
            return self._page

    def _accept(self) -> None:
        while True:
            try:
                connection, address = self._listener.accept()
            except OSError:
                time.sleep(0.1)
                continue
            if self._places.acquire(blocking=False):
                threading.Thread(target=self._serve, args=(connection, address), name="scrape", daemon=True).start()
            else:
                connection.close()

    def _serve(self, connection: socket.socket, address: Any) -> None:
        try:
            with connection, contextlib.suppress(OSError):
                _Scrape(connection, address, self)  # type: ignore[arg-type]
        except Exception:  # an exception that ends a thread ends the agent
            _log.exception("a scrape of the metrics failed")
        finally:
            self._places.release()


class _Scrape(BaseHTTPRequestHandler):
    server: Any
    timeout = _REQUEST_SECONDS

    def do_GET(self) -> None:
        if self.path.partition("?")[0] not in ("/", "/metrics"):
            self.send_error(HTTPStatus.NOT_FOUND, explain="The metrics are at /metrics")
            return
        page = self.server.page()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", _CONTENT_TYPE)
        self.send_header("Content-Length", str(len(page)))
        self.end_headers()
        self.wfile.write(page)

    def log_message(self, *_: Any, **__: Any) -> None:
        """The log is for changes of state."""
