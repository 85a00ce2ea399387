"""What stands in for the files of kept copies. A node has them in `kept`, by name."""

from dataclasses import dataclass, field

from volrep.agent.store.checked_disks import CHECKSUMS
from volrep.agent.store.copy_on_write import HISTORY

from simulation.replication.storage import FakeDisks, FakeFolder, File


@dataclass
class KeptFolder:
    stores: FakeFolder
    files: list = field(default_factory=list)
    record: object = None


class FakeKeptFolders:
    """Its filesystem cannot share extents, so every image is copied."""

    def __init__(self, node):
        self._node, self._machine = node, node.machine

    def load(self):
        kept = self._node.kept
        for name in [name for name in kept if not self.has_history(name)]:
            del kept[name]
        return {name: folder.record for name, folder in kept.items()}, []

    def path_of(self, name):
        return f"/kept/{name}"

    def stores(self, name):
        return self._node.kept[name].stores

    def has_history(self, name):
        return name in self._node.kept and self.stores(name).exists(HISTORY)

    def can_share(self, _disks):
        return False

    def lacking_bytes(self, _disks):
        return 0 if self._machine.space.room is None else 1

    def make_images(self, name, sizes):
        self._take_space()
        folder = self._node.kept.setdefault(name, KeptFolder(FakeFolder(self._machine), [File() for _ in sizes]))
        disks = FakeDisks(self._machine, folder.files)
        disks.grow(sizes)
        return disks

    def open_images(self, name, _record):
        return FakeDisks(self._machine, self._node.kept[name].files)

    def save(self, name, record):
        self._take_space()
        self._node.kept[name].record = record

    def take_history(self, name, home):
        self._take_space()
        self.stores(name).stores[HISTORY] = home.folder.stores.pop(HISTORY)
        self._take_space()

    def take_checksums(self, name, home):
        self._take_space()
        self.stores(name).files[CHECKSUMS] = home.folder.files.pop(CHECKSUMS, File())

    def delete(self, name, _record=None):
        self._machine.step()
        self._node.kept.pop(name, None)

    def _take_space(self):
        self._machine.step()
        if error := self._machine.failure("store"):
            raise error
