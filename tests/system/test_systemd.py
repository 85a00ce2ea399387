"""The units under a real systemd, booted in a container on a throwaway overlay of this machine's root."""

import contextlib
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from volrep.agent.base.layout import Layout
from volrep.kernel_shim import loop
from volrep.kernel_shim.mounts import FILESYSTEM, mounts

from support.machine import eventually, run
from support.nodes import VOLREP

pytestmark = [
    pytest.mark.root,
    pytest.mark.xdist_group("systemd"),
    pytest.mark.skipif(not shutil.which("systemd-nspawn"), reason="needs systemd-container"),
]

REPOSITORY = Path(__file__).parents[2]
# Loop devices are labelled after the state directory, and are shared with any other run on this machine.
STATE, PEER = f"/srv/node state {os.getpid()}", f"/srv/peer-{os.getpid()}"
PROGRAM = "/opt/volrep 100%/volrep"
REBOOTED = 133

# The machine's own units and fstab stay out of the container, so that it starts nothing of theirs.
BOOT = f"""
set -e
for group in $GROUPS_TO_JOIN; do echo $$ > $group/cgroup.procs; done
mount -t tmpfs none /run
mount -t tmpfs none layers
mkdir layers/upper layers/work
mount -t overlay none -o lowerdir=/,upperdir=layers/upper,workdir=layers/work root
rm -rf root/etc/systemd/system root/etc/default/volrep root/etc/init.d root/var/log/journal
mkdir -p root/etc/systemd/system root/var/log/journal root/srv
: > root/etc/fstab
tr -d - < /proc/sys/kernel/random/uuid > root/etc/machine-id
code={REBOOTED}
while [ $code = {REBOOTED} ]; do code=0; systemd-nspawn "$@" || code=$?; done
"""

SET_UP = f"""
mkdir -p '{os.path.dirname(PROGRAM)}' /srv/db
cp {shlex.quote(VOLREP)} '{PROGRAM}'
ln -sf '{PROGRAM}' /usr/bin/volrep
cat > /etc/systemd/system/peer.service <<END
[Unit]
Before=volrep.service
[Service]
Type=notify
ExecStart=/usr/bin/volrep start --dir {PEER} --name peer --listen 127.0.0.1:7450
[Install]
WantedBy=multi-user.target
END
'{PROGRAM}' service install
systemctl enable --now peer
truncate -s 32M '/srv/my db.img'
mkfs.ext4 -q '/srv/my db.img'
printf '\\357\\273\\277' > /etc/default/volrep
printf '%s\\r\\n' 'VOLREP_DIR={STATE}' VOLREP_NAME=main VOLREP_LISTEN=127.0.0.1:7440 >> /etc/default/volrep
printf 'VOLREP_IMAGES="/srv/my db.img"\\r\\nVOLREP_JOIN=%s\\r\\n' $(volrep invite --dir {PEER}) >> /etc/default/volrep
echo /run/volrep/dev/my-db /srv/db ext4 _netdev,nofail,x-systemd.requires=volrep-volume@my-db.service 0 0 > /etc/fstab
systemctl enable volrep remote-fs.target
systemctl daemon-reload
systemctl start srv-db.mount
"""

WRITER = """
n=0
while [ ! -e /run/enough ]; do
    n=$((n + 1))
    echo $n | dd of=/srv/db/count conv=fsync status=none
    echo $n > /run/count
done
"""


