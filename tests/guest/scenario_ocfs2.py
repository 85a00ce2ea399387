"""OCFS2 on two heads. Three nodes run on the host, and two of them each give the volume to a guest."""

import contextlib
import hashlib
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from guest.machine import PATIENCE_SECONDS
from guest.ocfs2_guest import SHARED_DISK, Ocfs2Guest, ocfs2_image

from support.machine import MIB, eventually
from support.nodes import Lab, assert_same

_MOUNT = f"mount -t ocfs2 {SHARED_DISK} /srv"
# Each round syncs a new file, appends its name to the shared list, and checks the other member's newest file.
# OCFS2 appends at the size that this member last saw, on any disk, so the list is opened under a cluster-wide lock.
_LOAD = r"""
content() { seq -f "$1 %g" $((${1#*-} * 997 % 5000 + 1)); }
for ((round = 1; ; round++)); do
    [[ -e /run/stop ]] && exit
    name=$HOSTNAME-$round
    content $name >/srv/$name
    sync /srv/$name /srv
    { flock 9; echo $name >>/srv/list; } 9>>/srv/lock
    sync /srv/list
    echo "synced $name."
    other=$(sed "/^$HOSTNAME-/d" /srv/list | tail -1)
    [[ -z $other ]] || content $other | cmp - /srv/$other
done
"""
_COMPLAINT = re.compile(r".*(?:I/O error|ERROR|has been idle|evicted|Begin replay|blocked for|BUG:).*")


@pytest.fixture
def lab():
    with Lab() as made:
        yield made
        logs = {node.name: node.log for node in made.nodes}
    for name, log in logs.items():
        print(f"--- node {name}\n{log[-4000:]}")
    assert not [name for name, log in logs.items() if "Traceback" in log], "a node failed unexpectedly"


def test_ocfs2_on_two_heads_outlives_the_primary(lab):
    image = ocfs2_image()
    a, b, c = (lab.node(name) for name in "abc")
    settings = ["--set", "writers=many", "--set", "mode=sync", "--set", "failover=auto"]
    a.add(128 * MIB, "--backup", "b", "--backup", "c", *settings)
    for head in (b, c):
        head.volrep("attach", "v")
    guests = _start_guests(lab, image, [b.frontend("device"), c.frontend("nbd")])
    guests[0].sh(f"mkfs.ocfs2 --quiet --block-size 4K --node-slots 2 --journal-options size=8M {SHARED_DISK}")
    _on_both(guests, lambda guest: guest.sh(_MOUNT))
    for guest in guests:
        guest.sh(f"cat >/run/load <<'END'{_LOAD}END")
        guest.sh("(bash -eo pipefail /run/load && echo 'load done.' || echo 'load failed.') >/dev/console 2>&1 &")

    _await_more_files(guests)
    assert b.volume()["primary"] == "a"
    a.kill()
    eventually(lambda: b.volume()["primary"] in ("b", "c"), 120)
    _await_more_files(guests)
    for guest in guests:
        guest.sh("touch /run/stop")
    eventually(lambda: all("load done." in _console(guest) for guest in guests), PATIENCE_SECONDS)

    synced = [name for guest in guests for name in _synced(guest)]
    _on_both(guests, lambda guest: _assert_holds(guest, synced))
    for guest in guests:
        guest.sh("umount /srv")
    _on_both(guests, _assert_is_clean)
    for guest in guests:
        guest.cut_power()

    a.start()
    primary, backup = (b, c) if b.volume()["primary"] == "b" else (c, b)
    assert_same(primary, backup, a)


def _start_guests(lab, image, devices):
    guests = [Ocfs2Guest(lab.new_path(), number) for number in (1, 2)]
    for guest, device, cable in zip(guests, devices, socket.socketpair(), strict=True):
        lab.callback(_switch_off, guest)
        with cable:
            guest.switch_on(image, device, cable)
    _on_both(guests, Ocfs2Guest.join_cluster)
    return guests


def _on_both(guests, action):
    with ThreadPoolExecutor() as pool:
        list(pool.map(action, guests))


def _switch_off(guest):
    guest.cut_power()
    with contextlib.suppress(FileNotFoundError):
        print(f"--- member {guest.number}\n{guest.console[-4000:]}")


def _console(guest):
    console = guest.console
    assert "load failed." not in console and "Kernel panic" not in console, console[-3000:]
    return console


def _synced(guest):
    """The host's record, which the shared disk cannot change."""
    return re.findall(r"synced (member\d-\d+)\.", _console(guest))


def _await_more_files(guests, count=15):
    wanted = {guest: len(_synced(guest)) + count for guest in guests}
    eventually(lambda: all(len(_synced(guest)) >= wanted[guest] for guest in guests), PATIENCE_SECONDS)


def _assert_holds(guest, names):
    guest.sh("echo 3 >/proc/sys/vm/drop_caches")
    assert sorted(guest.sh("cat /srv/list").split()) == sorted(names)
    found = {name: digest for digest, name in map(str.split, guest.sh("cd /srv; md5sum member*").splitlines())}
    assert found == {name: hashlib.md5(_content(name)).hexdigest() for name in names}


def _assert_is_clean(guest):
    report = guest.sh(f"blockdev --flushbufs {SHARED_DISK}; fsck.ocfs2 -fn {SHARED_DISK} 2>&1")
    # Each repair that it offers begins with a code in brackets.
    assert "All passes succeeded" in report and not re.search(r"^\[[A-Z_]+\]", report, re.M), report
    assert not _COMPLAINT.findall(guest.console)


def _content(name):
    lines = int(name.partition("-")[2]) * 997 % 5000 + 1
    return "".join(f"{name} {line}\n" for line in range(1, lines + 1)).encode()
