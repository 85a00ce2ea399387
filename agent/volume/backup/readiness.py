"""What a promotion will need of a backup's stores and disk, made sure of while the old primary is still named."""

from collections import deque

from volrep.agent.base.errors import Refused
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.copy_on_write import FALLBACK
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.context import Context


def make_ready(context: Context, backup: Backup, point: int | None) -> None:
    """Raises `Refused` if this copy could win the swap and then not serve."""
    with backup.replica.lock:
        _check_fallback(backup.replica)
        _check_point(backup.replica, point)
    backup.write_out_diverged()
    backup.keeping.prepare()
    if not context.host.make_room():
        raise Refused("The state directory of this node has no space left. Free some, then try again.")


def _check_fallback(replica: Replica) -> None:
    fallback = replica.cow.kept.get(FALLBACK)
    try:
        deque(fallback.patches(replica.disks.sizes) if fallback else (), maxlen=0)
    except Damaged as error:
        replica.distrust(str(error), still_whole=False)
    if not replica.state.whole:
        raise Refused("This copy is no longer a whole image, so it cannot take over. Use another backup.")


def _check_point(replica: Replica, number: int | None) -> None:
    history = None if number is None else replica.cow.history_with(number)
    point = next((point for point in history.points if point.number == number), None) if history else None
    try:
        deque(history.patches_back_to(point, replica.disks.sizes) if history and point else (), maxlen=0)
    except Damaged as error:
        raise Refused(f"That recovery point cannot be read: {error}. Try a later point or another backup.") from None
