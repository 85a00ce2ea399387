"""Changing a volume's role on disk. The new role's store is filled first; saving `volume.json` is the commit."""

import os
import time

from volrep.agent.base.clock import boot_time_ns
from volrep.agent.base.errors import Refused, describe
from volrep.agent.replication import succession
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.backup.moments import rewind_to
from volrep.agent.replication.backup.replica import create_replica
from volrep.agent.store.copy_on_write import DIVERGED, FALLBACK, HISTORY
from volrep.agent.store.folder import LmdbFolder
from volrep.agent.volume.backup.backup import Backup, new_copy_id
from volrep.agent.volume.backup.diverged import write_out_diverged
from volrep.agent.volume.local import Home
from volrep.agent.volume.primary import write_path as attaching
from volrep.agent.volume.primary.primary import Primary
from volrep.kernel_shim.holders import holders

POINT_LOST = "The recovery point was lost, so this node took over with its latest image. Check it before you use it."

_BACKUP_STORES = (replicas.STORE, FALLBACK, HISTORY, DIVERGED)


def clear_other_role(home: Home, folder: LmdbFolder) -> None:
    for store in _BACKUP_STORES if home.local.role == "primary" else [attaching.STORE]:
        folder.delete(store)
    if home.local.role == "backup":
        home.intent.unlink(missing_ok=True)


def check_promotable(home: Home, backup: Backup) -> None:
    """Finds what would keep this node from serving while the old primary is still named."""
    for image in home.images:
        users = holders(image, own_pids=[os.getpid()])
        if users := [
            user for user in users if os.path.isfile(image) or user.startswith("process")
        ]:  # the claim is ours
            raise Refused(f"The copy {image} is in use by {', '.join(users)}. Stop or unmount that first.")
    try:
        with backup.replica.lock:
            if not backup.replica.is_up_to_date() and not backup.replica.state.resyncing:
                backup.replica.recover()
    except OSError as error:
        raise Refused(f"This node cannot write its copy ({describe(error)}). Free some space first.") from None


def promote(home: Home, folder: LmdbFolder, backup: Backup) -> str | None:
    """The descriptor names this node. The backup is closed on return. Returns what the operator must be told."""
    descriptor, replica = home.local.descriptor, backup.replica
    with backup.downlink.sealed():
        if descriptor.settings.failover == "auto" and not (descriptor.fork and descriptor.fork.planned):
            time.sleep(max(0, backup.downlink.lease.ends_ns - boot_time_ns()) / 1e9)
        succession.check_handover(replica, descriptor.fork)
        write_out_diverged(home, backup)
        with replica.lock:
            point = descriptor.fork.point if descriptor.fork else None
            lost_point = point is not None and not rewind_to(replica, point)
            folder.delete(attaching.STORE)
            home.intent.unlink(missing_ok=True)
            succession.promote(replica, folder.open(attaching.STORE), descriptor.backups)
            home.save(role="primary", generation=descriptor.generation, sizes=replica.state.sizes, unsettled=False)
        backup.close()
    return POINT_LOST if lost_point else None


def demote(home: Home, folder: LmdbFolder, primary: Primary) -> None:
    """The descriptor names another node. The primary is closed on return."""
    descriptor, source = home.local.descriptor, primary.source
    primary.ring.fence()
    primary.frontends.withdraw(flush=False)
    primary.stop_sending()
    fork = descriptor.fork if descriptor.generation == home.local.generation + 1 else None
    state = succession.demoted_state(source, fork, new_copy_id(), descriptor.primary_term)
    for store in _BACKUP_STORES:
        folder.delete(store)
    create_replica(folder, source.disks, state)
    home.save(role="backup", generation=descriptor.generation, unsettled=False)
    primary.close(settle=False)
