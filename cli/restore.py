"""The commands that read an archive. They need no node."""

import contextlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from volrep.agent.base.clock import iso_time
from volrep.agent.base.errors import BadValue, VolrepError
from volrep.agent.base.units import about_duration, about_size
from volrep.cli.common import F, absolute, command, json_option, print_json, warn
from volrep.cli.new_files import new_files
from volrep.cli.progress import ProgressBar

if TYPE_CHECKING:
    from volrep.agent.archive.catalog import Catalog
    from volrep.agent.archive.points import Points

_POINTS_IN_TEXT, _POINTS_IN_JSON, _LISTED_PROBLEMS = 40, 1000, 20


def store_options(function: F) -> F:
    function = click.option(
        "--instance-role", is_flag=True, help="Use the role of this cloud instance or container in place of AWS keys."
    )(function)
    function = click.option(
        "--key-file", required=True, metavar="FILE", type=click.Path(readable=False), help="The archive's key."
    )(function)
    return click.argument("url")(function)


@command("volrep restore s3://bucket/db db.img --key-file db.key --at before-upgrade")
@store_options
@click.argument("files", metavar="FILE...", nargs=-1, required=True, type=click.Path(readable=False))
@click.option("--at", metavar="POINT", help="A mark, a timestamp or an age such as 5m.")
def restore(url: str, key_file: str, instance_role: bool, files: tuple[str, ...], at: str | None) -> None:
    """Write a point of an archive to a new FILE for each disk."""
    from volrep.agent.archive import restoring
    from volrep.agent.archive.errors import DamagedObject
    from volrep.agent.store.view import overlay_in

    catalog, known = _open(url, key_file, instance_role)
    point, volume = known.find(at), known.newest.author.volume
    if len(files) != len(point.sizes):
        raise BadValue(f"{volume} has {len(point.sizes)} disk{'s' * (len(point.sizes) > 1)}. Name one FILE for each.")
    with (
        new_files([absolute(file) for file in files], "restore") as fds,
        contextlib.closing(overlay_in(fds, point.sizes)) as disks,
        ProgressBar() as bar,
    ):
        try:
            restoring.restore(catalog, point, disks, _reporter(bar, "restoring"))
        except DamagedObject as error:
            raise VolrepError(f"{error} `volrep archive check` finds the last point that can be restored.") from None
    for warning in known.warnings:
        warn(warning)
    click.echo(
        f"Wrote {volume} as of {iso_time(point.time_ns)} to {', '.join(files)} ({about_size(sum(point.sizes))})."
    )


@command("volrep archive points s3://bucket/db --key-file db.key", "points")
@store_options
@click.option("--all", "is_all", is_flag=True, help="List every point, at one request for each.")
@json_option
def points(url: str, key_file: str, instance_role: bool, is_all: bool, as_json: bool) -> None:
    """List the moments that can be restored.

    Of a large archive it lists every mark, and 40 other points from the oldest to the newest, or 1000 with --json.
    """
    from volrep.agent.archive.errors import DamagedObject
    from volrep.agent.archive.listing import every_point, some_points

    catalog, known = _open(url, key_file, instance_role)
    author, records = known.newest.author, known.newest.number - known.newest.first + 1
    count = _POINTS_IN_JSON if as_json else _POINTS_IN_TEXT
    is_all, damage, kept = is_all or records <= count, None, {}
    for found in every_point(catalog, known) if is_all else some_points(known, count):
        if isinstance(found, DamagedObject):
            damage = damage or found
        else:
            kept[found.number] = found.time_ns, found.labels
    listed: list[dict[str, Any]] = [
        {
            "time": iso_time(time_ns),
            "age_seconds": max(0.0, round(time.time() - time_ns / 1e9, 3)),
            "label": label or None,
        }
        for _, (time_ns, labels) in sorted(kept.items())
        for label in labels or [""]
    ]
    if as_json:
        print_json({"volume": author.volume, "node": author.node, "complete": is_all, "points": listed})
    else:
        for point in listed:
            age = about_duration(point["age_seconds"])
            click.echo(f"{point['time']}  {age:>9} ago  {point['label'] or ''}".rstrip())
        total, more = (len(listed), "") if is_all else (f"Up to {records} points", "; --all lists them all")
        click.echo(f"{total} of {author.volume}, last written by {author.node}{more}.")
    if damage:
        raise VolrepError(f"{damage} See `volrep archive check`.")


@command("volrep archive check s3://bucket/db --key-file db.key", "check")
@store_options
@json_option
def check(url: str, key_file: str, instance_role: bool, as_json: bool) -> None:
    """Read every object that a kept point needs."""
    from volrep.agent.archive import checking

    catalog, known = _open(url, key_file, instance_role)
    with ProgressBar() as bar:
        report = checking.check(catalog, known, _reporter(bar, "checking"))
    problems, last = sorted(report.problems.items()), iso_time(report.last_sound.time_ns) if report.last_sound else None
    if as_json:
        counts = {"points": report.points, "sound_points": report.sound_points, "last_sound_point": last}
        damaged = [{"object": name, "problem": problem} for name, problem in problems]
        print_json({"passed": not problems, **counts, "damaged": damaged})
    elif not problems:
        points = "The one point" if report.points == 1 else f"All {report.points} points"
        click.echo(f"{points} of {known.newest.author.volume} can be restored.")
    for name, problem in () if as_json else problems[:_LISTED_PROBLEMS]:
        warn(f"The object {name} {problem}.")
    if problems:
        raise VolrepError(
            f"{len(problems)} damaged or missing, and {report.sound_points} points can be restored"
            + f", the last with --at {last}" * bool(last)
            + ". `volrep archive add --new-base` on the node makes later points independent of the damage."
        )


def _open(url: str, key_file: str, instance_role: bool) -> tuple["Catalog", "Points"]:
    from volrep.agent.archive.catalog import Catalog
    from volrep.agent.archive.credentials import find_access
    from volrep.agent.archive.keys import read_key
    from volrep.agent.archive.points import Points
    from volrep.agent.archive.stores import open_store, read_url

    url, key = read_url(url), read_key(Path(absolute(key_file)))
    catalog = Catalog(open_store(url, find_access(url, os.environ, instance_role=instance_role)), key)
    return catalog, Points(catalog, url)


def _reporter(bar: ProgressBar, activity: str) -> Callable[[int, int], None]:
    return lambda done, total: bar({"activity": activity, "done_bytes": done, "total_bytes": total})
