"""Logging to standard error, one line for each change of state."""

import io
import logging
import os

_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}


def printable(text: str) -> str:
    """Text from a volume or a peer must not drive the terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)


def _goes_to_journal() -> bool:
    """Checks stderr itself, because JOURNAL_STREAM is also inherited by programs whose output goes elsewhere."""
    status = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = super().format(record)
        if not record.exc_info:
            text = printable(text)
        if _goes_to_journal():  # the journal adds the time, and reads the priority from a prefix
            return f"<{_SYSLOG_PRIORITIES.get(record.levelno, 3)}>{text}"
        level = "" if record.levelno <= logging.INFO else f"{record.levelname.lower()}: "
        return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')}.{int(record.msecs):03} {level}{text}"


def start_logging() -> None:
    # A line that a full disk left in the buffer of `sys.stderr` would turn a clean exit into a failure.
    unbuffered = io.TextIOWrapper(io.FileIO(2, "w", closefd=False), errors="backslashreplace", write_through=True)
    handler = logging.StreamHandler(unbuffered)
    handler.setFormatter(_Formatter())
    logging.raiseExceptions = False  # a full disk under the log must not stop anything
    logging.getLogger().addHandler(handler)
    logging.getLogger("volrep").setLevel(logging.DEBUG if os.environ.get("VOLREP_DEBUG") else logging.INFO)
