"""The machine that the volumes are on. They reach its keeper, files, hooks and network only through this class."""

import contextlib
import os
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from volrep.agent.base.clock import boot_time_seconds
from volrep.agent.base.errors import VolrepError
from volrep.agent.base.frontend_names import Frontend
from volrep.agent.base.layout import Layout
from volrep.agent.base.settings import ServiceAddress
from volrep.agent.keeper.wire import KeeperClient
from volrep.agent.net import netlink
from volrep.agent.replication.backup.moments import Moment
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.disks import Disks
from volrep.agent.store.view import overlay_in
from volrep.agent.volume import hooks, stalls
from volrep.agent.volume.backup import diverged, moving
from volrep.agent.volume.backup.copy_files import CopyFiles
from volrep.agent.volume.frontends.readers import ReaderFrontend
from volrep.agent.volume.head.path import HeadPath
from volrep.agent.volume.kept_copies import KeptCopies
from volrep.agent.volume.kept_folders import KeptFolders
from volrep.agent.volume.lifecycle_terms import MoveCopy
from volrep.agent.volume.local import FILE, Home, Local
from volrep.agent.volume.primary import replacing
from volrep.agent.volume.primary.replaced_blocks import keep_replaced
from volrep.agent.volume.primary.spare_ring import SpareRings
from volrep.agent.volume.primary.write_path import Allowance, StreamStart, WritePath
from volrep.kernel_shim import covers
from volrep.kernel_shim.patches import Patch

_T = TypeVar("_T")


