"""Using a volume on other nodes than its primary, on real nodes."""

import signal
import subprocess

import pytest

from support.hooks import HeldHook, WatchedHook
from support.machine import MIB, eventually, get, put, run, throughout
from support.nbd import Export
from support.network import Network, holds_address
from support.nodes import assert_same
from support.writer import Writer

pytestmark = pytest.mark.root

SIZE = 8 * MIB
ADDRESS = "192.0.2.100"


def heads_of(node):
    return node.volume()["heads"]


def is_open(node):
    return node.volume()["disks"][0]["file"] is not None


def warnings_of(node):
    return " ".join(node.volume()["attention"])


def test_one_writer_moves_between_nodes_with_its_hooks_and_marks(lab):
    a, b, c = (lab.node(name) for name in "abc")
    image = a.add(64 * MIB, "--backup", "b", "--set", "history=1h")
    hooks = {(n.name, h): WatchedHook(n, h) for n in (a, c) for h in ("promote", "demote", "freeze")}

    def runs():
        return {f"{node} {hook}": len(found.runs()) for (node, hook), found in hooks.items() if found.runs()}

    run("mkfs.ext4", "-q", a.frontend("device"))
    with lab.mounted(a.frontend("device")):
        assert "in use on a" in c.volrep("attach", "v", code=4).stderr
    assert runs() == {"a demote": 1, "a promote": 1}
    c.volrep("attach", "v")
    assert runs() == {"a demote": 2, "a promote": 1, "c promote": 1}
    assert (heads_of(b), is_open(a), c.volume()["role"], c.volume()["disks"][0]["image"]) == (
        ["c"],
        False,
        "none",
        None,
    )
    with pytest.raises(OSError, match="Read-only"):
        put(image, 0, b"past the head")
    c.volrep("status", "--check")
    assert "open on c" in a.volrep("service", "await", "v", code=1).stderr
    c.volrep("doctor", code=None)  # which fails the test if it crashes
    with lab.mounted(c.frontend("device")) as folder:
        (folder / "hello").write_text("from c")
        b.volrep("mark", "v", "early")
        a.volrep("resize", "v", "128M")
        eventually(lambda: run("blockdev", "--getsize64", c.frontend("device")).stdout.strip() == str(128 * MIB))
        for node, *command in ((c, "detach", "v"), (c, "stop"), (a, "remove", "v"), (a, "node", "remove", "c")):
            node.volrep(*command, code=4)
    assert runs()["c freeze"] == 1 and "a freeze" not in runs()
    c.volrep("detach", "v")
    assert runs()["a promote"] == 2
    with lab.mounted(a.frontend("device")) as folder:
        assert (folder / "hello").read_text() == "from c"
    eventually(lambda: not list(c.directory.glob("volumes/*")))
    assert_same(a, b)


def test_a_head_goes_on_through_restarts_and_a_broken_link(lab):
    network = Network(lab)
    a, b, c = (network.node(name) for name in "abc")
    a.add(SIZE, "--backup", "b")
    c.volrep("attach", "v")
    writer = Writer(SIZE)
    with writer.running(c.frontend("device")):
        for fault in (lambda: a.volrep("reload"), lambda: c.volrep("reload"), a.kill_agent, c.kill_agent):
            writer.await_more(50)
            fault()
        writer.await_more(50)
        run(*c.prefix, "ss", "--kill", "--tcp", check=False)
        network.cut([a], [c])
        eventually(lambda: "a is offline" in " ".join(c.status()["attention"]))
        network.heal()
        writer.await_more(50)
        a.stop()
        eventually(lambda: "waits for the primary a" in warnings_of(c))
        a.start()
        writer.await_more(50)
    assert writer.error is None
    a.wait()
    assert writer.moment_of(b.export()) == writer.completed


