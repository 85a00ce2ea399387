"""`switchover`: a planned move of the primary. The descriptor's swap is the one step that decides it.

Before the swap, any failure reopens the frontends here. From just before it, they stay shut until a quorum has
said who is primary, so an interruption never leaves two.
"""

import contextlib
import time
from typing import Any

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.cluster.cluster import QuorumLost
from volrep.agent.cluster.positions import Fork, Position, ReplicaStatus
from volrep.agent.cluster.records import Descriptor
from volrep.agent.node.node import Node
from volrep.agent.operations import status
from volrep.agent.operations.common import LONG_SECONDS, at_primary, backing_up, must_forward, refresh, serving
from volrep.agent.operations.waiting import Barrier, await_backups
from volrep.agent.rpc.server import Caller
from volrep.agent.volume import roles
from volrep.agent.volume.backup.diverged import write_out_diverged
from volrep.agent.volume.hooks import run_hook
from volrep.agent.volume.primary.primary import Primary
from volrep.agent.volume.volume import Volume

_OTHERS_SECONDS, _RECONNECT_SECONDS = 2, 3


def switchover(node: Node, caller: Caller, volume: str, to: str, forwarded: bool = False) -> dict[str, Any]:
    cluster = node.cluster
    cluster.refresh()
    target = cluster.node_named(to)
    if elsewhere := must_forward(node, volume, forwarded):
        if not cluster.is_online(elsewhere.primary):
            raise Refused(
                f"The primary {cluster.name_of(elsewhere.primary)} is offline, so it cannot hand over. "
                f"If it is lost, run `volrep failover {elsewhere.name}` on {to}."
            )
        return at_primary(node, elsewhere, "switchover", to=to)
    held, primary = serving(node, caller, volume)
    if target != cluster.me:
        if target not in held.descriptor.backups:
            raise BadValue(
                f"{to} is not a backup of {held.name}. Make it one with `volrep set {held.name} backups=...`."
            )
        _drain(caller, primary, target)
        cluster.ask(target, "prepare", bool, LONG_SECONDS, volume=held.name)
        with held.lock:
            try:
                _hand_over(node, caller, held, serving(node, caller, volume, 0)[1], target)
            finally:
                if held.descriptor.primary == cluster.me:
                    held.reconcile()  # opens the frontends again, and undoes the demote hook
        held.notice()
    result = cluster.ask(target, "opened", dict[str, Any], 120, volume=held.name)
    held.reconcile()
    return result


def prepare(node: Node, _caller: Caller, volume: str) -> bool:
    held, backup = backing_up(node, volume, "switchover")
    with held.lock:
        write_out_diverged(held.home, backup)
        roles.check_promotable(held.home, backup)
    return True


def opened(node: Node, caller: Caller, volume: str) -> dict[str, Any]:
    """Returns once this node serves the volume."""
    refresh(node, caller, volume)
    held, _ = serving(node, caller, volume)
    return {"volume": status.describe_here(node, held), "warning": held.warning or held.address.error}


def _hand_over(node: Node, caller: Caller, held: Volume, primary: Primary, target: str) -> None:
    before = held.descriptor
    held.expect_promote_hook()
    run_hook(node.layout, "demote", held.name, primary.frontends.open)
    if users := primary.frontends.users():
        raise Refused(f"{held.name} is in use by {', '.join(users)}. Stop or unmount that, then try again.")
    held.withdraw(primary)
    barrier = _drain(caller, primary, target)
    others = [backup for backup, uplink in primary.uplinks.items() if uplink.state == "streaming"]
    primary.await_progress(lambda: not barrier.behind(others), _OTHERS_SECONDS)
    primary.source.settle()
    fork = Fork(target, ReplicaStatus(0, Position(primary.ring.stream, barrier.target), promotable=True), planned=True)

    def change(found: Descriptor) -> Descriptor:
        if found.primary_term != before.primary_term or target not in found.backups:
            raise VolrepError(f"{held.name} was changed meanwhile. See `volrep status`, then try again.")
        return found.succeeded_by(target, fork)

    held.home.save(unsettled=True)
    with contextlib.suppress(QuorumLost):
        node.cluster.change_volume(before, change)
        return
    raise QuorumLost(
        f"The quorum was lost in the middle of the switchover. {held.name} stays closed until it is back, "
        "and then opens on one of the two nodes by itself. See `volrep status`."
    )


def _drain(caller: Caller, primary: Primary, target: str) -> Barrier:
    barrier, present_at = Barrier(primary), time.monotonic()

    def while_present() -> list[str]:
        nonlocal present_at
        uplink = primary.uplinks.get(target)
        if uplink and uplink.sender and not uplink.failure:
            present_at = time.monotonic()
        elif time.monotonic() - present_at > _RECONNECT_SECONDS:
            cause = (uplink.failure or uplink.outage) if uplink else "it was dropped"
            raise Refused(f"Backup {primary.cluster.name_of(target)} cannot take over: {cause}. See `volrep status`.")
        return [target]

    await_backups(caller, primary, barrier, while_present)
    return barrier