class Host:
    def __init__(self, layout: Layout, keeper: KeeperClient, keep_seconds: float | None = None) -> None:
        self._layout, self._keeper = layout, keeper
        self.kept = KeptCopies(KeptFolders(layout), keep_seconds)
        self._lock = threading.Lock()
        self._allowances: dict[str, Allowance] = {}
        self._spare_rings = SpareRings()
        greeting = keeper.call("hello")
        self._is_restart, self.keeper_has_heads = greeting["request"] is None, "heads" in greeting
        self._first_sessions = set(greeting.get("heads", ()))

    def load_homes(self) -> tuple[list[Home], dict[str, str]]:
        """The volumes in the state directory, and by id why any could not be read."""
        homes, troubles = [], {}
        for path in sorted(self._layout.volumes.glob(f"*/{FILE}")):
            try:
                homes.append(Home.load(path.parent))
            except VolrepError as error:
                troubles[path.parent.name] = str(error)
        return homes, troubles

    def has_home(self, volume: str) -> bool:
        return (self._layout.volumes / volume / FILE).exists()

    def make_home(self, local: Local) -> Home:
        return Home.create(self._layout.volumes / local.descriptor.id, local)

    def make_room(self) -> bool:
        """Draws on the reserve if the state directory is full. False if there is still no room for a change of role."""
        return self._layout.reserve.make_room()

    def with_reserve(self, action: Callable[[], _T]) -> _T:
        """Repeats `action`, drawing on the reserve, while it fails for lack of space."""
        return self._layout.reserve.retrying(action)

    def attach(self, home: Home, stream_start: Callable[[], StreamStart]) -> WritePath:
        """`stream_start` is called only if the keeper has not kept the write path open for an earlier agent."""
        with self._lock:
            volume = home.local.descriptor.id
            allowance = self._allowances.setdefault(volume, Allowance.for_volume(len(self._allowances)))
        with self._spare_rings.taken(volume) as spare_ring:
            return WritePath(self._layout, self._keeper, home, allowance, stream_start, spare_ring)

    def prepare_write_path(self, home: Home) -> None:
        """Makes an `attach` that follows soon quicker. A keeper from before heads takes no memory from the agent."""
        if self.keeper_has_heads:
            self._spare_rings.prepare(home.local.descriptor.id, Allowance.for_volume(len(self._allowances)).ring_bytes)

    def has_write_path(self, home: Home) -> bool:
        return home.local.descriptor.id in self._keeper.call("hello")["volumes"]

    def close_write_path(self, home: Home) -> None:
        """For a volume that is a backup now."""
        self._keeper.call("close", volume=home.local.descriptor.id, settled=True)
        with self._lock:
            self._allowances.pop(home.local.descriptor.id, None)

    def had_session(self, home: Home) -> bool:
        """Whether the keeper had one when this agent started."""
        return home.local.descriptor.id in self._first_sessions

    def head_path(self, home: Home) -> HeadPath:
        return HeadPath(self._layout, self._keeper, home)

    def stalled_on(self, home: Home) -> str:
        return stalls.stalled_on(home.path, home.images)

    def has_lost_images(self, home: Home) -> bool:
        """Whether the images were volrep's own and are all gone, so that a former primary has nothing to set aside."""
        return not home.beneath and all(home.owns(image) and not os.path.lexists(image) for image in home.given_images)

    def release_images(self, home: Home, images: Sequence[str], *, delete_own: bool = False) -> None:
        """Leaves them as plain files."""
        with self._lock:
            self._allowances.pop(home.local.descriptor.id, None)
        for image in images:
            covers.uncover(image)
            if delete_own and home.owns(image):
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(image)

    def open_copy(self, home: Home, forget_state: Callable[[], None]) -> CopyFiles:
        return CopyFiles(self._layout, home, forget_state, is_restart=self._is_restart)

    def open_readers(self, name: str, replica: Replica, is_current: Callable[[], bool]) -> ReaderFrontend:
        return ReaderFrontend(self._layout, name, replica, is_current)

    def prepare_copy(self, home: Home, command: MoveCopy, sizes: Sequence[int], replica: Replica | None) -> moving.Move:
        """Checks or makes the images that a copy is to move to, and fills them from `replica`."""
        return moving.prepare(command.call, home, command.paths, sizes, replica)

    def accept_images(self, home: Home, command: MoveCopy, *, is_superseded: bool) -> bool:
        """For a primary that could not open its images. Says whether it will open these in their place."""
        if self.has_write_path(home) or (is_superseded and not replacing.may_be_its_images(home, command.paths)):
            return False
        replacing.accept(home, command.paths)
        return True

    def write_out(self, home: Home, replica: Replica, moment: Moment) -> None:
        diverged.write_out(home, replica, moment)

    def keep_superseded_images(self, home: Home) -> None:
        diverged.keep_superseded_images(home)

    def keep_replaced(self, volume: str, patches: Mapping[str, Patch]) -> str:
        """Returns the folder, of which there is one for each volume and day."""
        folder = self._layout.root / "replaced-blocks" / f"{volume}-{time.strftime('%Y-%m-%d', time.gmtime())}"
        keep_replaced(folder, patches)
        return str(folder)

    def scratch_disks(self, sizes: Sequence[int]) -> Disks:
        """Blank disks in files that nobody can see, and that go when they are closed."""
        with contextlib.ExitStack() as files:
            fds = [files.enter_context(tempfile.TemporaryFile(dir=self._layout.views)).fileno() for _ in sizes]
            return overlay_in(fds, sizes)

    def run_hook(self, hook: str, volume: str, frontends: Sequence[Frontend]) -> None:
        hooks.run_hook(self._layout, hook, volume, frontends)

    def hook_version(self, hook: str) -> object:
        return hooks.version_of(self._layout.hooks / hook)

    def hold_address(self, address: ServiceAddress, until: float, *, announce: bool) -> float:
        """Holds the address no longer than `until`, and returns when it lapses. The kernel counts whole seconds."""
        now = boot_time_seconds()
        if (lifetime_seconds := int(until - now)) < 1:
            return 0.0
        netlink.hold_address(*address, lifetime_seconds)
        if announce:
            netlink.announce_address(*address)
        return now + lifetime_seconds

    def release_address(self, address: ServiceAddress) -> None:
        netlink.release_address(*address)
