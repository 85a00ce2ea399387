"""What a backup stores of the blocks that its archive lacks, so that it need not compare them all after a restart.

The note is saved only every few seconds. The groups that the backup retains tell what was written after it. If they do
not reach back that far, or anything but a group has changed the copy, the note is of no use.
"""

import logging
from typing import Self

import msgspec

from volrep.agent.base.errors import describe
from volrep.agent.cluster.positions import Position
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.backup.replica_state import ReplicaState
from volrep.agent.store import formats
from volrep.agent.store.blocks import Blocks, freeze, thaw
from volrep.agent.store.damage import Damaged
from volrep.agent.store.folder import Folder

_STORE, _KEY = "archive", b"note"
_log = logging.getLogger(__name__)


class Note(msgspec.Struct, frozen=True):
    """The first three fields are the replica's, and the next two the archive's."""

    copy_id: int
    parts: int
    position: Position | None
    draft_id: int
    draft_parts: int
    dirty: bytes
    suspect: bytes

    @classmethod
    def of(cls, state: ReplicaState, draft_id: int, draft_parts: int, dirty: Blocks, suspect: Blocks) -> Self:
        return cls(state.copy_id, state.parts, state.position, draft_id, draft_parts, freeze(dirty), freeze(suspect))


def save(folder: Folder, note: Note) -> bool:
    """If this fails, the earlier note holds as long as it would have."""
    try:
        folder.open(_STORE).commit({_KEY: formats.encode(note)})
    except (OSError, Damaged):
        return False
    return True


def load(folder: Folder, replica: Replica) -> tuple[int, int, Blocks, Blocks] | None:
    """The archive's draft and its count of parts, and the dirty and suspect blocks as of now."""
    state = replica.state
    try:
        note = formats.load(folder.open(_STORE), _KEY, Note) if folder.exists(_STORE) else None
        if not note or not note.position or not state.position or not replica.is_up_to_date():
            return None
        if (note.copy_id, note.parts, note.position.stream) != (state.copy_id, state.parts, state.position.stream):
            return None
        if note.position.offset > state.position.offset or not (since := replica.changed_since(note.position.offset)):
            return None
        return note.draft_id, note.draft_parts, thaw(note.dirty) | since[1], thaw(note.suspect)
    except (OSError, Damaged) as error:
        _log.warning("%s, so every block will be compared with the archive", describe(error))
        return None


def delete(folder: Folder) -> None:
    if folder.exists(_STORE):
        folder.delete(_STORE)
