"""A QEMU guest that checks its disk, and migrates live under `switchover --with`. QEMU locks as it does by default."""

import contextlib
import os

import pytest

from support import qemu
from support.machine import MIB, eventually
from support.nodes import assert_same

pytestmark = [pytest.mark.root, pytest.mark.skipif(not qemu.IS_INSTALLED, reason="needs qemu-system-x86")]


@contextlib.contextmanager
def moving(lab, asked, target, kind, exit_code=0):
    """The body stands for the operator's command, and gets the target's frontend as that command does."""
    told, done = lab.new_path(), lab.new_path()
    os.mkfifo(done)
    script = f'echo "$VOLREP_{kind.upper()}" > {told}; read -r _ < {done}; exit {exit_code}'
    with open(done, "r+b", buffering=0) as release:
        command = asked.spawn("switchover", "v", "--to", target.name, "--with", script)
        yield eventually(lambda: told.exists() and told.read_text().strip(), 60)
        release.write(b"\n")
        assert command.wait(120) == exit_code, command.output


@pytest.mark.parametrize(("kind", "mode"), [("file", "async"), ("nbd", "sync")])
def test_a_guest_migrates_there_and_back(lab, kind, mode):
    a, b = lab.node("a"), lab.node("b")
    a.add(8 * MIB, "--set", f"mode={mode}")
    guest = qemu.build_guest(lab)
    machine = qemu.Machine(lab, guest, a.frontend(kind))
    machine.await_check()

    with moving(lab, a, b, kind, exit_code=1) as disk:
        qemu.Machine(lab, guest, disk, incoming=True).quit()
    machine.await_check()

    for target in (b, a):
        with moving(lab, a, target, kind) as disk:
            source, machine = machine, qemu.Machine(lab, guest, disk, incoming=True)
            source.migrate_to(machine)
            source.quit()
        assert (a.volume()["primary"], a.volume()["heads"]) == (target.name, [target.name])
        written = machine.await_check()
    machine.quit()
    assert_same(a, b)
    assert qemu.last_write_in(b.export()) >= written


def test_the_guest_notices_a_lost_write(lab):
    (disk := lab.new_path()).write_bytes(bytes(MIB))
    machine = qemu.Machine(lab, qemu.build_guest(lab), disk)
    machine.await_check()
    with open(disk, "r+b", buffering=0) as behind_its_back:
        behind_its_back.write(bytes(MIB))
    with pytest.raises(AssertionError, match="ERROR"):
        machine.await_check()
