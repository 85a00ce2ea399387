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
    from volrep.agent.archive.restoring import Points

_LISTED_POINTS, _LISTED_FINDINGS = 40, 20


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
        restoring.restore(catalog, point, disks, _reporter(bar, "restoring"))
    click.echo(
        f"Wrote {volume} as of {iso_time(point.time_ns)} to {', '.join(files)} ({about_size(sum(point.sizes))})."
    )


@command("volrep archive points s3://bucket/db --key-file db.key", "points")
@store_options
@json_option
def points(url: str, key_file: str, instance_role: bool, as_json: bool) -> None:
    """List the moments that can be restored."""
    from volrep.agent.archive.checking import kept_points

    known = _open(url, key_file, instance_role)[1]
    kept, findings = kept_points(known)
    listed: list[dict[str, Any]] = [
        {
            "time": iso_time(point.time_ns),
            "age_seconds": max(0.0, round(time.time() - point.time_ns / 1e9, 3)),
            "label": label or None,
        }
        for point in kept
        for label in point.labels or [""]
    ]
    author, step = known.newest.author, max(1, -(-len(listed) // _LISTED_POINTS))
    if as_json:
        print_json({"volume": author.volume, "node": author.node, "points": listed})
    else:
        for number, point in enumerate(listed):
            if point["label"] or number % step == 0 or number == len(listed) - 1:
                age = about_duration(point["age_seconds"])
                click.echo(f"{point['time']}  {age:>9} ago  {point['label'] or ''}".rstrip())
        more = "; --json lists them all" * (step > 1)
        click.echo(f"{len(listed)} of {author.volume}, last written by {author.node}{more}.")
    if findings:
        raise VolrepError(f"The object {findings[0].object} {findings[0].problem}. See `volrep archive check`.")


@command("volrep archive check s3://bucket/db --key-file db.key", "check")
@store_options
@json_option
def check(url: str, key_file: str, instance_role: bool, as_json: bool) -> None:
    """Read every object that a kept point needs."""
    import msgspec

    from volrep.agent.archive.checking import damaged_packs, kept_points

    catalog, known = _open(url, key_file, instance_role)
    kept, findings = kept_points(known)
    with ProgressBar() as bar:
        packs = damaged_packs(catalog, kept, lambda done, total: _reporter(bar, "checking")(0, 0))
    findings += packs.values()
    sound = [point for point in kept if not any(map(point.chain.includes, packs))]
    last = iso_time(sound[-1].time_ns) if sound else None
    if as_json:
        counts = {"points": len(kept), "sound_points": len(sound), "last_sound_point": last}
        print_json({"passed": not findings, **counts, "damaged": msgspec.to_builtins(findings)})
    elif not findings:
        click.echo(f"All {len(kept)} points of {known.newest.author.volume} can be restored.")
    for finding in () if as_json else findings[:_LISTED_FINDINGS]:
        warn(f"The object {finding.object} {finding.problem}.")
    if findings:
        raise VolrepError(
            f"{len(findings)} damaged or missing, and {len(sound)} points can be restored"
            + f", the last with --at {last}" * bool(last)
            + ". `volrep archive add --new-base` on the node makes later points independent of the damage."
        )


def _open(url: str, key_file: str, instance_role: bool) -> tuple["Catalog", "Points"]:
    from volrep.agent.archive.catalog import Catalog
    from volrep.agent.archive.credentials import find_access
    from volrep.agent.archive.keys import read_key
    from volrep.agent.archive.restoring import Points
    from volrep.agent.archive.stores import open_store, read_url

    url, key = read_url(url), read_key(Path(absolute(key_file)))
    catalog = Catalog(open_store(url, find_access(url, os.environ, instance_role=instance_role)), key)
    return catalog, Points(catalog, url)


def _reporter(bar: ProgressBar, activity: str) -> Callable[[int, int], None]:
    return lambda done, total: bar({"activity": activity, "done_bytes": done, "total_bytes": total})
