"""The result of `verify` as text and as an exit code. An agent of an earlier release names no damaged side."""

from typing import Any

import click

from volrep.agent.base.errors import VolrepError
from volrep.agent.base.units import about_size

Json = dict[str, Any]

_LISTED_DIFFERENCES = 20


def show(result: Json) -> None:
    for word, ranges in (("repaired", result["repaired"]), ("differs", result["differences"])):
        for found in ranges[:_LISTED_DIFFERENCES]:
            place = f"at byte {found['offset_bytes']}, for {found['length_bytes']} bytes"
            blame = f"damaged on {found['damaged']}" if found.get("damaged") else "damaged side unknown"
            click.echo(f"{found['node']}: disk {found['disk']} {word} {place} ({blame})")
        if len(ranges) > _LISTED_DIFFERENCES:
            click.echo(f"and {len(ranges) - _LISTED_DIFFERENCES} more ranges; --json lists them")
    if result.get("kept_in"):
        click.echo(f"The blocks that were replaced are kept in {result['kept_in']} on {result['primary']}.")
    if result["passed"]:
        nodes, size = ", ".join(result["verified"]), about_size(result["size_bytes"])
        click.echo(f"{result['volume']} is identical on {nodes} ({size}).")


def check(result: Json, *, repair: bool) -> None:
    volume, blamed = result["volume"], {found.get("damaged") for found in result["differences"]}
    if blamed:
        names = " and ".join(sorted(filter(None, blamed)))
        cause = f"{volume} is damaged on {names}." if names else f"A backup of {volume} differs from the primary."
        if repair:
            step = result.get("obstacle") or "It is still so after the repair. Check the disks."
        elif None in blamed:
            step = f"`volrep verify {volume} --repair` takes the primary's blocks where the damaged side is unknown."
        else:
            step = f"Run `volrep verify {volume} --repair` to heal it."
        raise VolrepError(f"{cause} {step}")
    for absent in result["unverified"]:
        raise VolrepError(
            f"Backup {absent['node']} could not be compared: {absent['error']}. Try again when it is back."
        )