def test_the_primary_moves_under_a_queue_that_keeps_every_thread_of_the_file_waiting(lab):
    """Whatever asked the file for its attributes on the way to the new role would wait for ever."""
    a, b = lab.node("a"), lab.node("b")
    image = a.add(SIZE, "--set", "mode=sync")
    hooks = [WatchedHook(node, hook) for node in (a, b) for hook in ("promote", "demote")]
    fio = ["fio", "--name=j", f"--filename={a.frontend('device')}", "--direct=1", "--ioengine=libaio", "--iodepth=64",
           "--rw=randwrite", "--verify=crc32c", "--verify_backlog=256", "--verify_state_save=0", "--time_based",
           "--runtime=200"]  # fmt: skip
    with subprocess.Popen(fio, stdout=subprocess.PIPE, text=True) as load:
        try:
            for target in "bab":
                a.volrep("switchover", "v", "--to", target, "--live")
                assert (a.volume()["primary"], heads_of(a), a.frontend("file")) == (target, ["a"], str(image))
            a.kill_agent()
            a.volrep("switchover", "v", "--to", "a")
            assert load.poll() is None
        finally:
            load.send_signal(signal.SIGINT)
        assert "err= 0" in load.communicate(timeout=60)[0]
    assert not any(hook.runs() for hook in hooks)
    eventually(lambda: "volrep-head" not in run("ps", "-T", "-p", a.process.pid).stdout)
    assert_same(a, b)
    assert "behind volrep's back" not in a.log and "every block" not in a.log + b.log


def test_a_head_outlasts_its_copy_and_can_get_another(lab):
    a, b = lab.node("a"), lab.node("b")
    image = a.add(SIZE)
    writer = Writer(SIZE)
    with writer.running(image):
        a.volrep("switchover", "v", "--to", "b", "--live")
        b.volrep("set", "v", "backups=none")
        eventually(lambda: a.volume()["disks"][0]["image"] is None)
        a.kill_agent()
        writer.await_more(50)
        b.volrep("set", "v", "backups=a")
        a.volrep("switchover", "v", "--to", "a", "--live")
        writer.await_more(50)
    assert writer.error is None
    a.wait()
    assert writer.moment_of(image) == writer.moment_of(b.export()) == writer.completed
    a.stop()
    put(image, 0, b"a plain file again")


@pytest.mark.parametrize("has_everything", [True, False])
def test_after_a_failover_a_head_has_every_write_or_fails(lab, has_everything):
    a, b, c = (lab.node(name) for name in "abc")
    a.add(SIZE, "--backup", "b")
    c.volrep("attach", "v")
    demote, promote, export = WatchedHook(c, "demote"), WatchedHook(c, "promote"), Export(c)
    with export.connect() as disk:
        disk.write(0, b"first")
        a.wait()
        if not has_everything:
            b.stop()
            disk.write(0, b"later")
        a.kill()
        if not has_everything:
            b.start()
        b.volrep("failover", "v", *([] if has_everything else ["--force"]))  # the quorum went on without b
        if has_everything:
            assert disk.read(0, 5) == b"first" and not demote.runs()
            return
        with pytest.raises(OSError, match="Input/output"):
            disk.read(0, 5)
        eventually(lambda: "open files on this node fail" in warnings_of(c) and demote.runs())
        with pytest.raises(OSError, match="Input/output"):
            export.get(0, 5)  # as a client that reconnects would
        assert not promote.runs()
    eventually(promote.runs)
    assert export.get(0, 5) == b"first"


def test_a_fenced_head_cannot_write_when_it_is_back(lab):
    a, b, c = (lab.node(name) for name in "abc")
    a.add(SIZE, "--backup", "b")
    c.volrep("attach", "v")
    with Export(c).connect() as disk:
        disk.write(0, b"by c")
        c.signal(signal.SIGSTOP)
        assert "--force" in b.volrep("attach", "v", code=4).stderr
        b.volrep("attach", "v", "--force")
        put(b.frontend("file"), 0, b"by b")
        c.signal(signal.SIGCONT)
        with pytest.raises(OSError):
            disk.write(0, b"late")
    eventually(lambda: not is_open(c))
    assert get(b.frontend("file"), 0, 4) == b"by b"


