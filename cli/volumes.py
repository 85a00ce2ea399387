"""Commands about volumes."""

import time
from collections.abc import Sequence

import click

from volrep.agent.base.errors import BadValue, NoAgent
from volrep.agent.base.units import about_size, parse_duration, spell_size
from volrep.cli import verify_local, verify_text
from volrep.cli.common import (
    absolute,
    call,
    command,
    complete_node,
    frontends_of,
    json_option,
    print_json,
    volume_argument,
)
from volrep.cli.new_files import new_files


class _DisksInOrder(click.Command):
    """Disks are numbered as typed, also when --image and --size alternate."""

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        order = self.make_parser(context).parse_args(list(arguments))[2]
        context.meta["disk order"] = [option.name for option in order if option.name in ("image", "size")]
        return super().parse_args(context, arguments)


@command("volrep add db --image /srv/db.img\nvolrep add vm --size 40G --size 200G --copies 2", cls=_DisksInOrder)
@click.argument("volume")
@click.option(
    "--image", multiple=True, metavar="PATH", type=click.Path(readable=False), help="A raw image or a block device."
)
@click.option("--size", multiple=True, metavar="SIZE", help="A new, empty disk in the state directory.")
@click.option("--backup", multiple=True, metavar="NODE", shell_complete=complete_node, help="A node to keep a copy.")
@click.option("--copies", type=click.IntRange(0), metavar="K", help="Place this many backups by capacity.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="A setting, as for `volrep set`.")
def add(
    volume: str,
    image: Sequence[str],
    size: Sequence[str],
    backup: Sequence[str],
    copies: int | None,
    settings: Sequence[str],
) -> None:
    """Make this node the primary of a new volume.

    The volume has one disk for each --image or --size, and all of them are replicated in one order.
    """
    given = {"image": map(absolute, image), "size": iter(size)}
    disks = [{kind: next(given[kind])} for kind in click.get_current_context().meta["disk order"]]
    added = call("add", volume=volume, disks=disks, backups=backup, copies=copies, settings=settings)
    backups = ", ".join(found["node"] for found in added["backups"])
    click.echo(
        f"{added['name']} is at {frontends_of(added)}, "
        + (f"replicating to {backups}." if backups else "with no backup yet.")
    )


@command("volrep set db mode=sync rpo=10s\nvolrep set db backups=b,c bandwidth=100Mbit", name="set")
@volume_argument()
@click.argument("settings", nargs=-1, required=True, metavar="KEY=VALUE...")
def set_(volume: str, settings: Sequence[str]) -> None:
    """Change settings, from any node, online.

    \b
    mode          async, sync               history       off, a duration
    window        auto, a number of writes  history-size  a size
    rpo           a duration                failover      manual, auto
    log-size      a size                    address       none, CIDR%INTERFACE
    bandwidth     unlimited, a rate         sector-size   512, 4096
    compression   auto, off, a zstd level   backups       node names, or none
    topology      auto, star, chain, sites  writers       one, many
    scrub         a duration, off           group         none, a group's name
    """
    changes = call("set", volume=volume, settings=settings)
    click.echo(f"{volume}: " + " ".join(f"{key}={value}" for key, value in changes.items()))


@command("volrep resize db 20G\nvolrep resize vm +50G --disk 1")
@volume_argument()
@click.argument("size")
@click.option("--disk", type=int, metavar="N", help="Which disk, counted from 0.")
def resize(volume: str, size: str, disk: int | None) -> None:
    """Grow a disk, online. Then grow its filesystem."""
    grown = call("resize", volume=volume, size=size, disk=disk)
    click.echo(f"Disk {grown['disk']} of {volume} has {spell_size(grown['size_bytes'])}.")


@command("volrep adopt db --image /mnt/shipped/db.img\nvolrep adopt db --image /dev/vg0/db")
@volume_argument()
@click.option(
    "--image", multiple=True, required=True, metavar="PATH", type=click.Path(readable=False), help="One for each disk."
)
def adopt(volume: str, image: Sequence[str]) -> None:
    """On a backup: keep the copy in this file or device.

    Whatever it holds is overwritten, and only the blocks that differ are sent.

    On a primary that does not recognise its image: serve this one, and compare the backups with it.
    """
    adopted = call("adopt", volume=volume, images=list(map(absolute, image)))
    click.echo(f"The copy of {volume} is kept in {', '.join(adopted['images'])}.")


@command("volrep remove db")
@volume_argument()
def remove(volume: str) -> None:
    """Stop replicating a volume. Every image stays in place."""
    removed = call("remove", volume=volume)
    kept = f" This node's copy stays in {', '.join(removed['images'])}." if removed["images"] else ""
    click.echo(
        f"{volume} is no longer replicated.{kept}" + " It is served until it is no longer in use." * removed["in_use"]
    )


@command("volrep wait db --timeout 2m")
@volume_argument()
@click.option("--timeout", metavar="DURATION", help="Give up after this long, with exit code 1.")
def wait(volume: str, timeout: str | None) -> None:
    """Wait until every backup and archive has every write made so far."""
    seconds, began = None if timeout is None else parse_duration(timeout), time.monotonic()
    try:
        call("wait", volume=volume, seconds=seconds)
    except NoAgent:  # it may only have been restarted
        call("wait", volume=volume, seconds=seconds and max(0, seconds - (time.monotonic() - began)))


@command("volrep verify db\nvolrep verify db --repair\nvolrep verify db --local")
@volume_argument()
@click.option("--repair", is_flag=True, help="Heal whichever copy is damaged. If that is unknown, the primary's wins.")
@click.option(
    "--trust", metavar="NODE", shell_complete=complete_node, help="With --repair: this node's copy is the right one."
)
@click.option("--local", is_flag=True, help="On a backup: check it and its history against their checksums, alone.")
@json_option
def verify(volume: str, repair: bool, trust: str | None, local: bool, as_json: bool) -> None:
    """Compare every backup with the primary, under load."""
    if local:
        if repair or trust is not None:
            raise BadValue(f"A repair needs the primary. Run `volrep verify {volume} --repair` without --local.")
        result = call("verify_local", volume=volume)
        print_json(result) if as_json else verify_local.show(result)
        verify_local.check(result)
        return
    if trust is None:
        result = call("verify", volume=volume, repair=repair)
    elif repair:
        result = call("repair_from", volume=volume, trust=trust)
    else:
        raise BadValue(f"--trust says whose blocks a repair takes. Run `volrep verify {volume} --repair --trust NODE`.")
    print_json(result) if as_json else verify_text.show(result)
    verify_text.check(result, repair=repair)


@command("volrep export db db-copy.img\nvolrep export db before.img --at 10m")
@volume_argument()
@click.argument("file", type=click.Path(readable=False))
@click.option("--disk", type=int, metavar="N", help="Which disk, counted from 0.  [default: 0]")
@click.option("--at", metavar="POINT", help="A mark, a timestamp or an age such as 5m.")
@click.option("--diverged", is_flag=True, help="The image that this node had when it was superseded as primary.")
def export(volume: str, file: str, disk: int | None, at: str | None, diverged: bool) -> None:
    """Write a consistent, sparse copy to a new FILE."""
    with new_files([absolute(file)], "export") as fds:
        made = call("export", fds, volume=volume, disk=disk, at=at, diverged=diverged)
    which = f"disk {disk or 0} of {volume}" if made["disks"] > 1 else volume
    moment = "as it was set aside" if diverged else f"as of {made['time']}"
    click.echo(f"Wrote {which} {moment} to {file} ({about_size(made['size_bytes'])}, from {made['node']}).")
