"""Each test has a filesystem of its own, shared as systemd's mounts are, and runs with old and new mount calls."""

import errno
import fcntl
import os
import subprocess
import sys

import pytest

from volrep.agent.keeper import leftovers
from volrep.kernel_shim import binds, loop
from volrep.kernel_shim.covers import cover, is_covered, open_writable, uncover
from volrep.kernel_shim.holders import holders
from volrep.kernel_shim.images import reopen
from volrep.kernel_shim.mounts import FILESYSTEM, mount_fuse, mounts, unmount, unmount_fuse

from support.machine import clear_under, run

pytestmark = pytest.mark.root

_NO_SUCH_CALL = 1 << 20


@pytest.fixture(params=["mount_setattr", "mount"])
def image(request, folder, monkeypatch):
    if request.param == "mount":
        monkeypatch.setattr(binds, "_MOUNT_SETATTR", _NO_SUCH_CALL)
    (home := folder / "home").mkdir()
    run("mount", "-t", "tmpfs", "--make-shared", "none", home)
    (path := home / "a disk.img").write_bytes(b"data")
    yield str(path)
    clear_under(folder)


def stacked_on(path):
    return [mount.filesystem for mount in mounts() if mount.target == path]


def errno_of(opener, path):
    try:
        os.close(opener(path, os.O_RDWR))
    except OSError as error:
        return error.errno
    return 0


def test_a_cover_refuses_writes_and_allows_reads_until_it_is_lifted(image):
    assert not is_covered(image) and not uncover(image)
    cover(image)
    cover(image)
    assert is_covered(image) and len(stacked_on(image)) == 1
    assert errno_of(os.open, image) == errno.EROFS and run("cat", image).stdout == "data"
    assert uncover(image) and not is_covered(image) and not stacked_on(image)
    assert errno_of(os.open, image) == 0


def test_the_owner_writes_locks_and_reopens_while_the_cover_holds(image):
    cover(image)
    before = mounts()
    with open(open_writable(image, os.O_RDWR), "r+b", buffering=0) as owned, open(image, "rb") as reader:
        assert [mount for mount in mounts() if mount not in before and "volrep-bind-" in mount.target] == []
        assert errno_of(os.open, image) == errno.EROFS and not os.get_inheritable(owned.fileno())
        fcntl.flock(owned, fcntl.LOCK_EX)
        with pytest.raises(BlockingIOError):
            fcntl.flock(reader, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with open(reopen(owned.fileno(), os.O_RDWR), "r+b") as again:
            again.write(b"D")
        script = f"import os; os.pwrite(os.open('/proc/self/fd/{owned.fileno()}', os.O_RDWR), b'A', 1)"
        run(sys.executable, "-c", script, pass_fds=[owned.fileno()])
        assert reader.read() == b"DAta"
        uncover(image)
        assert owned.write(b"x") == 1


def test_a_reader_is_still_named_once_the_cover_that_it_came_through_has_gone(image):
    cover(image)
    with open(image, "rb") as file, subprocess.Popen(["sleep", "60"], stdin=file) as reader:
        uncover(image)
        found = holders(image, own_pids=[os.getpid()])
        reader.kill()
    assert found == [f"process {reader.pid} (sleep)"]


@pytest.mark.parametrize("options", ["ro", "ro,nosuid,nodev,noexec,noatime,nodiratime"])
def test_an_operators_read_only_mount_is_neither_lifted_nor_bypassed(image, options):
    run("mount", "--bind", "-o", options, image, image)
    cover(image)
    assert not is_covered(image) and not uncover(image) and len(stacked_on(image)) == 1
    assert errno_of(open_writable, image) == errno.EROFS


@pytest.mark.parametrize("options", ["remount,bind,ro", "remount,ro"])
def test_a_filesystem_made_read_only_under_a_cover_stays_so(image, options):
    cover(image)
    run("mount", "-o", options, os.path.dirname(image))
    assert errno_of(open_writable, image) == errno.EROFS


def test_a_file_that_the_operator_mounted_in_is_the_one_covered(image):
    with open(other := image + ".other", "wb") as file:
        file.write(b"other")
    run("mount", "--bind", "--make-private", other, image)
    cover(image)
    with open(open_writable(image, os.O_RDWR), "r+b") as owned:
        owned.write(b"O")
    assert uncover(image) and run("cat", image, other).stdout == "OtherOther"


def test_links_are_followed_and_what_is_not_a_file_is_left_alone(image):
    os.symlink(image, link := image + ".link")
    cover(link)
    assert is_covered(image) and errno_of(open_writable, link) == 0 and uncover(link)
    os.truncate(image, 4096)
    with loop.attached(image, 512) as device:
        cover(device)
        assert not stacked_on(device)
    assert not is_covered(image + ".missing") and not uncover(image + ".missing")
    with pytest.raises(FileNotFoundError, match="missing"):
        cover(image + ".missing")


def test_removing_a_dead_fuse_mount_leaves_the_cover(image):
    cover(image)
    os.close(mount_fuse(image, "volrep-test"))
    cover(image)
    assert stacked_on(image) == ["tmpfs", FILESYSTEM]
    assert is_covered(image) and not is_covered(image, on_top=True) and not uncover(image)
    assert not leftovers.is_served(image) and stacked_on(image) == ["tmpfs"]
    assert not unmount_fuse(image) and is_covered(image)


def test_a_fuse_mount_is_not_covered_over(image):
    fd = mount_fuse(image, "volrep-test")
    os.close(fd)
    cover(image)
    assert stacked_on(image) == [FILESYSTEM] and not is_covered(image)
    unmount(image)


def test_another_mount_namespace_sees_the_cover_and_what_is_mounted_on_it(image):
    command = ["unshare", "--mount", "--propagation", "slave", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as service:

        def seen():
            listing = run("findmnt", "-N", service.pid, "-nlo", "FSTYPE,VFS-OPTIONS", "-M", image, check=False).stdout
            return [line.split(",")[0].split() for line in listing.splitlines()]

        service.stdout.readline()
        cover(image)
        os.close(mount_fuse(image, "volrep-test"))
        assert seen() == [["tmpfs", "ro"], [FILESYSTEM, "rw"]]
        assert unmount_fuse(image) and uncover(image) and seen() == []


def test_without_the_right_to_mount_nothing_is_covered(image):
    script = f"from volrep.kernel_shim.covers import cover; cover({image!r})"
    run("setpriv", "--bounding-set=-sys_admin", sys.executable, "-c", script)
    assert not stacked_on(image)
