"""`set`: changing a volume's settings, from any node."""

from collections.abc import Mapping

from volrep.agent.base.errors import BadValue, Refused
from volrep.agent.base.groups import missing_group
from volrep.agent.base.settings import BACKUPS, parse_assignments
from volrep.agent.cluster.records import Descriptor, replace
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request

_VOTERS_FOR_AUTO = 3


class Set(Request[dict[str, str]], method="set"):
    volume: str
    settings: list[str]


def set_settings(agent: Agent, call: Call, request: Set) -> dict[str, str]:
    changes = parse_assignments(request.settings)
    stored = {key: text for key, text in changes.items() if key != BACKUPS}
    before, _ = agent.volumes.find(request.volume)

    def change(found: Descriptor) -> Descriptor:
        call.check()
        changed = replace(found, stored_settings=found.stored_settings | stored)
        if BACKUPS in changes:
            changed = replace(changed, backups=read_backups(agent, found.primary, changes[BACKUPS]), wants_backup=False)
        check_settings(agent, changed, stored)
        # A primary that has not heard of new rules does not keep them, so no backup may count on them yet.
        current = found.current if changed.rules == found.rules else []
        return replace(changed, current=[backup for backup in current if backup in changed.backups])

    after = agent.cluster.change_volume(before, change)
    agent.spread(after.name, [*before.nodes, *after.nodes])
    return changes


def read_backups(agent: Agent, primary: str, text: str) -> list[str]:
    cluster, names = agent.cluster, text.replace(",", " ").split()
    if names == ["none"] and all(member.name != "none" for member in cluster.members.nodes.values()):
        return []
    backups = list(dict.fromkeys(map(cluster.node_named, names)))
    for backup in backups:
        if backup == primary or cluster.members.nodes[backup].witness:
            what = "the primary" if backup == primary else "a witness"
            raise BadValue(f"{cluster.name_of(backup)} is {what}, so it cannot be a backup. Name other nodes.")
    return backups


def check_settings(agent: Agent, descriptor: Descriptor, changes: Mapping[str, str]) -> None:
    count = len(agent.cluster.members.nodes)
    if "group" in changes and missing_group(group := descriptor.settings.group):
        raise BadValue(f"group: This node has no group {group}. Check the name with `getent group`, or add the group.")
    if changes.get("writers") == "one" and len(descriptor.heads) > 1:
        raise Refused(
            f"{descriptor.name} is open on {agent.cluster.names_of(descriptor.heads)}. "
            f"Run `volrep detach {descriptor.name}` on all but one of them first."
        )
    if "failover" in changes and descriptor.settings.failover == "auto" and count < _VOTERS_FOR_AUTO:
        raise Refused(
            f"failover=auto needs {_VOTERS_FOR_AUTO} voters to tell a dead primary from a cut link, and the "
            f"cluster has {count}. Join another with `volrep start --witness --join TOKEN`."
        )
