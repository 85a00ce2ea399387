"""What stands in for `Host`, the only way in which a volume reaches its machine."""

from contextlib import closing, nullcontext
from pathlib import Path
from types import SimpleNamespace

from volrep.agent.base.errors import Refused
from volrep.agent.replication.backup.moments import open_view, sizes_at
from volrep.agent.store.disks import check_readable
from volrep.agent.volume.host import Host
from volrep.agent.volume.kept_copies import KeptCopies
from volrep.agent.volume.local import Home

from simulation.replication.capture import IntentFile
from simulation.replication.head_path import FakeHeadPath
from simulation.replication.kept_folders import FakeKeptFolders
from simulation.replication.machine import Violation
from simulation.replication.oracle import digest_of
from simulation.replication.storage import FakeDisks, File
from simulation.replication.write_path import FakeWritePath


class FakeHome(Home):
    def __init__(self, node):
        super().__init__(Path("/volume"), node.record)
        self._node, self.folder = node, node.folder

    def drop_intent(self):
        self._node.machine.step()
        self._node.intent = IntentFile()

    def abandon(self, **_):
        if self._node in self._node.world.holders:
            raise Violation(f"{self._node.name} lets go of a volume that was never removed")
        self._node.machine.step()
        self._node.record = None

    def _write(self, local):
        machine = self._node.machine
        machine.step()
        if error := machine.failure("store"):
            raise error
        self._node.save_record(local)
        machine.step()


class _CopyDisks(FakeDisks):
    changed_by_another = False
    take_note = drop_note = staticmethod(lambda: None)


class FakeCopyFiles:
    has_devices = False
    drop_cache = check_unused = staticmethod(lambda: None)

    def __init__(self, node, home):
        node.paths.open(home)
        self._node, self.disks = node, _CopyDisks(node.machine, node.files)
        self.look_after, self.check_in_place = node.paths.restore, node.paths.check_in_place
        node.is_covered |= home.local.was_served

    def for_reading(self):
        return nullcontext(self._node.files)

    def is_displaced(self):
        return bool(self._node.paths.replacements)

    def check_durable(self):
        self.check_in_place()
        check_readable(self.disks)

    def write_back(self):
        """A sync that would fail is left to the one that counts, which gets the error."""
        machine = self._node.machine
        for file in self._node.files:
            machine.step()
            if not machine.failures["sync"] and "sync" not in machine.broken:
                file.sync()

    def close(self):
        self.disks.close()


class FakeHost:
    """Addresses go through the real methods, down to `netlink`."""

    hold_address, release_address = Host.hold_address, Host.release_address
    keeper_has_heads = True

    def __init__(self, node):
        self._node, self.kept = node, KeptCopies(FakeKeptFolders(node), node.world.plan.keep_seconds)
        self._had_session = node.session is not None
        self.run_hook, self.hook_version = node.services.run_hook, lambda _: node.services.hook_version
        self.make_room, self.with_reserve = node.machine.space.make_room, node.machine.space.retrying

    def load_homes(self):
        return [FakeHome(self._node)] if self._node.record else [], {}

    def has_home(self, _volume):
        return self._node.record is not None

    def make_home(self, local):
        self._node.machine.step()
        self._node.record = local
        return FakeHome(self._node)

    def had_session(self, _home):
        return self._had_session

    def head_path(self, _home):
        return FakeHeadPath(self._node)

    def attach(self, home, stream_start):
        return FakeWritePath(self._node, home, stream_start)

    def has_write_path(self, _home):
        return self._node.keeper is not None

    def prepare_write_path(self, _home):
        pass

    def close_write_path(self, _home):
        self._node.close_keeper(settled=True)

    def stalled_on(self, _home):
        return None

    def has_lost_images(self, _home):
        return False

    def release_images(self, _home, _images, **_):
        self._node.is_covered = False

    def open_copy(self, home, _forget_state):
        return FakeCopyFiles(self._node, home)

    def open_readers(self, _name, _replica, _is_current):
        return SimpleNamespace(frontends=[], close=lambda: None)

    def keep_replaced(self, _volume, patches):
        self._node.machine.step()
        if error := self._node.machine.failure("store"):
            raise error
        self._node.world.note("replaced blocks kept", *patches)
        return "/replaced-blocks"

    def scratch_disks(self, sizes):
        return FakeDisks(self._node.machine, [File(bytes(size)) for size in sizes])

    def write_out(self, _home, replica, moment):
        node = self._node
        try:
            with replica.lock:
                view = open_view(replica, moment, written := self.scratch_disks(sizes_at(replica, moment)))
            with closing(view):
                view.fill()
        except OSError as error:
            raise Refused(f"The writes that were set aside cannot be saved to a file ({error}).") from None
        node.custody.files.add(digest_of(file.data for file in written.files))
        if moment.point:
            return
        if node.set_aside and [file.data for file in written.files] != node.set_aside[1]:
            raise Violation(f"what {node.name} wrote out is not the image that it had as primary")
        node.set_aside = None
