"""`failover`, `switchover` and `drill` with `--all`: which volumes each applies to, and what it says of them."""

import shlex
import sys
from collections.abc import Callable

from volrep.agent.base.errors import BadValue, Refused, VolrepError
from volrep.agent.base.names import no_such
from volrep.agent.base.units import about_duration
from volrep.agent.rpc.client import Progress, Session
from volrep.cli.batch import Batch, Json, Line
from volrep.cli.common import call, connect, frontends_of, warn
from volrep.cli.heads import move_with

# A failover mostly waits, for the quorum and for leases, while its volume is down already. A switchover closes a
# volume that is in service, for the longer the more of them run at once.
_FAILOVERS_AT_ONCE, _SWITCHOVERS_AT_ONCE = 32, 4
_STATUS_SECONDS = 10


def failover(*, force: bool, at: str | None, dry_run: bool, as_json: bool) -> None:
    def ask(session: Session, name: str, progress: Progress) -> Line:
        attempt = session.call("failover_if_lost", progress, volume=name, force=force, at=at, dry_run=dry_run)
        return _taken_over(name, attempt["result"]) if attempt["result"] else _left_alone(name, attempt)

    status, batch = _begin(as_json)
    me, ours = status["node"], [volume["name"] for volume in status["volumes"] if volume["role"] == "backup"]
    batch.run_together(ours, _FAILOVERS_AT_ONCE, ask)
    if ours:  # by now it is known who is offline
        status = _status_or(status)
    for volume in status["volumes"]:
        if volume["name"] not in ours:
            batch.add(_not_backed_up(volume, status))
    for line in batch.lines:
        if line.outcome == "refused" and not status["quorum"] and "--force" in line.detail and not force:
            line.step = f"Make sure that the primary is down and not just cut off, then run `{_typed()} --force`."
        elif line.outcome == "ready":
            needs_force = "" if status["quorum"] or force else " There is no quorum, so that needs --force."
            line.step = f"`{_typed(without='--dry-run')}` takes over.{needs_force}"
    has_steps = any(line.step for line in batch.lines)
    advice = "" if has_steps else f" For a planned move, use `volrep switchover --all --to {me}`."
    nothing = Refused(f"No volume was taken over, as none that this node backs up has a lost primary.{advice}")
    batch.finish(nothing if (ours or has_steps) and not dry_run else None)


def switchover(method: str, source: str | None, to: str, move: str | None, *, as_json: bool) -> None:
    def ask(session: Session, name: str, progress: Progress) -> Line:
        return _opened(session.call(method, progress, volume=name, to=to))

    status, batch = _begin(as_json)
    to, source = _node(status, to), None if source is None else _node(status, source)
    if source == to:
        raise BadValue(f"--from and --to both name {to}. Give --from the node that the volumes are to leave.")
    names = []
    for volume in status["volumes"]:
        name, primary, backups = volume["name"], volume["primary"], _backups(volume)
        if primary == to or source not in (None, primary):
            batch.add(Line(name, "skipped", f"Its primary is {primary}{' already' * (primary == to)}."))
        elif to in backups:
            names.append(name)
        else:
            step = f"To move {name} too, run `volrep set {name} backups={','.join([*backups, to])}`, and repeat this."
            detail = f"It stays on {primary}, as {to} is not its backup."
            # With --from, success must mean that the node can be switched off.
            batch.add(Line(name, "refused", detail, step, code=4) if source else Line(name, "skipped", detail, step))
    if move is None:
        batch.run_together(names, _SWITCHOVERS_AT_ONCE, ask)
    else:
        batch.run_in_turn(names, lambda name: _opened(move_with(name, to, move, as_json=as_json)))
    is_stranger = source is None and status["volumes"] and all(v["primary"] != to for v in status["volumes"])
    batch.finish(BadValue(f"Nothing was moved, as {to} is not a backup of any volume.") if is_stranger else None)


def drill(rehearse: Callable[[str], Json], *, if_backup: bool, as_json: bool) -> None:
    status, batch = _begin(as_json)
    for volume in status["volumes"]:
        if volume["role"] != "backup":
            role, backups = "its primary" if volume["role"] == "primary" else "not its backup", _backups(volume)
            step = f"Run `volrep drill --all` on {backups[0]} too." if backups else None
            batch.add(Line(volume["name"], "skipped", f"This node is {role}.", step))
    ours = [volume["name"] for volume in status["volumes"] if volume["role"] == "backup"]
    batch.run_in_turn(ours, lambda name: _drilled(name, rehearse(name)))
    batch.finish(None if if_backup else BadValue("No drill was run, as this node is not a backup of any volume."))


def _begin(as_json: bool) -> tuple[Json, Batch]:
    status = call("status")
    if not status["volumes"]:
        warn("There are no volumes.")
    return status, Batch([volume["name"] for volume in status["volumes"]], _typed(), as_json=as_json)


