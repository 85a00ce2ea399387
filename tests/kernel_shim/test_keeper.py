"""The real keeper, with this test in the place of its agent. No call and no single volume may cost the others."""

import contextlib
import errno
import json
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from volrep.agent.base.layout import Layout
from volrep.agent.keeper import wire, write_out
from volrep.agent.keeper.served import Served
from volrep.agent.keeper.stop_report import StopReport
from volrep.kernel_shim import covers, loop
from volrep.kernel_shim.disk_waits import awaited_files
from volrep.kernel_shim.holders import holders, process_name
from volrep.kernel_shim.mounts import FILESYSTEM, mounts, unmount

from .nbd_client import Client
from support.machine import MIB, abort_fuse_under, clear_under, eventually, get, mount_new_filesystem, run, sparse

# The agent hands its connection to the test, and exits with the code that the test then sends it.
AGENT = """#!{python}
import socket, sys
test = socket.socket(socket.AF_UNIX)
test.connect(sys.argv[1] + "/test.sock")
socket.send_fds(test, [b"."], [int(sys.argv[2])])
socket.close(int(sys.argv[2]))
sys.exit(int(test.recv(1) or 0))
"""
KEEPER = """
import os, sys
from volrep.agent.keeper import closing, main, pausing, reloading
main._AGENT, reloading.KEEPER = (sys.argv[1] + "/agent",), ("true",)
closing._CLOSE_SECONDS = pausing.PAUSE_SECONDS = 2
main.start_logging()
sys.executable = "/nonexistent"
sys.exit(main.Keeper(sys.argv[1], {"lock": os.open(sys.argv[1], os.O_RDONLY)}).run())
"""


