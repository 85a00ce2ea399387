"""The last-write note, among other users' files and after an earlier release."""

import os
import sys
import time
from pathlib import Path

import pytest

from volrep.agent.base.layout import Layout
from volrep.agent.volume.last_write import Bypass
from volrep.agent.volume.note_paths import note_path
from volrep.kernel_shim.notes import open_note, read_note

from support.machine import MIB, eventually, put, run, sparse
from support.nodes import assert_same

pytestmark = pytest.mark.root

NOBODY = 65534
SHARED = Path("/dev/shm")


@pytest.fixture
def layout(tmp_path):
    yield (made := Layout(tmp_path))
    for note in SHARED.glob(f"{made.label}-*"):
        note.rmdir() if note.is_dir() else note.unlink()
    run("rm", "-rf", made.spare_sockets)


def released_path(layout, name):
    return SHARED / f"{layout.label}-{name}"


def plant(kind, path, victim):
    if kind == "hard link":
        os.link(victim, path)
        return
    makers = {"fifo": os.mkfifo, "folder": os.mkdir, "symlink": lambda at: os.symlink(victim, at)}
    makers.get(kind, lambda at: at.write_bytes(b"\1" * 8))(path)
    os.chown(path, NOBODY, NOBODY, follow_symlinks=False)


@pytest.mark.parametrize("kind", ["fifo", "folder", "symlink", "hard link", "file"])
def test_what_another_user_leaves_is_neither_used_nor_in_the_way(layout, kind):
    (victim := released_path(layout, "other")).touch(0o600)
    for path in (planted := [released_path(layout, "v"), released_path(layout, "v.guess")]):
        plant(kind, path, victim)
        assert (open_note(str(path)), read_note(str(path))) == (-1, None)
    with open(open_note(note := note_path(layout, "v")), "wb") as file:
        file.write((42).to_bytes(8, "little"))
    assert Path(note) not in planted and read_note(note_path(layout, "v")) == 42 and not victim.read_bytes()


def test_the_note_of_an_earlier_release_is_taken_over_until_it_is_dropped(layout):
    os.close(open_note(note_path(layout, "v")))
    os.close(open_note(released := str(released_path(layout, "v"))))
    assert note_path(layout, "v") == released
    os.unlink(released)
    assert note_path(layout, "v") != released and read_note(note_path(layout, "v")) is None


def test_a_note_that_the_keeper_does_not_write_raises_no_alarm(layout, tmp_path):
    with open(sparse(tmp_path / "image", MIB), "r+b", buffering=0) as image:
        bypass = Bypass([image.fileno()], note_path(layout, "v"))
        time.sleep(0.02)  # file times move in ticks
        image.write(b"data")
        assert not bypass.has_happened()


@pytest.mark.parametrize("shim_has_written", [False, True])
def test_a_new_agent_notices_a_write_that_came_after_the_shims_last(tmp_path, shim_has_written):
    (note := tmp_path / "note").touch(0o600)
    note.write_bytes((noted_ns := time.time_ns() - 10**9).to_bytes(8, "little"))
    with open(sparse(tmp_path / "image", MIB), "rb") as image:
        bypass = Bypass([image.fileno()], str(note), 0 if shim_has_written else noted_ns)
        assert [bypass.has_happened(), bypass.has_happened()] == [shim_has_written, False]


@pytest.mark.parametrize(
    ("user", "runtime", "expected"),
    [
        (0, "", "/run/"),
        (NOBODY, "/run/own", "/run/own/"),
        (NOBODY, "/run/open", "/dev/shm/"),
        (NOBODY, "", "/dev/shm/"),
    ],
)
def test_the_note_lies_in_the_users_runtime_directory_if_that_is_private(layout, user, runtime, expected):
    script = f"""
import os, tempfile
from volrep.agent.base.layout import Layout
from volrep.agent.volume.note_paths import note_path
from volrep.kernel_shim.notes import open_note
layout = Layout({str(layout.root)!r})
assert layout.label  # which imports from where that user may not be able to read
os.setuid({user})
assert open_note(path := note_path(layout, "v")) >= 0 and note_path(layout, "v") == path
print(path)"""
    prepare = f"mount -t tmpfs -o mode=755 none /run; install -d -m700 -o{NOBODY} /run/own; mkdir -m1777 /run/open"
    command = ["unshare", "--mount", "sh", "-ec", f'{prepare}; exec "$@"', "sh", sys.executable, "-c", script]
    assert run(*command, env=os.environ | {"XDG_RUNTIME_DIR": runtime}).stdout.startswith(expected)


def test_a_volume_works_and_notices_a_bypass_with_fifos_where_its_notes_were(lab):
    a, b = lab.node("a"), lab.node("b")
    os.link(image := sparse(a.home / "v.img", MIB), link := a.home / "link")
    a.volrep("add", "v", "--image", image)
    a.wait()
    paths = []
    for node, name in ((b, f"{b.folder().name}-copy"), (a, a.folder().name)):
        layout = Layout(node.directory)
        paths += {released_path(layout, name), *SHARED.glob(f"{layout.label}-*")}
        node.stop()
    for path in paths:
        plant("fifo", path, None)
    b.start()
    a.start()
    put(a.frontend("file"), 0, b"through volrep")
    time.sleep(0.05)  # file times move in ticks, and the note does not
    put(link, 4096, b"around it")
    eventually(lambda: any("without going through volrep" in line for line in a.volume()["attention"]))
    assert_same(a, b)