class Container(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="volrep-boot-")))
        self.groups, self.leader = [], None

    def boot(self):
        for name in ("layers", "root"):
            (self.folder / name).mkdir()
        self._make_groups()
        # Copies of other tests' mounts would keep their devices busy.
        needed = [self.folder, REPOSITORY, Path(sys.prefix), Path(sys.base_prefix)]
        foreign = [m.target for m in mounts() if m.filesystem == FILESYSTEM or m.source.startswith("/dev/loop")]
        foreign = [target for target in reversed(foreign) if not any(p.is_relative_to(target) for p in needed)]
        script = "".join(f"umount -clq {shlex.quote(target)}\n" for target in foreign) + BOOT
        options = [
            "--boot", "--directory=root", f"--machine={self.folder.name.replace('_', '0')}", "--register=no",
            "--keep-unit", "--private-network", "--link-journal=no", "--console=pipe", "--capability=CAP_IPC_LOCK",
            "--bind=/dev/fuse", "--bind=/dev/loop-control",
            *(f"--bind-ro={path}" for path in dict.fromkeys(needed[1:]) if path != Path("/usr")),
            "--", "--unit=multi-user.target",
        ]  # fmt: skip
        with (self.folder / "console").open("wb") as console:
            self.process = subprocess.Popen(
                ["unshare", "--mount", "--propagation=private", "sh", "-c", script, "sh", *options],
                cwd=self.folder, env=os.environ | {"GROUPS_TO_JOIN": " ".join(map(str, self.groups))},
                stdin=subprocess.DEVNULL, stdout=console, stderr=console, start_new_session=True,
            )  # fmt: skip
        self.callback(self._halt)
        self.await_boot()

    def await_boot(self, other_than=None):
        def has_booted():
            assert self.process.poll() is None, (self.folder / "console").read_text(errors="replace")
            self.leader = self._find_leader()
            return self.leader not in (None, other_than) and self.sh(
                "systemctl is-system-running", check=False
            ).strip() in ("running", "degraded")

        eventually(has_booted, 120)

    def sh(self, script, check=True):
        enter = ["nsenter", "--all", "--root", "--wd", f"--target={self.leader}"]
        return run(*enter, "sh", "-ec", script, check=check, env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}).stdout

    def show(self, unit, key):
        return self.sh(f"systemctl show --value --property={key} {unit}").strip()

    def status(self):
        return json.loads(self.sh("volrep status --json", check=False) or "{}")

    def _find_leader(self):
        for nspawn in _children(self.process.pid):
            for child in _children(nspawn):
                with contextlib.suppress(OSError):
                    if Path(f"/proc/{child}/comm").read_text() == "systemd\n":
                        return child
        return None

    def _make_groups(self):
        """The container's systemd manages the control group that it is started in."""
        roots = {"name=systemd": "/sys/fs/cgroup/systemd", "": next(
            (mount.target for mount in mounts() if mount.filesystem == "cgroup2"), None
        )}  # fmt: skip
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if root := roots.get(controllers):
                (group := Path(root + path) / self.folder.name).mkdir()
                self.groups.append(group)
                self.callback(eventually, lambda group=group: _remove_group(group))

    def _halt(self):
        if self.process.poll() is None:
            # A clean shutdown detaches the loop devices, which belong to the machine.
            if leader := self._find_leader():
                os.kill(leader, signal.SIGRTMIN + 4)
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(60)
        if self.process.poll() is None:
            if leader := self._find_leader():
                os.kill(leader, signal.SIGKILL)
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait(60)
        for device in own_loop_devices():
            loop.detach(device)


def own_loop_devices():
    labels = {Layout(directory).label for directory in (STATE, PEER)}
    devices = [f"/dev/{entry.parent.name}" for entry in Path("/sys/block").glob("loop*/loop")]
    return [device for device in devices if loop.tag_of(device) in labels]


def _children(pid):
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            found += map(int, listing.read_text().split())
    return found


def _remove_group(group):
    with contextlib.suppress(OSError):
        for folder, _, _ in os.walk(group, topdown=False):
            os.rmdir(folder)
    return not group.exists()


@pytest.fixture(scope="module")
def booted():
    with Container() as container:
        container.boot()
        try:
            container.sh(SET_UP)
        except AssertionError:
            print(container.sh("journalctl --no-pager -n 60"))
            raise
        yield container


@pytest.fixture
def box(booted):
    yield booted
    print(booted.sh("journalctl --no-pager -n 80", check=False))


@contextlib.contextmanager
def writing(box):
    """Fails unless flushed writes succeed before, throughout and after."""

    def count():
        return int(box.sh("cat /run/count", check=False) or 0)

    box.sh(f"rm -f /run/enough /run/count; cat > /run/writer <<'END'{WRITER}END")
    box.sh("systemd-run --unit=writer --remain-after-exit sh -e /run/writer")
    eventually(count)
    yield
    reached = eventually(count)
    eventually(lambda: count() > reached)
    box.sh("touch /run/enough")
    eventually(lambda: box.show("writer", "SubState") != "running")
    assert box.show("writer", "Result") == "success"
    box.sh("systemctl stop writer")


def test_the_mount_starts_the_service_whose_mounts_everyone_sees(box):
    status = box.status()
    assert (status["node"], status["volumes"][0]["disks"][0]["file"]) == ("main", "/srv/my db.img")
    assert box.sh("findmnt -no SOURCE /srv/db").strip() == status["volumes"][0]["disks"][0]["device"]
    cover, frontend = map(str.split, box.sh("findmnt -no FSTYPE,VFS-OPTIONS '/srv/my db.img'").splitlines())
    assert frontend[0] == FILESYSTEM and cover[1].startswith("ro,")
    checks = {finding["check"] for finding in json.loads(box.sh("volrep doctor --json"))["findings"]}
    assert "fuse" in checks and "namespace" not in checks
    assert eventually(lambda: box.show("volrep", "WatchdogTimestampMonotonic") != "0")
    assert (
        box.sh("systemd-analyze verify --man=no volrep.service volrep-volume@x.service volrep-drill@x.timer 2>&1") == ""
    )


