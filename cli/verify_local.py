"""The result of `verify --local` as text and as an exit code."""

import click

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.units import about_size
from volrep.cli.verify_text import Json

_LISTED = 20
_IMAGES = {"fallback": "the image from before the resync that is under way", "diverged": "the image that was set aside"}


def show(result: Json) -> None:
    lines = [
        f"disk {found['disk']} is damaged at byte {found['offset_bytes']}, for {found['length_bytes']} bytes"
        for found in result["differences"]
    ]
    lines += [f"{_IMAGES[image]} is damaged" for image in result["damaged_images"]]
    for point in reversed(result["damaged_points"]):
        lines.append(f"the point {' '.join([point['time'], *point['labels']])} is damaged")
    for line in lines[:_LISTED]:
        click.echo(f"{result['node']}: {line}")
    if len(lines) > _LISTED:
        click.echo(f"and {len(lines) - _LISTED} more; --json lists them")
    if result["passed"]:
        click.echo(
            f"No damage was found in {result['volume']} on {result['node']} ({about_size(result['size_bytes'])})."
        )
    if result["unchecked_bytes"]:
        click.echo(
            f"{about_size(result['unchecked_bytes'])} had no checksums yet, and could only be read. "
            f"`volrep verify {result['volume']}` compares them with the primary."
        )


def check(result: Json) -> None:
    volume = result["volume"]
    if result["differences"]:
        raise VolrepError(
            f"This copy of {volume} is damaged. Check its disk. It is healed from the primary where that is safe, "
            f"and `volrep verify {volume} --repair` does the rest."
        )
    if not result["passed"]:
        raise VolrepError(
            f"The history of {volume} is damaged here, and cannot be healed. Check this node's disks, "
            "and recover from the other points or from another backup."
        )
