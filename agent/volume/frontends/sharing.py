"""Opens a volume's frontends to one group, and closes them to it again.

The state directory stays private. So the NBD socket and the stand-in files each get a second path, in a folder that
anyone may pass through. Every step can be repeated, by an agent that knows nothing of what an earlier one did.
"""

import contextlib
import errno
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from volrep.agent.base.frontend_names import Frontend, nbd_uri
from volrep.agent.base.layout import Layout
from volrep.agent.keeper.wire import KeeperClient
from volrep.kernel_shim import binds, grants
from volrep.kernel_shim.mounts import FILESYSTEM, mounts, unmount_fuse


@dataclass(frozen=True)
class Sharing:
    layout: Layout
    keeper: KeeperClient
    volume: str
    socket_name: str
    exports: Sequence[str]

    def grant(self, gid: int, private: Sequence[Frontend], stand_ins: Collection[Path]) -> list[Frontend]:
        """Returns the frontends by the paths that the group can reach."""
        folder = self.layout.make_shared()
        socket, shared = folder / self.socket_name, []
        self.keeper.call("share", volume=self.volume, nbd=str(socket), gid=gid)
        os.chown(socket, -1, gid)
        socket.chmod(0o660)
        for frontend, export in zip(private, self.exports, strict=True):
            file = frontend.file
            if frontend.device:
                grants.grant(frontend.device, gid)
            if file and Path(file) in stand_ins:
                file = _bind(file, _second_path(folder, export))
            shared.append(Frontend(file, frontend.device, nbd_uri(export, socket)))
        return shared

    def revoke(self, devices: Sequence[str]) -> None:
        """The second socket stays for the owner, whose scripts may have its URI."""
        for device in devices:
            grants.revoke(device)
        for folder in self.layout.shared_folders():
            with contextlib.suppress(FileNotFoundError):
                (folder / self.socket_name).chmod(0o600)
        self.unbind()
        try:
            self.keeper.call("share", volume=self.volume, nbd=None, gid=0)
        except OSError as error:
            if error.errno != errno.ENOSYS:  # a keeper of an earlier release has shared nothing
                raise

    def unbind(self) -> None:
        for folder in self.layout.shared_folders():
            for export in self.exports:
                _unbind(_second_path(folder, export))


def _second_path(folder: Path, export: str) -> Path:
    return folder / f"{export}.disk"


def _bind(file: str, second: Path) -> str:
    served = {mount.target: mount.device_number for mount in mounts() if mount.filesystem == FILESYSTEM}
    if file not in served:
        raise OSError(errno.ENOENT, "it is no longer mounted", file)
    if served.get(str(second)) != served[file]:
        _unbind(second)
        second.touch(0)
        binds.bind(file, str(second))
    return str(second)


def _unbind(path: Path) -> None:
    while unmount_fuse(str(path)):
        continue
    path.unlink(missing_ok=True)
