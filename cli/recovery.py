"""Commands for the bad day, and for rehearsing it."""

from typing import Any

import click

from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.units import about_duration, about_size
from volrep.cli import whole_host
from volrep.cli.common import (
    all_option,
    call,
    check_volume_or_all,
    command,
    complete_node,
    connect,
    env_file_option,
    from_environment,
    frontends_of,
    json_option,
    print_json,
    volume_argument,
    warn,
)
from volrep.cli.heads import check_move, move_with
from volrep.cli.progress import ProgressBar

at_option = click.option("--at", metavar="POINT", help="A mark, a timestamp or an age such as 5m.")
_VERDICTS = {True: "ok", False: "FAILED", None: "not checked"}
_LISTED_POINTS = 40


@command("volrep drill db\nvolrep drill db --check 'e2fsck -fn \"$VOLREP_DEVICE\"'\nvolrep drill --all")
@volume_argument(required=False)
@all_option("that this node backs up, one after another")
@click.option(
    "--check", metavar="CMD", help="A shell command; VOLREP_DEVICE and VOLREP_NBD name the view.  [env: VOLREP_CHECK]"
)
@at_option
@click.option("--if-backup", is_flag=True, help="Do nothing unless this node is a backup, as for a timer.")
@json_option
@env_file_option
def drill(volume: str | None, every: bool, check: str | None, at: str | None, if_backup: bool, as_json: bool) -> None:
    """On a backup: rehearse a failover on a throwaway view.

    Replication goes on, and the real copy is not touched. Without --check, each ext4, XFS or btrfs on the disks
    or their partitions has its journal replayed and is checked.
    """
    from volrep.agent.operations import drill_checks

    def rehearse(name: str) -> dict[str, Any]:
        with connect() as session, ProgressBar() as progress:
            return drill_checks.drill(session, name, shell_command, at, progress)

    check_volume_or_all(volume, every)
    shell_command = from_environment("CHECK") if check is None else check
    if volume is None:
        whole_host.drill(rehearse, if_backup=if_backup, as_json=as_json)
        return
    if if_backup and not any(shown["role"] == "backup" for shown in call("status", volume=volume)["volumes"]):
        print_json({"skipped": True}) if as_json else click.echo(f"No drill, as this node is not a backup of {volume}.")
        return
    result = rehearse(volume)
    if as_json:
        print_json(result)
    else:
        verdict = (
            "FAILED"
            if not result["passed"]
            else "passed"
            if result["checked"]
            else "opened the disks, but checked nothing"
        )
        amount = "" if result["rpo_bytes"] is None else f" ({about_size(result['rpo_bytes'])})"
        click.echo(f"The drill of {result['volume']} {verdict}.\n  image as of   {result['time']}")
        click.echo(f"  data lost     {about_duration(result['rpo_seconds'])}{amount} (RPO)")
        click.echo(f"  device ready  in {result['rto_seconds']:.2f} s (RTO)")
        for found in result["checks"]:
            place = [f"{word} {found[word]}" for word in ("disk", "partition") if found[word] is not None]
            what = ", ".join([*place, *filter(None, [found["kind"]])])
            click.echo(f"  {what}: {_VERDICTS[found['passed']]}: {found['detail']}")
        if not result["checked"]:
            click.echo("Give --check CMD to test what the volume holds.")
    if not result["passed"]:
        raise VolrepError(f"The drill of {volume} failed. `volrep verify {volume}` tells whether the copy is to blame.")


@command(
    "volrep switchover db --to b\nvolrep switchover vm --to b --with './migrate-vm b'\n"
    "volrep switchover --all --from a --to b"
)
@volume_argument(required=False)
@all_option("that NODE backs up")
@click.option("--from", "source", metavar="NODE", shell_complete=complete_node, help="With --all: only this primary's.")
@click.option("--to", required=True, metavar="NODE", shell_complete=complete_node, help="The backup to become primary.")
@click.option("--live", is_flag=True, help="Under running I/O: the volume stays open where it is.")
@click.option("--with", "move", metavar="CMD", help="Open it on both nodes while CMD moves the application there.")
@json_option
def switchover(
    volume: str | None, every: bool, source: str | None, to: str, live: bool, move: str | None, as_json: bool
) -> None:
    """Move the primary to a backup, losing nothing."""
    check_volume_or_all(volume, every)
    if source is not None and not every:
        raise BadValue("--from chooses among the volumes of --all. Leave it out when you name a volume.")
    if move is not None:
        check_move(move)
    method = "switchover_live" if live else "switchover"
    if volume is None:
        whole_host.switchover(method, source, to, move, as_json=as_json)
        return
    result = call(method, volume=volume, to=to) if move is None else move_with(volume, to, move, as_json=as_json)
    if as_json:
        print_json(result)
    _report_primary(result, quiet=as_json)


