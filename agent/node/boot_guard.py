"""Keeps the next boot safe: updates the udev rules as images come and go, and warns of fstab entries that name one.

Only the service's node does so. Any other may be a trial whose state is deleted, and its rules would stay for good.
"""

import contextlib
import logging
import threading
import time
from pathlib import Path

from volrep.agent.base.errors import describe
from volrep.agent.operations import udev_rules
from volrep.agent.operations.agent import Agent
from volrep.agent.operations.doctor.boot_entries import check_entries
from volrep.agent.operations.doctor.boot_tables import change_times
from volrep.agent.operations.doctor.images import images_of

_TICK_SECONDS = 5
# A device without a serial is known by a UUID in its content, which a new filesystem changes without notice.
_RECHECK_SECONDS = 60
_log = logging.getLogger(__name__)


class BootGuard:
    def __init__(self, agent: Agent) -> None:
        self._agent, self._lock = agent, threading.Lock()
        self._is_service = "/volrep.service\n" in Path("/proc/self/cgroup").read_text()

    def start(self) -> None:
        if self._is_service:
            threading.Thread(target=self._run, name="boot guard", daemon=True).start()

    def update_rules(self) -> None:
        if not self._is_service or not (udev_rules.RULES_FOLDER / udev_rules.COMMON_RULES).exists():
            return
        with self._lock:
            try:
                udev_rules.apply_now(udev_rules.update(self._agent.layout, udev_rules.RULES_FOLDER))
            except OSError as error:
                cause = f"The udev rules that hide the images at boot cannot be written ({describe(error)})."
                self._report("udev", f"{cause} Make {udev_rules.RULES_FOLDER} writable.")
            else:
                self._report("udev", None)

    def _run(self) -> None:
        seen, recheck_at = None, 0.0
        while not self._agent.stopping.wait(_TICK_SECONDS):
            now = [(volume.id, list(volume.images)) for volume in self._agent.volumes], change_times()
            if now == seen and time.monotonic() < recheck_at:
                continue
            self.update_rules()
            if now != seen or "boot" in self._agent.troubles:
                self._check_entries()
            seen, recheck_at = now, time.monotonic() + _RECHECK_SECONDS

    def _check_entries(self) -> None:
        with self._lock, contextlib.suppress(OSError):  # an image that has gone is its volume's to report
            first = next(check_entries(images_of(udev_rules.readable_homes(self._agent.layout))), None)
            self._report("boot", f"{first.detail} Before the next boot, see `volrep doctor`." if first else None)

    def _report(self, key: str, trouble: str | None) -> None:
        if trouble and trouble != self._agent.troubles.get(key):
            _log.warning("%s", trouble)
        self._agent.note_trouble(key, trouble)
