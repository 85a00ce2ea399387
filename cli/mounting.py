"""Getting files back from a recovery point."""

import click

from volrep.cli.common import absolute, command, connect, json_option, print_json, volume_argument
from volrep.cli.progress import ProgressBar
from volrep.cli.recovery import at_option

_FOLDER = click.argument("folder", type=click.Path(readable=False))


@command("volrep mount db /mnt/past --at 2h\ncp -a /mnt/past/report.pdf .\nvolrep unmount /mnt/past")
@volume_argument()
@_FOLDER
@at_option
@click.option("--disk", type=int, metavar="N", help="Which disk, counted from 0, if there are several.")
@click.option("--partition", type=int, metavar="N", help="Which partition, if several have a filesystem.")
@json_option
def mount(volume: str, folder: str, at: str | None, disk: int | None, partition: int | None, as_json: bool) -> None:
    """On a backup: mount a recovery point, read-only.

    Replication goes on, and the real copy is not touched. Without --at, it is the latest image.
    """
    from volrep.agent.operations import filesystems

    with connect() as session, ProgressBar() as progress:
        result = filesystems.mount(session, absolute(folder), partition, progress, volume=volume, at=at, disk=disk)
    if as_json:
        return print_json(result)
    return click.echo(
        f"{result['volume']} as of {result['time']} is on {folder}, read-only. `volrep unmount {folder}` ends that."
    )


@command("volrep unmount /mnt/past")
@_FOLDER
def unmount(folder: str) -> None:
    """Unmount a recovery point."""
    from volrep.agent.operations import filesystems

    filesystems.unmount(absolute(folder))
    click.echo(f"Unmounted {folder}.")