def test_neither_a_crash_of_the_agent_nor_a_reload_fails_a_write(box):
    keeper, agents = box.show("volrep", "MainPID"), [box.status()["agent_pid"]]
    with writing(box):
        box.sh(f"kill -KILL {agents[0]}")
        agents.append(eventually(lambda: (pid := box.status().get("agent_pid")) not in agents and pid))
        box.sh("systemctl reload volrep")
        assert box.status()["agent_pid"] not in agents
    assert (box.show("volrep", "MainPID"), box.show("volrep", "NRestarts")) == (keeper, "0")
    assert box.show("volrep", "ActiveState") == "active"


def test_a_crash_of_the_keeper_restarts_the_service_and_mounts_again(box):
    before = box.show("srv-db.mount", "InvocationID")
    box.sh("echo flushed > /srv/db/kept; sync /srv/db/kept /srv/db")
    box.sh(f"kill -KILL {box.show('volrep', 'MainPID')}")
    eventually(
        lambda: (
            box.show("srv-db.mount", "InvocationID") != before and box.show("srv-db.mount", "SubState") == "mounted"
        ),
        60,
    )
    assert box.sh("cat /srv/db/kept; echo more > /srv/db/more; sync /srv/db/more") == "flushed\n"
    assert box.show("volrep", "NRestarts") == "1"


def test_the_timer_drills_on_a_backup_and_rests_on_the_primary(box):
    box.sh("truncate -s 16M /srv/other.img; mkfs.ext4 -q /srv/other.img")
    box.sh(f"export VOLREP_DIR={PEER}; volrep add other --image /srv/other.img; volrep wait other")
    box.sh("systemctl enable --now volrep-drill@other.timer; systemctl start volrep-drill@other volrep-drill@my-db")
    assert box.show("volrep-drill@other.timer", "NextElapseUSecRealtime")
    drills = {volume["name"]: volume["last_drill"] for volume in box.status()["volumes"]}
    assert drills["my-db"] is None and drills["other"]["passed"] and drills["other"]["checked"]
    assert box.sh("systemctl start volrep-volume@other || echo refused") == "refused\n"


def test_hooks_unmount_and_mount_around_a_switchover(box):
    box.sh(f"mkdir -p '{STATE}/hooks'")
    for hook, verb in (("promote", "start"), ("demote", "stop")):
        path = shlex.quote(f"{STATE}/hooks/{hook}")
        box.sh(f"printf '#!/bin/sh\\nsystemctl {verb} srv-db.mount\\n' > {path}; chmod +x {path}")
    box.sh("echo moved > /srv/db/moved; volrep switchover my-db --to peer")
    assert box.show("srv-db.mount", "ActiveState") == "inactive"
    assert box.sh("volrep switchover my-db --to main >&2; cat /srv/db/moved") == "moved\n"


def test_a_reboot_unmounts_before_the_node_stops_and_mounts_after_it_starts(box):
    box.sh("echo unflushed > /srv/db/late")
    os.kill(leader := box.leader, signal.SIGRTMIN + 5)
    box.await_boot(other_than=leader)
    assert box.sh("systemctl is-active srv-db.mount; cat /srv/db/late") == "active\nunflushed\n"
    entries = map(json.loads, box.sh("journalctl --boot=-1 --output=json _PID=1").splitlines())
    stops = [(e.get("UNIT"), e.get("JOB_RESULT", "begun")) for e in entries if e.get("JOB_TYPE") == "stop"][::-1]
    assert stops.index(("volrep.service", "done")) < stops.index(("volrep.service", "begun"))
    assert stops.index(("volrep.service", "begun")) < stops.index(("srv-db.mount", "done"))
    box.sh("volrep verify my-db")


def test_stopping_leaves_a_plain_clean_image_and_uninstalling_leaves_no_unit(box):
    assert box.sh("volrep service uninstall || echo $?") == "4\n"
    box.sh("systemctl stop volrep")
    assert box.show("volrep", "Result") == "success"
    assert not {"/srv/db", "/srv/my db.img"} & set(box.sh("findmnt -lno TARGET").splitlines())
    assert "needs_recovery" not in box.sh("e2fsck -fn '/srv/my db.img'; dumpe2fs -h '/srv/my db.img'")
    box.sh("volrep service uninstall; test -s /etc/default/volrep")
    assert box.sh("find /etc/systemd/system -name 'volrep*'") == ""
