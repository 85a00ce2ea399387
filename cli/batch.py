"""One command on many volumes: running it in turn or side by side, Ctrl-C, a line for each, and the exit code."""

import contextlib
import queue
import signal
import socket
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import click

from volrep.agent.base.errors import Refused, VolrepError, describe, from_exit_code
from volrep.agent.rpc.client import CANCEL_SECONDS, UNCONFIRMED, Progress, Session
from volrep.cli import terminal
from volrep.cli.common import connect, interruption, print_json
from volrep.cli.progress import ProgressBar

Json = dict[str, Any]
Outcome = Literal["done", "ready", "skipped", "refused", "failed", "interrupted"]

_COLOURS: dict[Outcome, str | None] = {
    "done": "green",
    "ready": "green",
    "skipped": None,
    "refused": "yellow",
    "failed": "red",
    "interrupted": "yellow",
}
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_TICK_SECONDS = 0.1


@dataclass
class Line:
    """What became of one volume. `step` is what to do next about it, and `code` the exit code that it asks for."""

    volume: str
    outcome: Outcome
    detail: str
    step: str | None = None
    result: Json | None = None
    code: int = 0

    def as_json(self) -> Json:
        return {
            "volume": self.volume,
            "outcome": self.outcome,
            "detail": self.detail,
            "next": self.step,
            "result": self.result,
        }


Ask = Callable[[Session, str, Progress], Line]


class Batch:
    """Prints each line as it comes. `again` is the command that tries the unfinished volumes once more."""

    def __init__(self, names: Sequence[str], again: str, *, as_json: bool) -> None:
        self.lines: list[Line] = []
        self._again, self._as_json, self._width = again, as_json, max(map(len, names), default=0)
        self._bar = ProgressBar()

    def add(self, line: Line) -> None:
        """A long error that many volumes share, such as a lost quorum, is printed once."""
        same = next((other for other in self.lines if other.code and other.detail == line.detail), None)
        self.lines.append(line)
        if not self._as_json:
            self._bar.clear()
            detail = f"The same as {same.volume}." if same and len(line.detail) > 60 else terminal.plain(line.detail)
            outcome = terminal.style(f"{line.outcome:7}", fg=_COLOURS[line.outcome])
            with contextlib.suppress(OSError):  # a closed pipe must not end the work on the other volumes
                terminal.show(f"{terminal.plain(line.volume):{self._width}}  {outcome}  {detail}")

    def run_in_turn(self, names: Sequence[str], work: Callable[[str], Line]) -> None:
        """For work that runs the operator's own commands, which need the terminal and its signals."""
        for name in names:
            try:
                line = self._not_started(name) if interruption.is_set else self._attempt(name, work)
            except KeyboardInterrupt:
                interruption.set()
                line = self._stopped(name, "The command was interrupted.")
            self.add(line)

    def run_together(self, names: Sequence[str], most: int, ask: Ask) -> None:
        """`ask` makes one call, on a connection that the volume has to itself."""
        waiting, running, finished = deque(names), dict[str, _Job](), queue.SimpleQueue[Line]()
        with self._bar, _counting_signals() as signals:
            while running or (waiting and not signals):
                while waiting and len(running) < most and not signals:
                    job = _Job(waiting.popleft(), ask)
                    running[job.name] = job
                    threading.Thread(target=self._work, args=(job, finished), daemon=True).start()
                with contextlib.suppress(queue.Empty):
                    self.add(line := finished.get(timeout=_TICK_SECONDS))
                    del running[line.volume]
                if signals:
                    for job in running.values():
                        job.cancel()
                    if finished.empty() and (len(signals) > 1 or time.monotonic() > signals[0] + CANCEL_SECONDS):
                        break
                elif slowest := next(iter(running.values()), None):
                    self._bar(slowest.progress)
            for name in running:
                self.add(self._stopped(name, UNCONFIRMED))
            for name in waiting:
                self.add(self._not_started(name))

    def finish(self, otherwise: VolrepError | None = None) -> None:
        """Raises for a volume that went wrong. `otherwise` is raised if none did and none was done either."""
        lines = sorted(self.lines, key=lambda line: line.volume)
        counts = Counter(line.outcome for line in lines)
        summary = ", ".join(f"{counts[outcome]} {outcome}" for outcome in _COLOURS if outcome in counts)
        if self._as_json:
            print_json({"volumes": [line.as_json() for line in lines]})
        elif lines:
            steps = dict.fromkeys(terminal.plain(line.step) for line in lines if line.step)
            click.echo("\n".join(["", f"{summary}.", *(f"Next: {step}" for step in steps)]))
        if unfinished := [line for line in lines if line.code]:
            codes, names = {line.code for line in unfinished}, ", ".join(line.volume for line in unfinished)
            raise from_exit_code(codes.pop() if len(codes) == 1 else 1, f"These volumes need attention: {names}.")
        if otherwise and not counts["done"]:
            raise otherwise

    def _work(self, job: "_Job", finished: "queue.SimpleQueue[Line]") -> None:
        line = Line(job.name, "failed", "The command failed unexpectedly. See `volrep status`.", code=1)
        try:
            line = self._attempt(job.name, job.run)
        finally:
            finished.put(line)

    def _attempt(self, name: str, work: Callable[[str], Line]) -> Line:
        try:
            return work(name)
        except (VolrepError, OSError) as error:
            code = error.exit_code if isinstance(error, VolrepError) else 1
            if interruption.is_set and code == 1:
                return self._stopped(name, describe(error))
            step = f"Deal with the errors above, then repeat `{self._again}`."
            return Line(name, "refused" if isinstance(error, Refused) else "failed", describe(error), step, code=code)

    def _stopped(self, name: str, detail: str) -> Line:
        return Line(name, "interrupted", detail, f"`{self._again}` goes on with what was interrupted.", code=1)

    def _not_started(self, name: str) -> Line:
        return self._stopped(name, "It was not begun.")


class _Job:
    def __init__(self, name: str, ask: Ask) -> None:
        self.name, self._ask = name, ask
        self._context = click.get_current_context()  # each thread has its own, and this one knows --dir
        self._session: Session | None = None
        self._note({"activity": "working", "done_bytes": 0, "total_bytes": 0})

    def run(self, name: str) -> Line:
        with connect(context=self._context) as session:
            if interruption.is_set:
                raise VolrepError("It was not begun.")
            self._session = session
            return self._ask(session, name, self._note)

    def cancel(self) -> None:
        """The agent's reply then says whether that came in time."""
        if self._session:
            with contextlib.suppress(OSError):
                self._session.connection.shutdown(socket.SHUT_WR)

    def _note(self, progress: Json) -> None:
        self.progress = progress | {"activity": f"{self.name}: {progress['activity']}"}


@contextlib.contextmanager
def _counting_signals() -> Iterator[list[float]]:
    """Gives the times at which the operator interrupted, in place of an exception that could come anywhere."""
    times: list[float] = []

    def note(*_: object) -> None:
        interruption.set()
        times.append(time.monotonic())

    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, note) for number in heeded}
    try:
        yield times
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
