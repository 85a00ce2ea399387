"""Real nodes for tests and benchmarks, driven through the command line as an operator would."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from volrep.agent.base.errors import NoAgent
from volrep.agent.base.layout import Layout
from volrep.agent.keeper.leftovers import clear_shared
from volrep.agent.rpc.client import Session

from support import machine
from support.command import Command
from support.machine import eventually, run

VOLREP = str(Path(sys.executable).with_name("volrep"))


class Node:
    """Its state and images lie in `home`. With `disk_bytes`, that is a filesystem of its own, which can lose power.

    `prefix` is a command that its processes run under, such as `nsenter --net=FILE`. `program` is its `volrep`.
    """

    def __init__(self, lab, name, *, disk_bytes=None, host="127.0.0.1", prefix=(), program=VOLREP):
        self.lab, self.name, self.prefix, self.program = lab, name, list(prefix), program
        self.port = machine.unused_port()
        self.address = f"[{host}]:{self.port}" if ":" in host else f"{host}:{self.port}"
        self.home, self.log_path, self.platter = lab.root / name, lab.root / f"{name}.log", lab.root / f"{name}.disk"
        self.directory = self.home / "state"
        self.environment = {key: value for key, value in os.environ.items() if not key.startswith("VOLREP_")}
        self.environment["VOLREP_DIR"] = str(self.directory)
        self.process = None
        self.home.mkdir()
        self.log_path.touch()
        if disk_bytes:
            machine.mount_new_filesystem(self.platter, disk_bytes, self.home)
        lab.nodes.append(self)

    @property
    def options(self):
        return ["--name", self.name, "--listen", self.address]

    @property
    def log(self):
        return self.log_path.read_text(errors="replace")

    def launch(self, *arguments):
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [*self.prefix, self.program, "start", *map(str, arguments)],
                env=self.environment, cwd=self.home, stdin=subprocess.DEVNULL, stdout=log, stderr=log,
                start_new_session=True,
            )  # fmt: skip

    def start(self, *arguments):
        self.launch(*arguments)
        self.await_agent()

    def await_agent(self, other_than=None):
        def answers():
            assert self.process.poll() is None, f"{self.name} has exited\n{self.log}"
            with contextlib.suppress(NoAgent):
                return self.status()["agent_pid"] != other_than

        eventually(answers, 60)

    def volrep(self, *arguments, code=0, seconds=120):
        """`code` None accepts any."""
        options = {"env": self.environment, "cwd": self.home, "stdin": subprocess.DEVNULL}
        done = run(*self.prefix, self.program, *arguments, seconds=seconds, check=False, **options)
        said = f"{self.name}: volrep {arguments} exited with {done.returncode}\n{done.stdout}{done.stderr}"
        assert code in (None, done.returncode), said
        assert "Traceback" not in done.stderr and (done.returncode == 0 or done.stderr), said
        return done

    def spawn(self, *arguments):
        """Runs a command in the background."""
        command = Command([*self.prefix, self.program, *arguments], self.environment, self.lab.new_path())
        self.lab.callback(command.kill)
        return command

    def await_log(self, text):
        """Returns within about a millisecond of the line, so that a fault can follow on it."""
        deadline = time.monotonic() + 30
        while text not in self.log:
            assert time.monotonic() < deadline, f"{self.name} has not logged {text!r}"
            time.sleep(0.001)

    def json(self, *arguments, code=0):
        return json.loads(self.volrep(*arguments, "--json", code=code).stdout)

    def call(self, operation, **arguments):
        """Straight to the control socket, for what is polled or timed."""
        with Session(Layout(self.directory)) as session:
            session.connection.settimeout(120)
            return session.call(operation, **arguments)

    def status(self):
        return self.call("status")

    def volume(self, name="v"):
        return next((volume for volume in self.status()["volumes"] if volume["name"] == name), None)

    def backup(self, node=None, name="v"):
        """What this node's status says of one of a volume's backups."""
        return next(found for found in self.volume(name)["backups"] if node is None or found["node"] == node.name)

    def frontend(self, kind, name="v", disk=0):
        return eventually(lambda: (volume := self.volume(name)) and volume["disks"][disk][kind])

    def folder(self, name="v"):
        """Where the volume's stores lie."""
        records = self.directory.glob("volumes/*/volume.json")
        return next(path.parent for path in records if json.loads(path.read_text())["descriptor"]["name"] == name)

    def add(self, size_bytes, *arguments, name="v", wait=True):
        image = machine.sparse(self.home / f"{name}.img", size_bytes)
        self.volrep("add", name, "--image", image, *arguments)
        if wait:
            self.wait(name)
        return image

    def wait(self, name="v"):
        self.volrep("wait", name, "--timeout", "100s")

    def export(self, *arguments, name="v"):
        copy = self.lab.new_path()
        self.volrep("export", name, copy, *arguments)
        return copy

    def hook(self, name, script):
        (self.directory / "hooks").mkdir(exist_ok=True)
        (self.directory / "hooks" / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.directory / "hooks" / name).chmod(0o700)

    def stop(self):
        self.volrep("stop")
        assert self.process.wait(30) == 0

    def signal(self, number):
        os.killpg(self.process.pid, number)

    def kill(self):
        if self.process and self.process.poll() is None:
            self.signal(signal.SIGKILL)
            self.process.wait(60)

    def kill_agent(self):
        os.kill(pid := self.status()["agent_pid"], signal.SIGKILL)
        self.await_agent(other_than=pid)

    def cut_power(self):
        """What was not synced is lost, as is everything in memory."""
        self.signal(signal.SIGSTOP)
        machine.fail_filesystem(self.home)
        self.kill()
        self.forget_memory()

    def restore_power(self):
        machine.clear_under(self.home)
        eventually(lambda: run("umount", self.home, check=False).returncode == 0)
        eventually(lambda: not run("losetup", "--associated", self.platter).stdout)
        run("mount", "-o", "loop", self.platter, self.home)

    def forget_memory(self):
        layout = Layout(self.directory)
        clear_shared(layout)
        shutil.rmtree(layout.spare_sockets, ignore_errors=True)
        for note in Path("/dev/shm").glob(f"{layout.label}-*"):
            note.unlink()


class Lab(contextlib.ExitStack):
    """A folder for nodes. Leaving it ends them, and removes all that they left, also after a failure."""

    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp(prefix="volrep-")).resolve()
        self.nodes, self._paths = [], 0
        self.callback(self._clear)

    def node(self, name, *arguments, **traits):
        """Starts a node, which joins the first that is running."""
        running = [node for node in self.nodes if node.process and node.process.poll() is None]
        join = ["--join", running[0].volrep("invite").stdout] if running else []
        node = Node(self, name, **traits)
        node.start(*node.options, *join, *arguments)
        return node

    def new_path(self):
        self._paths += 1
        return self.root / f"file-{self._paths}"

    @contextlib.contextmanager
    def mounted(self, device, *options):
        (folder := self.new_path()).mkdir()
        run("mount", *options, device, folder)
        yield folder
        run("umount", folder)

    def _clear(self):
        machine.abort_fuse_under(self.root)
        for node in self.nodes:
            node.kill()
            node.forget_memory()
        machine.clear_under(self.root)
        shutil.rmtree(self.root, ignore_errors=True)


def assert_same(primary, *backups, name="v", disk=0):
    primary.wait(name)
    for backup in backups:
        copy = backup.export("--disk", disk, name=name)
        run("cmp", primary.frontend("file", name, disk), copy)
        copy.unlink()