@command("volrep failover db --dry-run\nvolrep failover db\nvolrep failover --all")
@volume_argument(required=False)
@all_option("whose primary is lost, side by side")
@click.option("--force", is_flag=True, help="Go on without a quorum, or from an out-of-date copy.")
@at_option
@click.option("--dry-run", is_flag=True, help="Only show what would be lost.")
@json_option
def failover(volume: str | None, every: bool, force: bool, at: str | None, dry_run: bool, as_json: bool) -> None:
    """On a backup: take over from a primary that is lost.

    --all leaves a volume alone if its primary serves it or another node can reach that primary, even with --force.
    """
    check_volume_or_all(volume, every)
    if volume is None:
        whole_host.failover(force=force, at=at, dry_run=dry_run, as_json=as_json)
        return
    result = call("failover", volume=volume, force=force, at=at, dry_run=dry_run)
    loss = result["loss"]
    if as_json:
        print_json(result)
    else:
        tense, source = "would be" if dry_run else "are", f", from {loss['pulled_from']}" * bool(loss["pulled_from"])
        click.echo(f"The image of {loss['volume']} is as of {loss['time']}{source}.")
        if loss.get("is_held"):
            aside = "would be" if dry_run else "is"
            click.echo(f"The changed image of the primary {loss['old_primary']} {aside} set aside there.")
        elif loss["primary_answers"]:
            click.echo(f"The primary {loss['old_primary']} is up, so `volrep switchover` would lose nothing.")
        elif loss["keeps_flushed_writes"]:
            click.echo("It has every flushed write. Only writes that were never flushed can be lost.")
        else:
            silence = about_duration(loss["unheard_seconds"])
            click.echo(f"Later writes on {loss['old_primary']}, last heard from {silence} ago, {tense} lost here.")
    if not dry_run:
        _report_primary(result, quiet=as_json)


@command("volrep resync db --dry-run\nvolrep resync db")
@volume_argument()
@click.option("--dry-run", is_flag=True, help="Only show how much would go.")
@json_option
def resync(volume: str, dry_run: bool, as_json: bool) -> None:
    """Let a changed primary overwrite the backups that are held.

    Replication to a backup holds when the primary's image was changed behind volrep's back, and would replace most
    of that backup's data. If the backup is the one that is right, run `volrep failover` on it instead.
    """
    result = call("resync", volume=volume, allow=[])
    for held in () if as_json else result["backups"]:
        amount = f"{about_size(held['lost_bytes'])} of the {about_size(held['data_bytes'])} of data on {held['node']}"
        click.echo(f"The image of {result['primary']} {'would replace' if dry_run else 'replaces'} {amount}.")
    if result["backups"] and not dry_run:
        result = call("resync", volume=volume, allow=[held["node"] for held in result["backups"]])
    if as_json:
        print_json(result)
    elif not result["backups"]:
        click.echo(f"No backup of {result['volume']} is held.")
    elif not dry_run:
        click.echo(
            f"The resync has begun, and `volrep wait {result['volume']}` waits for it. If a backup has room, it keeps "
            "its old image for a day, as the recovery point before-resync."
        )


@command("volrep mark db before-upgrade")
@volume_argument()
@click.argument("label")
def mark(volume: str, label: str) -> None:
    """Name the present moment, to recover to later."""
    result = call("mark", volume=volume, label=label)
    click.echo(f"Marked {result['label']} on {', '.join(result['recorded'])}.")
    if result["missed"]:
        warn(f"{', '.join(result['missed'])} may not have the mark, as it is not streaming.")


@command("volrep points db")
@volume_argument()
@json_option
def points(volume: str, as_json: bool) -> None:
    """List the moments that can be recovered."""
    result = call("points", volume=volume)
    if as_json:
        return print_json(result)
    listed = result["points"]
    step = max(1, -(-len(listed) // _LISTED_POINTS))
    for number, point in enumerate(listed):
        if point["label"] or number % step == 0 or number == len(listed) - 1:
            click.echo(
                f"{point['time']}  {about_duration(point['age_seconds']):>9} ago  {point['label'] or ''}".rstrip()
            )
    more = "; --json lists them all" * (step > 1)
    return click.echo(f"{len(listed)} on {result['node']}, in {about_size(result['history_bytes'])} of history{more}.")


@command("volrep export db lost.img --diverged\nvolrep discard db")
@volume_argument()
@click.option("--points", is_flag=True, help="Drop the before-resync recovery points instead.")
@click.option("--history", is_flag=True, help="Drop this node's history instead, in spite of --keep-history.")
def discard(volume: str, points: bool, history: bool) -> None:
    """Drop the writes that this node set aside for a new primary."""
    if points and history:
        raise BadValue("--points and --history drop different things. Give one at a time.")
    # An agent of an earlier release, which runs until a reload, takes no such argument.
    what: dict[str, Any] = {"points": True} if points else {}
    result = call("discard_history", volume=volume) if history else call("discard", volume=volume, **what)
    discarded_bytes, nothing = result["discarded_bytes"], "kept" if history else "set aside"
    click.echo(
        f"Discarded {about_size(discarded_bytes)}." if discarded_bytes else f"Nothing of {volume} is {nothing} here."
    )


def _report_primary(result: dict[str, Any], *, quiet: bool = False) -> None:
    volume = result["volume"]
    if not quiet:
        role = f"the primary of {volume['name']}, generation {volume['generation']}"
        heads = volume.get("heads") or [volume["primary"]]  # an earlier release lists none
        place = f"at {frontends_of(volume)}" if heads == [volume["primary"]] else f"open on {', '.join(heads)}"
        click.echo(f"{volume['primary']} is {role}, {place}.")
    if result["warning"]:
        raise VolrepError(result["warning"])
