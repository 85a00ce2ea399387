"""Reading back the groups that a backup has staged: to apply them, and to tell another copy what it lacks."""

import contextlib
from collections.abc import Sequence

from volrep.agent.replication.backup.replica_state import ReplicaState
from volrep.agent.replication.messages import Group
from volrep.agent.store import formats
from volrep.agent.store.blocks import Blocks, blocks_of
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.store.packing import Malformed
from volrep.agent.store.staging import Staging
from volrep.kernel_shim.patches import Patch


def read_part(staging: Staging, number: int, sizes: Sequence[int]) -> tuple[Group, Patch]:
    """Raises `Damaged`."""
    group = _group(staging, number)
    try:
        return group, group.patch.unpack(sizes)
    except Malformed as error:
        raise Damaged(f"a staged group cannot be read: {error}") from error


def changed_since(staging: Staging, state: ReplicaState, offset: int | None) -> tuple[int, Blocks] | None:
    position = state.position
    if position is None:
        return None
    start, blocks, group_blocks = position.offset, Blocks(), Blocks()
    with contextlib.suppress(Damaged, Malformed):
        for number in reversed([number for number in staging.numbers() if number < state.staged]):
            group = _group(staging, number)
            if group.intent_version.stream != position.stream or (offset is not None and start <= offset):
                break
            group_blocks |= blocks_of(group.patch.checked_table(group.sizes))
            if group.index == 0:
                start, blocks, group_blocks = group.start, blocks | group_blocks, Blocks()
    return (start, blocks) if offset is None or start <= offset else None


def _group(staging: Staging, number: int) -> Group:
    return formats.decode(staging.get(number), Group, "a staged group")
