"""Moving a backup's copy to other files or devices, for `adopt`."""

import contextlib
import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from volrep.agent.base.errors import BadValue
from volrep.agent.base.units import spell_size
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.backup.replica import Replica
from volrep.agent.replication.backup.replica_state import STATE_KEY, ReplicaState
from volrep.agent.rpc.call import Call
from volrep.agent.store import formats
from volrep.agent.store.blocks import all_blocks, freeze
from volrep.agent.volume.candidates import identify_path, looks_like_image, stored_of
from volrep.agent.volume.copying import copy_differences
from volrep.agent.volume.identity import Identity
from volrep.agent.volume.images import claimed, create_image, inspect_image, writable_disks
from volrep.agent.volume.local import Home


@dataclass(frozen=True)
class Move:
    """The images that are ready. The replica's state is true of them if it `keeps_state`."""

    identities: list[Identity]
    keeps_state: bool

    @property
    def places(self) -> list[str]:
        return [identity.place for identity in self.identities]


def prepare(call: Call, home: Home, paths: Sequence[str], sizes: Sequence[int], replica: Replica | None) -> Move:
    """Checks or makes the images, and fills them from `replica`, which is None if the copy is not open."""
    places = list(map(os.path.realpath, paths))
    disks = [_disk_at(home, place) for place in places]
    if replica and disks == list(range(len(places))):  # other paths to the same images
        return Move(list(map(identify_path, places)), keeps_state=True)
    if replica and any(disk is not None for disk in disks):
        raise BadValue("One of those images is part of the copy already. Give new places for all its disks.")
    _check_or_make(places, sizes)
    if replica is None:
        keeps_state = home.local.role == "backup" and _take_up_again(home, places, disks)
    elif keeps_state := bool(replica.state.whole or replica.state.diverged):
        _move(call, replica, places, sizes)
    return Move(list(map(identify_path, places)), keeps_state)


def _disk_at(home: Home, place: str) -> int | None:
    """Which of the copy's disks is there, by its identity."""
    if not os.path.exists(place):
        return None
    found = identify_path(place)
    return next((disk for disk, known in enumerate(home.local.identities) if known and _is_it(known, found)), None)


def _is_it(known: Identity, found: Identity) -> bool:
    """Two devices can have one serial, so it must also have stayed attached."""
    return known.is_same(found) and known.attachment == found.attachment


def _check_or_make(paths: Sequence[str], sizes: Sequence[int]) -> None:
    missing = [path for path in paths if not os.path.exists(path)]
    for path, size_bytes in zip(paths, sizes, strict=True):
        if path in missing:
            if not os.path.isdir(os.path.dirname(path)):
                raise BadValue(f"The directory of {path} does not exist. Check the path.")
            continue
        found_bytes = inspect_image(path, may_be_empty=True)
        # Its contents are about to be overwritten, and a wrong size is the one sign of a wrong path.
        if found_bytes not in (0, size_bytes) if os.path.isfile(path) else found_bytes < size_bytes:
            raise BadValue(
                f"{path} has {spell_size(found_bytes)} and the disk has {spell_size(size_bytes)}, so it is not a copy "
                f"of it. Check the path; if it is right, give it that size, as with `truncate -s {size_bytes}`."
            )
    for path in missing:
        create_image(path, 0)


def _take_up_again(home: Home, places: Sequence[str], disks: Sequence[int | None]) -> bool:
    """Whether these are the images of a copy that could not be opened. It can then take over without its primary.

    Samples can miss a difference, so where they are the evidence, every block is also compared with the primary.
    """
    if any(stored_of(home, disk) is None for disk in range(len(places))):
        return False
    doubtful = [disk for disk in range(len(places)) if disks[disk] != disk]
    if not all(looks_like_image(home, disk, places[disk]) for disk in doubtful):
        return False
    if doubtful:
        store = home.folder.open(replicas.STORE)
        state = formats.require(store, STATE_KEY, ReplicaState)
        suspect = freeze(all_blocks(state.sizes))
        store.commit({STATE_KEY: formats.encode(msgspec.structs.replace(state, suspect=suspect))})
    return True


def _move(call: Call, replica: Replica, paths: Sequence[str], volume_sizes: Sequence[int]) -> None:
    """Only what differs is written, and the copy stays promotable."""
    with replica.lock:
        replica.recover()
        replica.checkpoint()
    sizes = [
        min(have, max(pair)) for have, *pair in zip(replica.disks.sizes, replica.state.sizes, volume_sizes, strict=True)
    ]
    with claimed(paths) as fds, contextlib.closing(writable_disks(fds)) as target:
        copy_differences(replica.disks, target, sizes, functools.partial(call.progress, "moving the copy"))
        with replica.lock:
            replica.save(successors=target.fingerprints())
