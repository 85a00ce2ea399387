"""The `alert` hook: looks at this node's status, and runs the hook for each change until a run succeeds.

Looking, running the hook and saving have a thread each. A hook that hangs then hides no later warning, and a state
directory that is full or stalled does not keep the hook from saying so.
"""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

import msgspec

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe
from volrep.agent.base.layout import read_json, write_json
from volrep.agent.base.logs import printable
from volrep.agent.base.units import parse_duration
from volrep.agent.node.alarms import Alarms, Alert, Record
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.status import GetStatus, status
from volrep.agent.operations.status_types import Status
from volrep.agent.rpc.call import Call
from volrep.agent.volume import hooks

RECORD = "alerts.json"

_HOOK_TROUBLE = "alert-hook"
_LONGEST_PERIOD_SECONDS = 2.5
_MESSAGE_CHARACTERS, _NAME_CHARACTERS = 2000, 100
_log = logging.getLogger(__name__)


def delay_seconds() -> float:
    typed = os.environ.get("VOLREP_ALERT_DELAY", "").strip() or "10s"
    try:
        seconds = parse_duration(typed)
    except BadValue as error:
        raise BadValue(f"VOLREP_ALERT_DELAY: {error}") from None
    if seconds < 1:
        raise BadValue(f"VOLREP_ALERT_DELAY is {typed}. Make it 1s or more.")
    return seconds


class Alerter:
    def __init__(self, agent: Agent) -> None:
        self._agent, self._hook, self._path = agent, agent.layout.hooks / "alert", agent.layout.root / RECORD
        self._period_seconds = min(_LONGEST_PERIOD_SECONDS, delay_seconds() / 4)
        self._lock, self._may_have_changed = threading.Lock(), threading.Event()
        self._may_save, self._has_failed_to_look = True, False
        self._saved = self._load()
        self._alarms, self._looked_at = Alarms(delay_seconds(), self._saved), time.monotonic()
        self._hook_version: object = None

    def start(self) -> None:
        stopping = self._agent.stopping
        for work, wakes in ((self._look, stopping), (self._deliver, stopping), (self._save, self._may_have_changed)):
            threading.Thread(target=self._repeat, args=(work, wakes), name="alerts", daemon=True).start()

    def _repeat(self, work: Callable[[], None], wakes: threading.Event) -> None:
        while not self._agent.stopping.is_set():
            work()
            wakes.wait(self._period_seconds)

    def _look(self) -> None:
        if self._hook_version is None:
            return
        try:
            found = status(self._agent, Call(), GetStatus())
        except Exception:  # a thread that dies ends the agent, and replication matters more than this
            if not self._has_failed_to_look:
                _log.exception("the warnings for the alert hook cannot be gathered")
            self._has_failed_to_look = True
            return
        if self._agent.stopping.is_set():  # volumes that are closing are no news
            return
        offline = {node.name for node in found.nodes if not node.online}
        unserved = {volume.name for volume in found.volumes if not volume.serving}
        now, moment = time.monotonic(), iso_time(time.time_ns())
        with self._lock:
            self._alarms.observe(
                now - self._looked_at, moment, _alerts_of(found, moment),
                lambda alert: alert.volume in unserved or alert.subject in offline,
            )  # fmt: skip
        self._looked_at, self._has_failed_to_look = now, False
        self._may_have_changed.set()

    def _deliver(self) -> None:
        while self._check_hook() and not self._agent.stopping.is_set():
            with self._lock:
                alert = self._alarms.due(time.monotonic())
            if alert is None or not self._run(alert):
                return

    def _check_hook(self) -> bool:
        """Whether there is one. Without it nothing is looked at, and what is owed waits."""
        version = hooks.version_of(self._hook)
        if version != self._hook_version:
            with self._lock:
                self._alarms.hurry()
        if version is None:
            self._agent.note_trouble(_HOOK_TROUBLE, None)
        self._hook_version = version
        return version is not None

    def _run(self, alert: Alert) -> bool:
        variables = {
            "VOLREP_NODE": self._agent.options.name, "VOLREP_ALERT": alert.event, "VOLREP_ALERT_ID": alert.key,
            "VOLREP_ALERT_KIND": alert.kind, "VOLREP_ALERT_SUBJECT": alert.subject,
            "VOLREP_ALERT_MESSAGE": alert.message, "VOLREP_ALERT_TIME": alert.time,
        }  # fmt: skip
        _log.info("running the alert hook: %s %s", alert.event, alert.key)
        try:
            hooks.run_alert(self._agent.layout, alert.volume, variables)
        except (VolrepError, OSError) as error:
            _log.warning("%s", trouble := f"Alerts are not getting out, and will be tried again. {describe(error)}")
            self._agent.note_trouble(_HOOK_TROUBLE, trouble)
            with self._lock:
                self._alarms.failed(alert, time.monotonic())
            return False
        with self._lock:
            self._alarms.delivered(alert)
            if not self._alarms.is_failing:
                self._agent.note_trouble(_HOOK_TROUBLE, None)
        self._may_have_changed.set()
        return True

    def _load(self) -> Record:
        """Without a record, the warnings that still hold are announced again."""
        try:
            return msgspec.convert(read_json(self._path) or {}, Record)
        except (VolrepError, OSError, msgspec.ValidationError) as error:
            self._may_save = not isinstance(error, Refused)  # a newer format is left as it is
            _log.warning("%s cannot be read, so alerts may be repeated", self._path)
            return Record()

    def _save(self) -> None:
        self._may_have_changed.clear()
        with self._lock:
            record = self._alarms.record
        if record != self._saved and self._may_save:
            try:
                write_json(self._path, msgspec.to_builtins(record))
            except OSError as error:
                _log.debug("the alerts cannot be saved: %s", describe(error))
            else:
                self._saved = record


def _alerts_of(found: Status, moment: str) -> Iterator[Alert]:
    """Other nodes wrote some of this text, so it is cut to one printable line that fits in an environment."""
    for volume, warnings in (("", found.warnings), *((volume.name, volume.warnings) for volume in found.volumes)):
        for warning in warnings:
            if warning.kind != _HOOK_TROUBLE:
                name, subject = (_one_line(text, _NAME_CHARACTERS) for text in (volume, warning.subject or ""))
                yield Alert(
                    "begin", name, warning.kind, subject, _one_line(warning.message, _MESSAGE_CHARACTERS), moment
                )


def _one_line(text: str, most_characters: int) -> str:
    encoding = sys.getfilesystemencoding()
    return printable(text[:most_characters]).encode(encoding, "replace").decode(encoding)
