"""Every operation: those of the control socket, and those that other members may call.

No peer can make this node open a path or run a command, so `add`, `adopt`, `archive`, `export`, `drill` and `mount`
are local.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from volrep.agent.operations import (
    add,
    adopt,
    archive,
    checks,
    drill,
    export,
    failover,
    failover_lost,
    heads,
    kept,
    mark,
    membership,
    migration,
    mount,
    plan,
    points,
    reload,
    remove,
    resize,
    resync,
    set_settings,
    status,
    stop,
    switchover,
    verify,
    verify_local,
    wait,
)
from volrep.agent.operations.agent import Agent, Refresh, refresh
from volrep.agent.operations.doctor import survey
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.requests import Request, Table
from volrep.agent.rpc.server import UNKNOWN_COMMAND
from volrep.agent.volume.api import GetArchives

Q = TypeVar("Q", bound=Request[Any])


def _entry(kind: type[Q], handler: Callable[[Agent, Call, Q], object]) -> Callable[[Agent, Table], None]:
    return lambda agent, table: table.add(kind, functools.partial(handler, agent))


_FORWARDED = [
    _entry(mark.MakeMark, mark.mark),
    _entry(points.ListPoints, points.points),
    _entry(resync.Resync, resync.resync),
    _entry(switchover.LiveSwitchover, switchover.switchover),
    _entry(switchover.Switchover, switchover.switchover),
    _entry(verify.RepairFrom, verify.verify),
    _entry(verify.Verify, verify.verify),
    _entry(wait.Wait, wait.wait),
]

_FOR_OPERATOR = [
    _entry(add.Add, add.add),
    _entry(adopt.Adopt, adopt.adopt),
    _entry(adopt.Discard, adopt.discard),
    _entry(archive.AddArchive, archive.add),
    _entry(archive.RemoveArchive, archive.remove),
    _entry(drill.OpenDrill, drill.open_drill),
    _entry(drill.CloseDrill, drill.close_drill),
    _entry(export.Export, export.export),
    _entry(failover.Failover, failover.failover),
    _entry(failover_lost.FailoverIfLost, failover_lost.failover_if_lost),
    _entry(heads.Attach, heads.attach),
    _entry(heads.Detach, heads.detach),
    _entry(kept.DiscardHistory, kept.discard_history),
    _entry(membership.Invite, membership.invite),
    _entry(membership.RemoveNodes, membership.remove_nodes),
    _entry(migration.BeginMove, migration.begin_move),
    _entry(migration.EndMove, migration.end_move),
    _entry(mount.OpenPoint, mount.open_point),
    _entry(plan.GetPlan, plan.plan),
    _entry(reload.GetReloadOutcome, reload.outcome),
    _entry(reload.Reload, reload.reload),
    _entry(remove.Remove, remove.remove),
    _entry(resize.Resize, resize.resize),
    _entry(set_settings.Set, set_settings.set_settings),
    _entry(status.GetStatus, status.status),
    _entry(stop.Stop, stop.stop),
    _entry(survey.GetSurvey, survey.survey),
    _entry(verify_local.VerifyLocally, verify_local.verify_local),
]

_FOR_PEERS = [
    _entry(Refresh, refresh),
    _entry(GetArchives, archive.reports),
    _entry(archive.AwaitArchive, archive.await_archive),
    _entry(archive.AwaitArchivedMark, archive.await_mark),
    _entry(archive.AwaitMarkable, archive.await_markable),
    _entry(checks.Unpromotable, checks.unpromotable),
    _entry(checks.NoteCheck, checks.note_check),
    _entry(export.Freshness, export.freshness),
    _entry(failover_lost.GetAbsence, failover_lost.absence),
    _entry(heads.AwaitHead, heads.await_head),
    _entry(heads.KeeperHasHeads, heads.keeper_has_heads),
    _entry(heads.ReleaseHead, heads.release_head),
    _entry(kept.GetObstacles, kept.obstacles),
    _entry(mark.MarkAsHead, mark.mark_as_head),
    _entry(resize.GrowImages, resize.grow_images),
    _entry(status.GetQuorumTrouble, status.quorum_trouble),
    _entry(status.GetReports, status.reports),
    _entry(survey.GetAbout, survey.about),
    _entry(switchover.AwaitOpened, switchover.await_opened),
    _entry(switchover.PrepareTarget, switchover.prepare),
    _entry(switchover.PrepareToAccept, switchover.prepare),
    _entry(switchover.ReadyTarget, switchover.ready_target),
    _entry(verify.DropCache, verify.drop_cache),
    _entry(verify.Vouch, verify.vouch),
]


def for_operator(agent: Agent) -> Table:
    table = Table(UNKNOWN_COMMAND)
    for enter in (*_FORWARDED, *_FOR_OPERATOR):
        enter(agent, table)
    return table


def offer_to_peers(agent: Agent) -> None:
    for enter in (*_FORWARDED, *_FOR_PEERS):
        enter(agent, agent.cluster.peers.table)
