"""A backup's images, claimed for this node for as long as it is one."""

import contextlib
import os
from collections.abc import Callable

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.base.layout import Layout
from volrep.agent.volume.images import claimed, create_image
from volrep.agent.volume.last_write import NotedDisks
from volrep.agent.volume.local import Home
from volrep.agent.volume.note_paths import note_path
from volrep.kernel_shim import covers
from volrep.kernel_shim.holders import holders
from volrep.kernel_shim.images import is_device


class CopyFiles:
    """An image whose path an application may know is covered, so that a restarted one cannot write the backup.

    `forget_state` is called before one of volrep's own images is made afresh.
    """

    def __init__(self, layout: Layout, home: Home, forget_state: Callable[[], None]) -> None:
        descriptor, self._images = home.local.descriptor, home.images
        for image in self._images:
            if home.owns(image) and not os.path.exists(image):
                forget_state()
                create_image(image, 0)
            elif not os.path.exists(image):
                raise VolrepError(
                    f"{image} is missing. Put it back, or run `volrep adopt {descriptor.name} --image PATH`."
                )
        with contextlib.ExitStack() as opened:
            self._claims = opened.enter_context(claimed(self._images))
            for image in self._images:
                if home.local.was_served or not home.owns(image):
                    covers.cover(image)
            self.disks = NotedDisks(self._claims, note_path(layout, f"{descriptor.id}-copy"))
            opened.callback(self.disks.close)
            self.has_devices = any(map(is_device, self._claims))
            self._resources = opened.pop_all()

    def write_back(self) -> None:
        """Syncs on descriptors of its own. Each descriptor is told of an error, so the sync that counts gets it too."""
        for fd in self._claims:
            with contextlib.suppress(OSError):
                os.fdatasync(fd)

    def drop_cache(self) -> None:
        for fd in self.disks.fds:
            with contextlib.suppress(OSError):
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)

    def check_unused(self) -> None:
        for image in self._images:
            users = holders(image, own_pids=[os.getpid()])
            # The kernel's claim on a device is this node's own.
            if users := [user for user in users if os.path.isfile(image) or user.startswith("process")]:
                raise Refused(f"The copy {image} is in use by {', '.join(users)}. Stop or unmount that first.")

    def close(self) -> None:
        self._resources.close()