class Harness(contextlib.ExitStack):
    """A keeper that finds no program to replace itself with on a reload."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.log = folder, folder / "log"
        (folder / "agent").write_text(AGENT.format(python=sys.executable))
        (folder / "agent").chmod(0o700)
        self._listener = self.enter_context(socket.create_server(str(folder / "test.sock"), family=socket.AF_UNIX))
        self._listener.settimeout(60)
        self._systemd = self.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self._systemd.bind(str(folder / "notify"))
        environment = {**os.environ, "NOTIFY_SOCKET": str(folder / "notify")}
        with self.log.open("wb") as log:
            self.process = subprocess.Popen([sys.executable, "-c", KEEPER, folder], stderr=log, env=environment)
        self.callback(StopReport(Layout(folder)).clear)
        for step in (lambda: clear_under(folder), self.process.wait, self.process.kill):
            self.callback(step)
        self.callback(abort_fuse_under, folder)

    def await_agent(self):
        self._agent = self.enter_context(self._listener.accept()[0])
        self.connection = self.enter_context(socket.socket(fileno=socket.recv_fds(self._agent, 1, 1)[1][0]))
        self.connection.settimeout(60)
        self.client = wire.KeeperClient(self.connection)
        self.call = self.client.call

    def end_agent(self, code):
        self._agent.send(str(code).encode())
        self.connection.close()

    def await_agents_death(self):
        self._agent.settimeout(60)
        assert not self._agent.recv(1)
        self.connection.close()

    def open(self, name, **changes):
        image = self.folder / f"{name}.img"
        with open(covers.open_writable(str(image if image.exists() else sparse(image, MIB)), os.O_RDWR)) as file:
            self.client.exchange("open", [file.fileno()], volume=name, **{**opening(self.folder, name), **changes})

    def offer(self, name, **changes):
        self.call("offer", volume=name, **{**offering(self.folder, name), **changes})

    def descriptors(self):
        self.call("pulse")
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def pings(self):
        """How many the watchdog has got since the last call."""
        messages = []
        with contextlib.suppress(BlockingIOError):
            while True:
                messages.append(self._systemd.recv(99, socket.MSG_DONTWAIT))
        return messages.count(b"WATCHDOG=1")

    def assert_serving(self):
        assert self.user.write(0, data := os.urandom(8)) == 0 and get(self.folder / "v.img", 0, 8) == data


def opening(folder, name):
    memory = {"ring_bytes": MIB, "stream": 1, "start": 0, "earliest_ns": 0}
    paths = {kind: str(folder / f"{name}.{kind}") for kind in ("intent", "note")}
    return {"sizes": [MIB], "direct": False, "memory": memory, **paths}


def offering(folder, name):
    return {"files": [], "label": "volrep-test", "threads": 1, "nbd": str(folder / f"{name}.sock"), "exports": [name]}


@pytest.fixture
def keeper(folder):
    """It serves the volume `v` to one NBD client."""
    with Harness(folder) as harness:
        harness.await_agent()
        harness.open("v")
        harness.offer("v")
        harness.user = Client(str(folder / "v.sock")).go()
        harness.assert_serving()
        yield harness


def errno_of(call, *arguments, **options):
    with pytest.raises(OSError) as failure:
        call(*arguments, **options)
    return failure.value.errno


def stacked_on(path):
    return ["fuse" if mount.filesystem == FILESYSTEM else "cover" for mount in mounts() if mount.target == str(path)]


def test_a_bad_call_gets_an_error_and_changes_nothing(keeper):
    keeper.open("w")
    before = keeper.descriptors()
    for expected, method, arguments in [
        (errno.ENOSYS, "levitate", {}),
        (errno.ENXIO, "sweep", {"volume": "unknown", "clear": False}),
        (errno.ENXIO, "withdraw", {"volume": "unknown"}),
        (errno.EPROTO, "sweep", {"volume": "v"}),
        (errno.EPROTO, "close", {"volume": "v", "gently": True}),
        (errno.EPROTO, "grow", {"volume": "v", "disk": -1, "size_bytes": MIB}),
        (errno.EPROTO, "open", {"volume": "x"}),
        (errno.EEXIST, "open", {"volume": "v", **opening(keeper.folder, "v")}),
        (errno.EPROTO, "open", {"volume": "x", **opening(keeper.folder, "x"), "sizes": [MIB, MIB]}),
        (errno.EPROTO, "open", {"volume": "x", **opening(keeper.folder, "x"), "memory": {}}),
        (errno.EEXIST, "offer", {"volume": "v", **offering(keeper.folder, "v")}),
        (errno.EINVAL, "offer", {"volume": "w", **offering(keeper.folder, "w"), "exports": ["w", "w2"]}),
    ]:
        with open(keeper.folder / "w.img", "r+b") as file:
            assert errno_of(keeper.client.exchange, method, [file.fileno()], **arguments) == expected, method
        keeper.assert_serving()
    assert keeper.descriptors() == before and keeper.call("hello")["volumes"] == ["v", "w"]
    assert keeper.call("attach", volume="unknown") is None and keeper.call("close", volume="unknown") is None


def test_a_malformed_packet_gets_an_error(keeper):
    padded = b'{"method": "pulse", "arguments": {}}'.ljust(140_000) + b"!"
    for packet in (b"{", b"\xff", b"[]", b"{}", b'{"method": [], "arguments": 1}', b"[" * 100_000, padded):
        keeper.connection.send(packet)
        assert json.loads(keeper.connection.recv(4096))["error"][0] == errno.EPROTO
    keeper.assert_serving()


def test_an_agent_that_hangs_up_but_lives_on_is_replaced(keeper):
    keeper.connection.close()
    keeper.await_agent()
    keeper.assert_serving()


def test_io_goes_on_while_the_agent_cannot_be_started_and_the_keeper_can_still_be_stopped(keeper):
    (keeper.folder / "agent").unlink()
    keeper.end_agent(1)
    eventually(lambda: keeper.log.read_text().count("cannot start the agent") >= 2)
    keeper.assert_serving()
    keeper.process.terminate()
    assert keeper.process.wait(60) == 1 and not (keeper.folder / "v.sock").exists()


def test_a_reload_that_cannot_execute_the_program_keeps_the_clients(keeper):
    before = keeper.descriptors()
    for _ in range(2):
        keeper.process.send_signal(signal.SIGHUP)
        keeper.await_agents_death()
        keeper.await_agent()
        keeper.assert_serving()
    assert keeper.log.read_text().count("cannot be replaced") == 2 and keeper.descriptors() == before


@pytest.mark.parametrize("damage", [{"sizes": []}, {"threads": 0}])
def test_a_volume_that_cannot_be_resumed_leaves_no_client_waiting(folder, damage):
    before = len(os.listdir("/proc/self/fd"))
    with open(sparse(folder / "v.img", MIB), "r+b") as image:
        served = Served.open([image.fileno()], **opening(folder, "v"))
    served.frontends.offer(**offering(folder, "v"))
    client = Client(str(folder / "v.sock")).go()
    paused = served.pause() | damage
    served.capture.close()
    if "threads" in damage:
        paused["fuse"] = [{"path": str(folder / "v.img"), "fd": os.eventfd(0), "open_files": 0}]
    with pytest.raises((OSError, ValueError)):
        Served.resume(paused)
    assert client.is_closed() and len(os.listdir("/proc/self/fd")) <= before + 1


@pytest.mark.root
def test_an_offer_that_fails_leaves_no_mount(keeper):
    keeper.open("w")
    for changes in ({"threads": "four"}, {"nbd": None}):
        assert errno_of(keeper.offer, "w", files=[str(keeper.folder / "w.img")], **changes) == errno.EPROTO
        assert not stacked_on(keeper.folder / "w.img")


@pytest.mark.root
@pytest.mark.parametrize("direct", [False, True], ids=["cached", "direct"])
def test_a_covered_image_is_served_as_a_file_and_a_device_and_stays_covered(keeper, direct):
    covers.cover(image := str(sparse(keeper.folder / "w.img", MIB)))
    keeper.open("w", direct=direct)
    assert holders(image) == [process_name(keeper.process.pid)]
    keeper.offer("w", files=[image])
    assert stacked_on(image) == ["cover", "fuse"] and covers.is_covered(image)
    with loop.attached(image, 512) as device:
        assert loop.backed_by(image) == [device] and holders(image, own_devices=[device], own_pids=[os.getpid()]) == []
        run("dd", f"of={device}", "conv=fsync", input="through the device", seconds=60)
    eventually(lambda: not loop.backed_by(image))
    keeper.call("withdraw", volume="w")
    assert stacked_on(image) == ["cover"] and get(image, 0, 18) == b"through the device"
    keeper.offer("w", files=[image])
    unmount(image)
    keeper.call("close", volume="w")
    assert stacked_on(image) == ["cover"]


@pytest.mark.root
def test_a_frontend_that_cannot_be_unmounted_does_not_keep_the_keeper_from_closing_the_rest(keeper):
    (inner := keeper.folder / "inner").mkdir()
    for name, file in (("w", inner / "w.img"), ("x", keeper.folder / "x.img")):
        keeper.open(name)
        keeper.offer(name, files=[str(sparse(file, MIB))])
    inner.rename(keeper.folder / "moved")
    inner.symlink_to(inner)
    keeper.call("withdraw", volume="v")
    keeper.offer("v")  # without a client, whose presence would make the stop unclean
    keeper.end_agent(0)
    assert keeper.process.wait(60) == 0 and "could not be cleared away" in keeper.log.read_text()
    assert not stacked_on(keeper.folder / "x.img") and not list(keeper.folder.glob("?.sock"))


@contextlib.contextmanager
def stalled_write(keeper, frozen):
    """A write to the volume `w` waits for the frozen filesystem of its `image` or its `intent` map."""
    (disk := keeper.folder / "disk").mkdir()
    mount_new_filesystem(keeper.folder / "platter", 16 * MIB, disk)
    if frozen == "image":
        (keeper.folder / "w.img").symlink_to(sparse(disk / "w.img", MIB))
    keeper.open("w", **({"intent": str(disk / "intent")} if frozen == "intent" else {}))
    keeper.offer("w", files=[str(file := sparse(keeper.folder / "w.file", 0))], label=Layout(keeper.folder).label)
    with ThreadPoolExecutor() as pool:
        run("fsfreeze", "--freeze", disk)
        try:
            pool.submit(run, "dd", f"of={file}", "conv=notrunc", input="stalls")
            eventually(lambda: any(name.startswith(str(disk)) for name in awaited_files(keeper.process.pid)))
            yield pool
        finally:
            run("fsfreeze", "--unfreeze", disk)


@pytest.mark.root
@pytest.mark.parametrize("frozen", ["image", "intent"])
def test_a_stalled_volume_holds_up_neither_the_watchdog_nor_any_other_call(keeper, frozen):
    with stalled_write(keeper, frozen) as pool:
        sweep = pool.submit(keeper.call, "sweep", volume="w", clear=False)
        eventually(lambda: keeper.client._replies)
        for _ in range(3):
            keeper.pings()
            assert keeper.call("sweep", volume="v", clear=False) > 0 and keeper.pings()
        assert keeper.call("users", volume="w")["open_files"] == [1] and not sweep.done()
    assert sweep.result() > 0


@pytest.mark.root
def test_a_stalled_volume_holds_up_neither_a_reload_nor_the_close_of_the_others(keeper):
    with stalled_write(keeper, "image"):
        wire.send(keeper.connection, {"method": "sweep", "arguments": {"volume": "w", "clear": False}, "id": 0})
        keeper.process.send_signal(signal.SIGHUP)
        keeper.await_agents_death()
        keeper.await_agent()
        keeper.assert_serving()
        assert keeper.call("hello")["volumes"] == ["v", "w"] and "w is stalled" in keeper.log.read_text()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(write_out, "QUIET_SECONDS", 1)
            write_out.write_out(Layout(keeper.folder), report := StopReport(Layout(keeper.folder)), {}, lambda: None)
        assert list(report.subjects("lost")) == [str(keeper.folder / "w.file")]
        keeper.end_agent(0)
        eventually(lambda: list(report.subjects("stalled")) == ["w"])
        assert keeper.user.is_closed()
        keeper.pings()
        eventually(keeper.pings)
    assert keeper.process.wait(60) == 5 and not stacked_on(keeper.folder / "w.file")
    assert get(keeper.folder / "w.img", 0, 6) == b"stalls"


def test_replies_without_an_id_are_taken_in_order():
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    with ours, theirs, ThreadPoolExecutor(8) as pool:
        client = wire.KeeperClient(ours)
        answers = [pool.submit(client.call, "echo", number=number) for number in range(200)]
        for _ in answers:
            wire.send(theirs, {"result": wire.receive(theirs).message()["arguments"]["number"]})
        assert [answer.result(60) for answer in answers] == list(range(200))
