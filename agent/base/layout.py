"""Where things lie in a node's state directory, and small files that are replaced whole.

lock               held for as long as the node runs
node.json          remembered options, and whether the node is a member yet
identity.json      its private key and certificate
members.json       the other nodes, as last heard
clone.json         there only if another running node had this one's identity first
alerts.json        the warnings that the alert hook has been told of, and what it is still owed
cluster.mdb        its share of the metadata
volumes/<id>/      volume.json, the intent map, the stores, and the images that volrep made
replaced-blocks/   what repairs have replaced, for the operator to look at and delete
reserve/           space that is given up when the disk is full
hooks/             the operator's executables
run/               sockets, files for devices to be served from, and throwaway views
"""

import contextlib
import json
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from volrep.agent.base.errors import Refused, VolrepError
from volrep.agent.base.reserve import Reserve

FILE_FORMAT = 1
SYSTEM_DIRECTORY = Path("/var/lib/volrep")
SERVICE_ENV_FILE = Path("/etc/default/volrep")

_LONGEST_SOCKET_PATH = 107


def default_directory() -> Path:
    if os.geteuid() == 0:
        return SYSTEM_DIRECTORY
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "volrep"


class Layout:
    def __init__(self, root: Path | str) -> None:
        self.root = Path(os.path.realpath(os.path.expanduser(root)))
        self.lock, self.node, self.identity = self.root / "lock", self.root / "node.json", self.root / "identity.json"
        self.cluster, self.volumes, self.hooks = self.root / "cluster.mdb", self.root / "volumes", self.root / "hooks"
        self.members, self.run = self.root / "members.json", self.root / "run"
        self.control, self.views = self.run / "control.sock", self.run / "views"
        self.reserve = Reserve(self.root / "reserve")

    @property
    def label(self) -> str:
        """A tag for what this node creates outside its directory, such as mounts, so that it can find them again."""
        return "volrep-" + _digest(os.fsencode(self.root))[:12]

    @property
    def spare_sockets(self) -> Path:
        return Path("/run" if os.geteuid() == 0 else os.environ.get("XDG_RUNTIME_DIR") or "/tmp") / self.label

    def make_shared(self) -> Path:
        """A folder that anyone may pass through, for what a volume's `group` must reach."""
        (folder := _own_folder(self._shared)).chmod(0o711)
        return folder

    def shared_folders(self) -> list[Path]:
        """Those that `make_shared` has made."""
        return _own_folders(self._shared)

    @property
    def _shared(self) -> Path:
        return Path("/run" if os.geteuid() == 0 else "/tmp") / f"{self.label}-group"

    def nbd_socket(self, name: str) -> Path:
        """Clients connect by path, so this falls back on a shorter one if it would exceed the kernel's limit."""
        short = name if len(name) <= 40 else f"{name[:31]}-{_digest(name.encode())[:8]}"
        folder = Path("/run/volrep") if self.root == SYSTEM_DIRECTORY else self.run / "nbd"
        if len(os.fsencode(folder / f"{short}.sock")) > _LONGEST_SOCKET_PATH:
            folder = _own_folder(self.spare_sockets)
        make_private(folder)
        return folder / f"{short}.sock"

    @contextlib.contextmanager
    def control_address(self) -> Iterator[str]:
        """A name for the control socket that is short enough however deep the directory lies."""
        folder = os.open(self.run, os.O_PATH | os.O_DIRECTORY)
        try:
            yield f"/proc/self/fd/{folder}/{self.control.name}"
        finally:
            os.close(folder)


def _own_folder(wanted: Path) -> Path:
    """Any user can take a name in /tmp first. Then a folder with a random suffix stands in for it."""
    import tempfile

    with contextlib.suppress(FileExistsError):
        wanted.mkdir(0o700, parents=True)
    return next(iter(_own_folders(wanted)), None) or Path(tempfile.mkdtemp(prefix=f"{wanted.name}.", dir=wanted.parent))


def _own_folders(wanted: Path) -> list[Path]:
    found = []
    for folder in (wanted, *sorted(wanted.parent.glob(f"{wanted.name}.*"))):
        with contextlib.suppress(FileNotFoundError):
            if stat.S_ISDIR((status := folder.lstat()).st_mode) and status.st_uid == os.geteuid():
                found.append(folder)
    return found


def _digest(data: bytes) -> str:
    import hashlib  # it loads OpenSSL, which most commands have no use for

    return hashlib.sha256(data).hexdigest()


def make_private(folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.geteuid():
        raise Refused(f"{folder} belongs to another user. Run volrep as that user, or choose another --dir.")
    if status.st_mode & 0o077:
        folder.chmod(0o700)


def sync_directory(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Atomic and durable."""
    draft = path.with_name(path.name + ".new")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
        json.dump({"format": FILE_FORMAT, **content}, file, indent=2)
        file.write("\n")
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    sync_directory(path.parent)


def read_json(path: Path) -> dict[str, Any] | None:
    try:
        content: dict[str, Any] = json.loads(path.read_bytes())
        found = int(content.pop("format"))
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged_file(path) from None
    if found > FILE_FORMAT:
        raise Refused(
            f"{path} has format {found}, and this release reads up to format {FILE_FORMAT}. "
            "Install the newer volrep that wrote it."
        )
    return content


def damaged_file(path: Path) -> VolrepError:
    return VolrepError(f"{path} is damaged. Restore it from a copy of the state directory; the images are unharmed.")