def test_the_volume_and_its_address_leave_a_lost_head(lab):
    network = Network(lab)
    a, b, c = (network.node(name) for name in "abc")
    a.add(SIZE, "--backup", "b", "--set", "mode=sync", "--set", "failover=auto", "--set", f"address={ADDRESS}/24%eth0")
    c.volrep("attach", "v")
    assert (holds_address(a, ADDRESS), holds_address(c, ADDRESS)) == (False, True)
    Export(c).put(0, b"flushed")
    promote = WatchedHook(a, "promote")
    network.cut([c], [a, b])
    eventually(lambda: holds_address(a, ADDRESS))
    assert not holds_address(c, ADDRESS)
    eventually(promote.runs)
    assert heads_of(a) == ["a"] and get(a.frontend("file"), 0, 7) == b"flushed"


def test_a_move_runs_hooks_only_once_its_command_has_gone_well(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(SIZE)
    demote, demote_b = HeldHook(a, "demote"), WatchedHook(b, "demote")
    promote = WatchedHook(b, "promote", after=demote)
    copy = f'printf moved | dd of="$VOLREP_FILE" conv=notrunc && [ "$(head -c 5 {a.frontend("file")})" = moved ]'
    a.volrep("switchover", "v", "--to", "b", "--with", " ", code=2)
    assert (
        "exited with code 3" in a.volrep("switchover", "v", "--to", "b", "--with", f"{copy} && exit 3", code=1).stderr
    )
    assert (heads_of(a), is_open(b), promote.runs(), demote_b.runs()) == (["a"], False, [], [])
    move = a.spawn("switchover", "v", "--to", "b", "--with", copy)
    demote.await_start()
    throughout(lambda: not promote.runs(), 0.5)
    demote.release()
    assert move.wait() == 0
    assert (a.volume()["primary"], heads_of(a), is_open(a), promote.runs()) == ("b", ["b"], False, ["ran"])
    assert_same(b, a)


def test_a_move_whose_command_line_is_killed_stays_open_on_both_nodes(lab):
    a, b = lab.node("a"), lab.node("b")
    a.add(SIZE)
    run(a.program, "switchover", "v", "--to", "b", "--with", "kill -KILL $PPID", env=a.environment, check=False)
    assert heads_of(a) == ["a", "b"] and "volrep detach v" in warnings_of(a)
    a.volrep("set", "v", "writers=one", code=4)
    promote = WatchedHook(b, "promote")
    a.volrep("detach", "v")
    assert (heads_of(a), promote.runs()) == (["b"], ["ran"])
    a.volrep("status", "--check")


def test_a_head_with_a_current_copy_reads_it(lab):
    a, b, c = (lab.node(name) for name in "abc")
    a.add(SIZE, "--backup", "b", "--set", "mode=sync", "--set", "failover=auto", "--set", "writers=many")
    b.volrep("attach", "v")
    c.volrep("attach", "v")
    assert heads_of(a) == ["a", "b", "c"]
    exports = [Export(node) for node in (a, b, c)]
    with exports[0].connect() as first, exports[1].connect() as second, exports[2].connect() as third:
        for number in range(60):
            disks = [first, second, third]
            disks.pop(number % 3).write(0, data := b"%04d" % number)
            assert [disk.read(0, 4) for disk in disks] == [data, data]

    def is_read_without_the_primary():
        with exports[1].connect(0.3) as disk:
            disk.read(MIB, 1)
            a.signal(signal.SIGSTOP)
            try:
                return disk.read(0, 4) == data
            except TimeoutError:
                return False
            finally:
                a.signal(signal.SIGCONT)

    eventually(is_read_without_the_primary)
