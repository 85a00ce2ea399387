"""What went wrong in a stop. The agent and the keeper add to it, and it decides the exit codes of the node and `stop`.

It lies in memory-backed storage, since the state directory may be full or stalled.
"""

import contextlib
import json
import logging
from typing import Literal

from volrep.agent.base.errors import Refused
from volrep.agent.base.layout import Layout, make_private

UNCLEAN_EXIT_CODE = 5

Kind = Literal["forced", "in use", "lost", "stalled"]
"""`forced` is the operator's leave to stop what is `in use`. After `stalled`, the node may be unable to exit."""

_log = logging.getLogger("volrep.stop")


class StopReport:
    def __init__(self, layout: Layout) -> None:
        self._folder = layout.spare_sockets
        self._path = self._folder / "stop-report"
        self._own: list[tuple[Kind, str, str]] = []

    def add(self, kind: Kind, subject: str = "", text: str = "") -> None:
        """Logs the text, unless the same has been said of that subject."""
        if subject in self.subjects(kind):
            return
        if text:
            _log.log(logging.WARNING if kind == "in use" else logging.ERROR, "%s", text)
        self._own.append((kind, subject, text))
        with contextlib.suppress(OSError, Refused):
            make_private(self._folder)
            with self._path.open("a") as file:
                file.write(json.dumps(self._own[-1]) + "\n")

    def subjects(self, *kinds: Kind) -> dict[str, str]:
        """Each with its text."""
        return {subject: text for kind, subject, text in self._entries() if kind in kinds}

    def exit_code(self) -> int:
        is_unclean = self.subjects("lost", "stalled") or (self.subjects("in use") and not self.subjects("forced"))
        return UNCLEAN_EXIT_CODE if is_unclean else 0

    def clear(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()
            self._folder.rmdir()

    def _entries(self) -> list[tuple[Kind, str, str]]:
        entries = list(self._own)
        with contextlib.suppress(OSError, ValueError, Refused):
            if self._path.exists():
                make_private(self._folder)  # in /tmp, another user may have made it
                for line in self._path.read_text().splitlines():
                    kind, subject, text = json.loads(line)
                    entries.append((kind, subject, text))
        return entries
