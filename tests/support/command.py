"""A command that runs while the test goes on."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path


class Command:
    def __init__(self, words, environment, output_path):
        self.words, self._output_path = list(map(str, words)), output_path
        with output_path.open("wb") as output:
            self._process = subprocess.Popen(
                self.words, env=environment, cwd="/", stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )

    @property
    def output(self):
        return self._output_path.read_text(errors="replace")

    @property
    def is_running(self):
        return self._process.poll() is None

    def wait(self, seconds=60):
        """Its exit code."""
        code = self._process.wait(seconds)
        assert "Traceback" not in self.output, f"{self.words} failed unexpectedly\n{self.output}"
        return code

    def is_connected(self):
        """Whether it has started up and reached for its node."""
        with contextlib.suppress(FileNotFoundError):
            return any(os.readlink(fd).startswith("socket:") for fd in Path(f"/proc/{self._process.pid}/fd").iterdir())
        return False

    def interrupt(self):
        """As Ctrl-C does. Returns the exit code."""
        assert self.is_running, f"{self.words} has already exited\n{self.output}"
        self._process.send_signal(signal.SIGINT)
        return self.wait()

    def kill(self):
        self._process.kill()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
