"""What a promotion will need of a backup's stores and disk, made sure of while the old primary is still named."""

from volrep.agent.base.errors import Refused
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.store.blocks import Blocks, all_blocks
from volrep.agent.store.copy_on_write import FALLBACK
from volrep.agent.store.damage import Damaged, describe_damage
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.context import Context


def make_ready(context: Context, backup: Backup, point: int | None, *, accepts_damage: bool = False) -> None:
    """Raises `Refused` if this copy could win the swap and then not serve, or serve blocks that are known to be bad."""
    with backup.replica.lock:
        damaged = _check_point(backup.replica, point, _check_fallback(backup.replica, backup.integrity.bad_blocks))
    if damaged and not accepts_damage:
        name = backup.descriptor.name
        raise Refused(
            f"This copy of {name} is damaged: {describe_damage(damaged)}. Use another backup, or heal it with "
            f"`volrep verify {name} --repair`. If the primary is lost, `volrep failover --force` takes it as it is."
        )
    backup.write_out_diverged()
    backup.keeping.prepare()
    if not context.host.make_room():
        raise Refused("The state directory of this node has no space left. Free some, then try again.")


def _check_fallback(replica: Replica, damaged: Blocks) -> Blocks:
    """Returns the damaged blocks of the latest whole image, given those of the disks."""
    fallback = replica.cow.kept.get(FALLBACK)
    try:
        for patch in fallback.patches(replica.disks.sizes) if fallback else ():
            damaged = patch.over(damaged)
    except Damaged as error:
        replica.distrust(str(error), still_whole=False)
    if not replica.state.whole:
        raise Refused("This copy is no longer a whole image, so it cannot take over. Use another backup.")
    return damaged


def _check_point(replica: Replica, number: int | None, damaged: Blocks) -> Blocks:
    """Returns the damaged blocks of that point, given those of the latest image."""
    history = None if number is None else replica.cow.history_with(number)
    point = next((point for point in history.points if point.number == number), None) if history else None
    try:
        for patch in history.patches_back_to(point, replica.disks.sizes) if history and point else ():
            damaged = patch.over(damaged)
    except Damaged as error:
        raise Refused(f"That recovery point cannot be read: {error}. Try a later point or another backup.") from None
    return damaged & all_blocks(point.sizes if point else replica.state.sizes)
