"""`set`, `resize` and `remove`: changes to a descriptor, from any node."""

from collections.abc import Mapping, Sequence
from typing import Any

from volrep.agent.base.errors import BadValue, Refused, VolrepError, describe
from volrep.agent.base.settings import BACKUPS, parse_assignments
from volrep.agent.base.units import parse_size, spell_size
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.node.node import Node
from volrep.agent.operations.common import check_disk, serving, spread
from volrep.agent.rpc.server import Caller

_VOTERS_FOR_AUTO = 3


def set_settings(node: Node, _caller: Caller, volume: str, settings: Sequence[str]) -> dict[str, str]:
    changes = parse_assignments(settings)
    stored = {key: text for key, text in changes.items() if key != BACKUPS}
    before, _ = node.find(volume)

    def change(found: Descriptor) -> Descriptor:
        changed = replace(found, stored_settings=found.stored_settings | stored)
        if BACKUPS in changes:
            changed = replace(changed, backups=read_backups(node, found.primary, changes[BACKUPS]), wants_backup=False)
        check_settings(node, changed, stored)
        # A primary that has not heard of new rules does not keep them, so no backup may count on them yet.
        current = found.current if changed.rules == found.rules else []
        return replace(changed, current=[backup for backup in current if backup in changed.backups])

    after = node.cluster.change_volume(before, change)
    spread(node, after.name, list({*before.holders, *after.holders}))
    return changes


def read_backups(node: Node, primary: str, text: str) -> list[str]:
    cluster, names = node.cluster, text.replace(",", " ").split()
    if names == ["none"] and all(member.name != "none" for member in cluster.members.nodes.values()):
        return []
    backups = list(dict.fromkeys(map(cluster.node_named, names)))
    for backup in backups:
        if backup == primary or cluster.members.nodes[backup].witness:
            what = "the primary" if backup == primary else "a witness"
            raise BadValue(f"{cluster.name_of(backup)} is {what}, so it cannot be a backup. Name other nodes.")
    return backups


def check_settings(node: Node, descriptor: Descriptor, changes: Mapping[str, str]) -> None:
    count = len(node.cluster.members.nodes)
    if "failover" in changes and descriptor.settings.failover == "auto" and count < _VOTERS_FOR_AUTO:
        raise Refused(
            f"failover=auto needs {_VOTERS_FOR_AUTO} voters to tell a dead primary from a cut link, and the "
            f"cluster has {count}. Join another with `volrep start --witness --join TOKEN`."
        )


def resize(node: Node, caller: Caller, volume: str, size: str, disk: int | None) -> dict[str, Any]:
    """The primary's image is made larger first, as that is what can fail."""
    node.cluster.refresh()
    descriptor, _ = node.find(volume)
    number, text = check_disk(descriptor, disk), size.strip()
    before = descriptor.sizes[number]
    wanted = before + parse_size(text[1:]) if text.startswith("+") else parse_size(text)
    if wanted < before:
        raise Refused(
            f"Disk {number} of {descriptor.name} has {spell_size(before)}, and shrinking it to {spell_size(wanted)} "
            "would cut off data. Give a larger size, or copy the data to a new volume."
        )
    sizes = [wanted if index == number else size_bytes for index, size_bytes in enumerate(descriptor.sizes)]
    node.cluster.ask(descriptor.primary, "grow", bool, 60, volume=descriptor.name, sizes=sizes)
    node.cluster.change_volume(descriptor, lambda found: replace(found, sizes=list(map(max, found.sizes, sizes))))
    return {"disk": number, "size_bytes": wanted}


def grow(node: Node, caller: Caller, volume: str, sizes: list[int]) -> bool:
    held, _ = serving(node, caller, volume)
    with held.lock:
        try:
            serving(node, caller, volume, 0)[1].grow(sizes)
        except (OSError, OverflowError) as error:
            raise VolrepError(
                f"The primary cannot grow its image ({describe(error)}). Make room there first."
            ) from None
    return True


def remove(node: Node, _caller: Caller, volume: str) -> dict[str, Any]:
    descriptor, held = node.find(volume)
    node.cluster.swap_volume(descriptor.name, lambda found: None if found and found.id == descriptor.id else found)
    spread(node, descriptor.name, descriptor.holders)
    return {"images": held.home.images if held else [], "in_use": bool(held and not held.is_gone)}
