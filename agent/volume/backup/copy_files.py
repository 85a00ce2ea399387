"""A backup's images, claimed for this node for as long as it is one."""

import contextlib
import errno
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from volrep.agent.base.errors import Refused, VolrepError, describe
from volrep.agent.base.layout import Layout, sync_directory
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.disks import check_readable
from volrep.agent.volume.backup.restoring import restore
from volrep.agent.volume.candidates import identify, reading
from volrep.agent.volume.identity import Identity
from volrep.agent.volume.image_watch import ImageWatch
from volrep.agent.volume.images import claimed, create_image, users_of, writable_disks
from volrep.agent.volume.last_write import NotedDisks
from volrep.agent.volume.local import Home
from volrep.agent.volume.note_paths import note_path
from volrep.agent.volume.recognition import claimed_images, has_other_files, is_own
from volrep.kernel_shim import covers, inodes
from volrep.kernel_shim.images import is_device, reopen

_log = logging.getLogger(__name__)


class CopyFiles:
    """An image whose path an application may know is covered, so that a restarted one cannot write the backup.

    `forget_state` is called before one of volrep's own images is made afresh. `is_restart` is for `claimed_images`.
    """

    def __init__(self, layout: Layout, home: Home, forget_state: Callable[[], None], *, is_restart: bool) -> None:
        self._home, self._name, self._obstacle = home, home.local.descriptor.name, ""
        self._begun: dict[int, Identity] = {}
        for image in home.given_images:
            if home.owns(image) and image not in home.beneath and not os.path.lexists(image):
                forget_state()
                create_image(image, 0)
        with contextlib.ExitStack() as opened:
            claims = opened.enter_context(claimed_images(home, is_restart=is_restart))
            self.disks = NotedDisks(claims, note_path(layout, f"{home.local.descriptor.id}-copy"))
            opened.callback(self.disks.close)
            self.disks.changed_by_another |= has_other_files(home, claims)
            self._claims, self._syncers = claims, list[int]()
            for image, claim in zip(home.images, claims, strict=True):
                self._cover(image)
                self._syncers.append(reopen(claim, os.O_RDONLY))
                opened.callback(os.close, self._syncers[-1])
            self.has_devices = any(map(is_device, claims))
            self._watch = ImageWatch(home, claims)
            self._resources = opened.pop_all()

    def write_back(self) -> None:
        """Syncs on descriptors of its own. Each descriptor is told of an error, so the sync that counts gets it too."""
        for fd in self._syncers:
            with contextlib.suppress(OSError):
                os.fdatasync(fd)

    @contextlib.contextmanager
    def for_reading(self) -> Iterator[list[int]]:
        """Descriptors that carry no claim, and may be kept after the copy has closed."""
        with contextlib.ExitStack() as opened:
            fds = []
            for claim in self._claims:
                fds.append(reopen(claim, os.O_RDONLY))
                opened.callback(os.close, fds[-1])
            yield fds

    def drop_cache(self) -> None:
        for fd in self.disks.fds:
            with contextlib.suppress(OSError):
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def check_unused(self) -> None:
        for image in self._home.images:
            if image not in self._home.beneath and (users := users_of(image, is_claimed=True)):
                raise Refused(f"The copy {image} is in use by {', '.join(users)}. Stop or unmount that first.")

    def check_in_place(self) -> None:
        """Raises `OSError` unless a promotion, which opens the images by their paths, would get these."""
        for disk in self._watch.displaced():
            raise OSError(
                errno.ESTALE,
                f"{self._watch.describe(disk)}{self._obstacle}; put it back, "
                f"or run `volrep adopt {self._name} --image PATH` on that node",
            )
        if not self._home.path.is_dir():
            raise OSError(errno.ESTALE, f"{self._home.path} is gone; put it back, or restart that node")

    def check_durable(self) -> None:
        """Raises `OSError` unless what is written now would be found after a restart."""
        self.check_in_place()
        if self._watch.has_lost_folder():
            raise OSError(errno.ESTALE, f"{self._home.path} has been replaced; put it back, or restart that node")
        check_readable(self.disks)

    def look_after(self, replica: Replica) -> None:
        """Puts the copy back at its paths, if it has lost any and they may be written. The caller holds the lock."""
        try:
            if self._home.local.role == "backup" and (displaced := self._watch.displaced()):
                self._restore(replica, displaced)
            self._obstacle = ""
        except (VolrepError, OSError) as error:
            self._obstacle = f", and cannot be written again: {describe(error).partition('. ')[0].rstrip('.')}"
        self._watch.record()

    def is_displaced(self) -> bool:
        return bool(self._watch.displaced())

    def close(self) -> None:
        self._watch.close(is_settled=True)
        self._resources.close()

    def _cover(self, image: str) -> None:
        if self._home.local.was_served or not self._home.owns(image):
            covers.cover(image)

    def _restore(self, replica: Replica, displaced: list[int]) -> None:
        home, causes = self._home, [self._watch.describe(disk) for disk in displaced]
        places = {disk: os.path.realpath(home.given_images[disk]) for disk in displaced}
        for disk, place in places.items():
            if not os.path.exists(place):
                self._make_again(disk, place)
        with claimed(list(places.values()), exclusive=True) as fds:
            new = dict(zip(places, fds, strict=True))
            found = {disk: identify(fd, places[disk]) for disk, fd in new.items()}
            if not all(found[d] == self._begun.get(d) or is_own(home, d, fd, places[d]) for d, fd in new.items()):
                raise Refused("what is there now is not a copy of it")
            # Half restored, a file would no longer look like a copy, to the next try or to the next agent.
            self._begun = found
            home.save(identities=[found.get(disk) or home.identity(disk) for disk in range(len(home.images))])
            claims = [new.get(disk, claim) for disk, claim in enumerate(self._claims)]
            with contextlib.closing(writable_disks(claims)) as target:
                for place in places.values():
                    sync_directory(Path(place).parent)
                restore(replica, target, displaced, lambda: self._switch(new, places))
        _log.warning("%s: %s, so the copy has been written there again", self._name, " and ".join(causes))

    def _make_again(self, disk: int, place: str) -> None:
        """Only where it was deleted. A moved file may be wanted where it is, and a bare mount point is no place."""
        home, claim = self._home, self._claims[disk]
        if not home.owns(place):
            if not self._watch.is_deleted(disk):
                raise Refused("it still exists elsewhere")
            with reading(os.path.dirname(place)) as folder:
                is_same_filesystem = inodes.filesystem_of(folder) == inodes.filesystem_of(claim)
            if place != home.images[disk] or not is_same_filesystem:
                raise Refused("its path leads elsewhere now")
        create_image(place, 0)

    def _switch(self, new: dict[int, int], places: dict[int, str]) -> None:
        """The descriptors keep their numbers, so views and other threads carry on. The content is the same."""
        before = self._home.images
        with contextlib.ExitStack() as opened:
            changes = [(fd, self._claims[disk]) for disk, fd in new.items()]
            for disk, fd in new.items():
                for flags, old in ((os.O_RDWR, self.disks.fds[disk]), (os.O_RDONLY, self._syncers[disk])):
                    changes.append((reopen(fd, flags), old))
                    opened.callback(os.close, changes[-1][0])
            for fd, old in changes:
                os.dup2(fd, old, inheritable=False)
        self._home.images = [places.get(disk, image) for disk, image in enumerate(before)]
        self.disks.take_note()
        for disk in places:
            self._watch.moved(disk)
        for disk, place in places.items():
            covers.uncover(before[disk])
            self._cover(place)