def _status_or(earlier: Json) -> Json:
    """An agent that has just died must not cost the report of what was done."""
    try:
        with connect(patience_seconds=0) as session:
            session.connection.settimeout(_STATUS_SECONDS)
            status: Json = session.call("status")
    except (VolrepError, KeyboardInterrupt):
        return earlier
    return status


def _typed(without: str | None = None) -> str:
    return shlex.join(["volrep", *(word for word in sys.argv[1:] if word != without)])


def _node(status: Json, typed: str) -> str:
    if (name := typed.strip()) not in (names := [node["name"] for node in status["nodes"]]):
        raise no_such("node", name, names)
    return name


def _backups(volume: Json) -> list[str]:
    return [backup["node"] for backup in volume["backups"]]


def _opened(result: Json, more: str = "") -> Line:
    volume = result["volume"]
    name, primary = volume["name"], volume["primary"]
    heads = volume.get("heads") or [primary]  # an earlier release lists none
    place = f"at {frontends_of(volume)}" if heads == [primary] else f"open on {', '.join(heads)}"
    detail = f"{primary} is its primary, {place}.{more}"
    if result["warning"]:
        step = f"{name} has moved, and only needs its error dealt with. See `volrep status {name}`."
        return Line(name, "failed", f"{detail} {result['warning']}", step, result, code=1)
    return Line(name, "done", detail, result=result)


def _taken_over(name: str, result: Json) -> Line:
    loss = result["loss"]
    image = "every flushed write" if loss["keeps_flushed_writes"] else f"the writes up to {loss['time']}"
    image += f", from {loss['pulled_from']}" * bool(loss["pulled_from"])
    if "volume" not in result:
        return Line(name, "ready", f"It would be taken from {loss['old_primary']}, with {image}.", result=result)
    line = _opened(result, f" It has {image}.")
    if not line.step and result["volume"]["heads"] == [loss["old_primary"]]:
        line.step = (
            f"{name} is still open on {loss['old_primary']}. To use it here, run `volrep attach {name} --force`."
        )
    return line


def _left_alone(name: str, attempt: Json) -> Line:
    primary, step = attempt["primary"], None
    if attempt["state"] == "this-node":
        return _opened(attempt["opened"], " It had taken over meanwhile.")
    if attempt["state"] == "holding":
        detail = f"Its primary {primary} is serving it, and holds back from this copy."
        step = f"Choose between `volrep failover {name}`, if this copy is right, and `volrep resync {name}`."
    elif attempt["state"] == "cut-off":
        detail = f"Its primary {primary} is cut off from this node, but {attempt['reached_by']} can reach it."
        step = f"Repair the link to {primary}, or run `volrep stop` there and repeat this."
    else:
        detail = f"Its primary {primary} is serving it."
    return Line(name, "skipped", detail, step)


def _not_backed_up(volume: Json, status: Json) -> Line:
    """Of a volume that this node cannot take over, though the lost node may have had it too."""
    name, primary, backups = volume["name"], volume["primary"], _backups(volume)
    online = {node["name"] for node in status["nodes"] if node["online"]}
    if volume["serving"] and len(heads := volume.get("heads", [])) == 1 and heads[0] not in online:
        step = f"Run `volrep attach {name} --force` on the node that is to use it."
        return Line(name, "skipped", f"Its primary {primary} is up, but its only head {heads[0]} is offline.", step)
    if volume["serving"]:
        who = "This node" if volume["role"] == "primary" else f"Its primary {primary}"
        return Line(name, "skipped", f"{who} is serving it.")
    if volume["role"] == "primary":
        state = f"is waiting for {volume['waiting_for']}" if volume["waiting_for"] else "does not serve it"
        step = "`volrep status` shows what keeps this node from serving."
        return Line(name, "skipped", f"This node is its primary, but {state}.", step)
    if backups:
        step = f"Run `volrep failover --all` on {next((node for node in backups if node in online), backups[0])}."
    else:
        step = f"{name} has no backup. Bring node {primary} back, or use `volrep restore` if it has an archive."
    return Line(name, "skipped", f"Its primary {primary} is not serving it, and this node has no copy.", step)


def _drilled(name: str, result: Json) -> Line:
    if not result["passed"]:
        faults = "; ".join(check["detail"] for check in result["checks"] if check["passed"] is False)
        step = f"`volrep verify {name}` tells whether the copy is to blame."
        return Line(name, "failed", f"The drill of {name} failed: {faults}.", step, result, code=1)
    figures = f"RPO {about_duration(result['rpo_seconds'])}, RTO {result['rto_seconds']:.2f} s."
    if not result["checked"]:
        step = "Give --check CMD to test the volumes on which nothing was checked."
        return Line(name, "done", f"The disks opened, but nothing was checked. {figures}", step, result)
    return Line(name, "done", f"The drill passed. {figures}", result=result)
