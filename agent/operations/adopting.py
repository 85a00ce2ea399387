"""`adopt` and `discard`: what an operator can do to the files of this node's own copy."""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

from volrep.agent.base.errors import BadValue
from volrep.agent.base.units import spell_size
from volrep.agent.node.node import Node
from volrep.agent.operations.adding import real_path
from volrep.agent.operations.common import backing_up
from volrep.agent.replication.backup import replica as replicas
from volrep.agent.replication.resync.compare import Comparison, answer
from volrep.agent.rpc.server import Caller
from volrep.agent.store.blocks import all_blocks, batches, bytes_in
from volrep.agent.volume.backup.backup import Backup
from volrep.agent.volume.images import claimed, create_image, inspect_image, own_disks
from volrep.agent.volume.volume import Volume
from volrep.kernel_shim.images import size_of


def adopt(node: Node, caller: Caller, volume: str, images: Sequence[str]) -> dict[str, Any]:
    """A copy that is already whole is moved from disk to disk, so it stays promotable and nothing crosses the link."""
    node.cluster.try_refresh(1)
    descriptor, held = node.find(volume)
    if held is None or node.cluster.me not in descriptor.backups:
        held, _ = backing_up(node, volume, "adopt")
    paths = list(dict.fromkeys(map(real_path, images)))
    if len(paths) != len(descriptor.sizes):
        raise BadValue(f"{descriptor.name} has {len(descriptor.sizes)} disk(s). Give one --image for each, in order.")
    with node.holding(held) as role:
        if paths == held.home.images and role:
            return {"images": paths}
        if role and set(paths) & set(held.home.images):
            raise BadValue("One of those images is part of the copy already. Give new places for all its disks.")
        backup = role if isinstance(role, Backup) else None
        _prepare(paths, descriptor.sizes)
        with backup.downlink.sealed() if backup else contextlib.nullcontext():
            moved = bool(backup and (backup.replica.state.whole or backup.replica.state.diverged))
            if backup and moved:
                _move(caller, backup, paths)
            _switch(held, paths, keep_state=moved)
        held.reconcile()
    backing_up(node, volume, "adopt")
    return {"images": paths}


def discard(node: Node, _caller: Caller, volume: str) -> dict[str, Any]:
    replica = backing_up(node, volume, "discard")[1].replica
    with replica.lock:
        return {"discarded_bytes": replica.discard_diverged()}


def _prepare(paths: Sequence[str], sizes: Sequence[int]) -> None:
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


def _move(caller: Caller, backup: Backup, paths: Sequence[str]) -> None:
    replica = backup.replica
    with replica.lock:
        replica.recover()
        replica.checkpoint()
    sizes = [
        min(have, max(pair))
        for have, *pair in zip(backup.disks.sizes, replica.state.sizes, backup.descriptor.sizes, strict=True)
    ]
    with claimed(paths) as fds, contextlib.closing(own_disks(fds, list(map(size_of, fds)))) as target:
        target.grow(sizes)
        blocks, done_bytes = all_blocks(sizes), 0
        for batch in batches(blocks, backup.disks):
            comparison = Comparison(batch, backup.disks.read(batch.table), sizes)
            for differing in batches(comparison.differences(answer(target, comparison.probe)), backup.disks):
                target.apply(differing.read(backup.disks).within(sizes))
            done_bytes += bytes_in(batch.blocks)
            caller.progress("moving the copy", done_bytes, bytes_in(blocks))
        target.sync()
        with replica.lock:
            replica.save(successors=target.fingerprints())


def _switch(volume: Volume, paths: list[str], *, keep_state: bool) -> None:
    home, before = volume.home, volume.home.images
    volume.close_role()
    if not keep_state:
        volume.folder.delete(replicas.STORE)
    home.save(images=paths, role="backup", descriptor=volume.descriptor)
    for image in before:
        if home.owns(image) and image not in paths:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(image)
