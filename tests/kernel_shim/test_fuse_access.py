"""Who may use the served file is decided by its image, and what is changed through the mount is volrep's own change."""

import errno
import os
import stat
import struct
import sys
import time
from pathlib import Path

import pytest

from volrep.agent.volume.last_write import Bypass
from volrep.kernel_shim import covers
from volrep.kernel_shim.fuse_frontend import FuseFrontend
from volrep.kernel_shim.notes import open_note

from .rig import opened
from support.machine import MIB, clear_under, run, sparse

pytestmark = pytest.mark.root

ACL = "system.posix_acl_access"
OWNER, GROUP, GUEST, MEMBER, STRANGER = 1001, 2001, 1002, 1003, 1004


def acl(guest, group, mask=6):
    nobody = 0xFFFFFFFF
    entries = [(1, 6, nobody), (2, guest, GUEST), (4, group, nobody), (16, mask, nobody), (32, 0, nobody)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


def as_user(user, *command):
    return run(*command, user=user, group=GROUP if user == MEMBER else user, extra_groups=[], check=False)


def access(path):
    """What the owner, the guest, a member of the group and a stranger can open the file for."""
    script = '(: <"$0") && printf r; (: >>"$0") && printf w'
    return [as_user(user, "sh", "-c", script, path).stdout for user in (OWNER, GUEST, MEMBER, STRANGER)]


def attempt(user, call, path, *arguments):
    """What a function of `os` returns for that user, or its errno."""
    script = (
        f"import os; os.setgroups([]); os.setgid({user}); os.setuid({user})\n"
        f"try: print(os.{call}({path!r}, *{arguments!r}))\n"
        "except OSError as error: print(error.errno)"
    )
    return run(sys.executable, "-Sc", script).stdout.strip()


@pytest.fixture
def image(folder):
    folder.chmod(0o711)
    os.chown(path := sparse(folder / "disk0.img", 16 * MIB), OWNER, GROUP)
    os.setxattr(path, ACL, acl(guest=6, group=0))
    return str(path)


def test_access_follows_the_image_through_every_change(image, serve, folder):
    os.link(image, below := folder / "link")
    serve()
    assert access(image) == ["rw", "rw", "", ""]
    for change, expected in [
        (lambda: os.setxattr(image, ACL, acl(guest=0, group=4)), ["rw", "", "r", ""]),
        (lambda: os.setxattr(below, ACL, acl(guest=6, group=6)), ["rw", "rw", "rw", ""]),
        (lambda: os.chmod(image, 0o640), ["rw", "r", "r", ""]),
        (lambda: os.chown(image, STRANGER, 0), ["", "r", "", "rw"]),
        (lambda: os.removexattr(image, ACL), ["", "", "", "rw"]),
    ]:
        change()
        assert access(image) == access(below) == expected


def test_a_cover_keeps_the_access_list(image, folder):
    try:
        covers.cover(image)
        assert access(image) == ["r", "r", "", ""]
    finally:
        clear_under(folder)


def test_a_filesystem_without_access_lists_goes_by_the_mode(folder, serve):
    run("mount", "-t", "ramfs", "-o", "mode=711", "none", folder)
    try:
        rig = serve()
        os.chown(rig.path, OWNER, GROUP)
        os.chmod(rig.path, 0o640)
        assert access(rig.path) == ["rw", "", "r", ""]
        rig.close()
    finally:
        run("umount", "--lazy", folder)


def test_extended_attributes_show_through(image, serve):
    os.setxattr(image, "security.label", b"secret")
    rig = serve()
    os.setxattr(image, "user.note", b"x" * 3000)
    os.setxattr(image, "user.empty", b"")
    assert (os.getxattr(rig.fds[0], "user.note"), os.getxattr(image, "user.note")) == (b"x" * 3000,) * 2
    assert (os.getxattr(image, "security.label"), os.getxattr(image, "user.empty")) == (b"secret", b"")
    with pytest.raises(FileExistsError):
        os.setxattr(image, "user.note", b"", os.XATTR_CREATE)
    os.removexattr(image, "user.note")
    assert set(os.listxattr(image)) == set(os.listxattr(rig.fds[0])) == {ACL, "security.label", "user.empty"}


def test_extended_attributes_lend_nobody_the_servers_rights(image, serve, folder):
    os.link(image, below := str(folder / "link"))
    os.setxattr(image, "trusted.hidden", b"x")
    serve()
    for user, call, *arguments in [
        (GUEST, "setxattr", ACL, acl(guest=7, group=7)),
        (GUEST, "removexattr", ACL),
        (GUEST, "setxattr", "security.label", b"x"),
        (GUEST, "getxattr", "trusted.hidden"),
        (GUEST, "listxattr"),
        (GUEST, "chmod", 0o666),
        (STRANGER, "setxattr", "user.note", b"x"),
        (OWNER, "setxattr", ACL, acl(guest=4, group=0)),
    ]:
        assert attempt(user, call, image, *arguments) == attempt(user, call, below, *arguments), (call, arguments)
    assert attempt(GUEST, "setxattr", image, "system.nfs4_acl", b"x") == str(errno.EPERM)


@pytest.mark.parametrize("command", ["echo x 1<>$0", "fallocate --punch-hole --length 4096 $0"])
def test_a_users_write_drops_setuid_from_the_image(image, serve, command):
    rig = serve()
    os.chmod(image, 0o6770)
    assert as_user(GUEST, "sh", "-c", command, image).returncode == 0
    assert stat.S_IMODE(os.fstat(rig.fds[0]).st_mode) == 0o770


def test_an_owner_outside_the_group_drops_setgid_with_a_new_access_list(image, serve):
    rig = serve()
    os.chmod(image, 0o2660)
    assert attempt(OWNER, "setxattr", image, ACL, acl(guest=7, group=7, mask=7)) == "None"
    assert stat.S_IMODE(os.fstat(rig.fds[0]).st_mode) == 0o670


def test_a_write_is_still_one_request(serve):
    def requests():
        """Each is one `read` by a serving thread."""
        tasks = [task for task in Path("/proc/self/task").iterdir() if (task / "comm").read_text() == "volrep-fuse\n"]
        return sum(int((task / "io").read_text().split("syscr:")[1].split()[0]) for task in tasks)

    with opened(serve().path) as fd:
        before = requests()
        for _ in range(100):
            os.pwrite(fd, b"x", 0)
        assert requests() - before == 100


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda path: run("fallocate", "--length", MIB, path), id="fallocate"),
        pytest.param(lambda path: run("fallocate", "--zero-range", "--length", MIB, path), id="zero range"),
        pytest.param(lambda path: os.chmod(path, 0o600), id="chmod"),
        pytest.param(lambda path: os.chown(path, 1, 1), id="chown"),
        pytest.param(lambda path: os.setxattr(path, "user.note", b"x"), id="setxattr"),
        pytest.param(lambda path: os.removexattr(path, ACL), id="removexattr"),
    ],
)
def test_what_moves_the_images_times_is_noted_and_sets_an_intent_bit(image, serve, folder, change):
    """Without the bit, the times would not be saved, and a start after a kill would compare every block."""
    rig = serve(note=open_note(str(note := folder / "note")))
    bypass = Bypass(rig.fds, str(note))
    time.sleep(0.02)  # file times move in ticks
    change(image)
    assert not bypass.has_happened() and rig.intent_regions()
    assert int.from_bytes(note.read_bytes(), "little") >= os.fstat(rig.fds[0]).st_ctime_ns


def test_nothing_else_moves_the_images_times_nor_anything_once_it_is_fenced(image, serve):
    rig = serve()
    before = os.fstat(rig.fds[0])
    time.sleep(0.02)
    os.utime(image)
    os.truncate(image, before.st_size)
    rig.ring.fence()
    assert run("fallocate", "--length", MIB, image, check=False).returncode
    assert attempt(0, "chmod", image, 0o600) == attempt(0, "setxattr", image, "user.note", b"") == str(errno.EIO)
    after = os.fstat(rig.fds[0])
    assert (after.st_mtime_ns, after.st_ctime_ns) == (before.st_mtime_ns, before.st_ctime_ns)


def test_new_threads_keep_the_access_list(image, serve):
    rig = serve()
    rig.frontend = FuseFrontend(rig.path, rig.frontend.fd, rig.capture.device(0), 1, rig.frontend.pause())
    assert access(image) == ["rw", "rw", "", ""]
