"""The demo's nodes: real ones, on loopback, in a temporary directory that leaves no trace."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from volrep.agent.base.errors import NoAgent, VolrepError
from volrep.agent.base.layout import Layout
from volrep.agent.keeper.covered_images import uncover_images
from volrep.agent.keeper.leftovers import clear_node
from volrep.agent.rpc.client import Session
from volrep.kernel_shim.process import die_with_parent

_VOLREP = (sys.executable, "-P", "-m", "volrep.cli")
_PATIENCE_SECONDS = 60
_INTERRUPTIONS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


class DemoFailed(VolrepError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"The demo failed: {cause.rstrip('.')}. Run `volrep doctor` to look for a cause.")


class DemoNode:
    def __init__(self, folder: Path, name: str) -> None:
        self.name, self.folder, self._layout = name, folder, Layout(folder / name)
        self._log = folder / f"{name}.log"
        self._process: subprocess.Popen[bytes] | None = None
        self._environment = {
            key: value for key, value in os.environ.items() if not key.startswith(("VOLREP_", "NOTIFY_SOCKET"))
        } | {"VOLREP_DIR": str(self._layout.root)}

    def start(self, *arguments: str) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            identity = ["--name", self.name, "--listen", f"127.0.0.1:{probe.getsockname()[1]}"]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [*_VOLREP, "start", *arguments, *identity], env=self._environment, cwd=self.folder,
                stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True, preexec_fn=die_with_parent,
            )  # fmt: skip
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(NoAgent), Session(self._layout):
                return
            time.sleep(0.03)
        raise DemoFailed(f"node {self.name} did not start: {_last_words(self._log.read_text(errors='replace'))}")

    def run(self, *arguments: str) -> str:
        try:
            done = subprocess.run(
                [*_VOLREP, *arguments], env=self._environment, cwd=self.folder, stdin=subprocess.DEVNULL,
                capture_output=True, text=True, errors="replace", timeout=_PATIENCE_SECONDS, start_new_session=True,
            )  # fmt: skip
        except subprocess.TimeoutExpired:
            raise DemoFailed(f"`volrep {arguments[0]}` took over {_PATIENCE_SECONDS} s") from None
        if done.returncode:
            raise DemoFailed(f"`volrep {arguments[0]}` said: {_last_words(done.stderr)}")
        return done.stdout

    def volume(self) -> dict[str, Any]:
        with Session(self._layout) as session:
            session.connection.settimeout(_PATIENCE_SECONDS)
            found: dict[str, Any] = session.call("status")["volumes"][0]
        return found

    def kill(self) -> None:
        if process := self._process:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            self._process = None

    def erase(self) -> None:
        """Also what a killed node leaves outside its directory."""
        self.kill()
        clear_node(self._layout)
        uncover_images(self._layout)
        shutil.rmtree(self._layout.spare_sockets, ignore_errors=True)
        for note in Path("/dev/shm").glob(f"{self._layout.label}-*"):
            note.unlink()


@contextlib.contextmanager
def two_nodes() -> Iterator[tuple[DemoNode, DemoNode]]:
    folder = Path(tempfile.mkdtemp(prefix="volrep-demo-")).resolve()
    nodes = DemoNode(folder, "a"), DemoNode(folder, "b")
    try:
        yield nodes
    finally:
        with contextlib.ExitStack() as cleanup:
            for number in _INTERRUPTIONS:  # a second Ctrl-C must not leave mounts behind
                cleanup.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
            cleanup.callback(shutil.rmtree, folder)
            for node in nodes:
                cleanup.callback(node.erase)


def _last_words(text: str) -> str:
    return "".join(text.strip().splitlines()[-1:]).removeprefix("volrep: ") or "nothing"
