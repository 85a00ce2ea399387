"""Changing a volume's role on disk. The new role's store is filled first; saving `volume.json` is the commit."""

import logging

from volrep.agent.cluster.records import Descriptor
from volrep.agent.replication import succession
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.backup.moments import rewind_to
from volrep.agent.store.checked_disks import CHECKSUMS
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK, HISTORY, REPLACED
from volrep.agent.store.keyvalue import Damaged
from volrep.agent.volume.backup.backup import Backup, new_copy_id
from volrep.agent.volume.backup.keeping import PROMOTED
from volrep.agent.volume.backup.moving import Move
from volrep.agent.volume.backup.salvage import note_sizes
from volrep.agent.volume.context import Context
from volrep.agent.volume.local import Home, own_image_names
from volrep.agent.volume.primary.primary import LOG_STORE, Primary

_BACKUP_STORES = (replicas.STORE, FALLBACK, HISTORY, DIVERGED, REPLACED, CHECKSUMS)
_log = logging.getLogger(__name__)


def clear_other_role(home: Home) -> None:
    for store in () if home.local.role == "backup" else _BACKUP_STORES:
        home.folder.delete(store)
    if home.local.role != "primary":
        home.folder.delete(LOG_STORE)
        home.drop_intent()


def promote(context: Context, backup: Backup, descriptor: Descriptor) -> bool:
    """The descriptor names this node. Returns whether the recovery point that it asks for was lost.

    That is not the image that the operator wanted, so no `promote` hook is owed to start a service on it.
    """
    home, replica = context.home, backup.replica
    with backup.downlink.sealed():
        succession.check_handover(replica, descriptor.fork)
        backup.look_after_files()
        backup.files.check_in_place()
        backup.write_out_diverged()
        if descriptor.fork and descriptor.fork.planned:  # a failover does not wait for this
            backup.write_out_kept_points()
        backup.keeping.prepare()
        with replica.lock:
            point, term = descriptor.fork.point if descriptor.fork else None, descriptor.primary_term
            point_was_lost = point is not None and not (backup.keeping.was_rewound_in(term) or _rewind(replica, point))
            backup.keeping.hand_over(PROMOTED, rewound_in=None if point is None or point_was_lost else term)
            home.folder.delete(LOG_STORE)
            home.drop_intent()
            succession.promote(replica, home.folder.open(LOG_STORE), descriptor.backups)
            home.save(
                role="primary", descriptor=descriptor, generation=descriptor.generation, sizes=replica.state.sizes,
                unsettled=False, owes_promote=home.local.owes_promote if home.local.attachment else not point_was_lost,
            )  # fmt: skip
    return point_was_lost


def _rewind(replica: replicas.Replica, point: int) -> bool:
    """No later try could read a damaged history either. The promotion then undoes what was rewound so far."""
    try:
        return rewind_to(replica, point)
    except Damaged as error:
        _log.error("the recovery point cannot be read: %s", error)
        if not replica.cow.retention:
            replica.cow.drop_history()
        return False


def demote(home: Home, primary: Primary, descriptor: Descriptor) -> None:
    """The descriptor names another node."""
    primary.withdraw(flush=False)
    primary.stop_sending()
    home.save(descriptor=descriptor)
    fork = descriptor.fork if descriptor.generation == home.local.generation + 1 else None
    state = succession.demoted_state(primary.source, fork, new_copy_id(), descriptor.primary_term)
    for store in _BACKUP_STORES:
        home.folder.delete(store)
    if state.diverged:
        note_sizes(home.folder, state.diverged)
    replicas.create_replica(home.folder, primary.source.disks, state)
    owes_promote = bool(home.local.attachment) and home.local.owes_promote
    home.save(
        role="backup", generation=descriptor.generation, unsettled=False, owes_promote=owes_promote, was_served=True
    )


def drop_copy(home: Home, descriptor: Descriptor) -> None:
    """A backup that has been dropped goes on as a head. No role is open, and the images stay."""
    former = [*home.local.former_images, *(image for image in home.images if image in home.beneath)]
    home.save_images([], [], role="head", descriptor=descriptor, former_images=former, unsettled=False)
    clear_other_role(home)


def take_copy(home: Home, descriptor: Descriptor) -> None:
    """A head without a copy has been made a backup."""
    images = own_image_names(len(descriptor.sizes))
    home.save(role="backup", descriptor=descriptor, generation=descriptor.generation, images=images)


def move_copy(home: Home, paths: list[str], move: Move, descriptor: Descriptor) -> None:
    """No role is open."""
    if not move.keeps_state:
        home.folder.delete(replicas.STORE)
    home.save_images(paths, move.identities, role="backup", descriptor=descriptor, unsettled=False, owes_promote=False)
