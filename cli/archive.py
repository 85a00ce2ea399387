"""`volrep archive`, and the two of its commands that need a node."""

import os
from pathlib import Path

import click
import msgspec

from volrep.agent.archive.stores import S3Access
from volrep.agent.base.errors import BadValue
from volrep.agent.base.units import parse_duration
from volrep.cli.common import absolute, call, command, directory_option, volume_argument, warn
from volrep.cli.restore import check, points, store_options


@click.group(epilog="\b\nExample:\n  volrep archive remove db")
@directory_option
def archive() -> None:
    """Keep an encrypted copy in S3 or a folder, seconds behind."""


@command("volrep archive add db s3://bucket/db --key-file /root/db.key", "add")
@volume_argument()
@store_options
@click.option("--every", metavar="DURATION", help="How often a point is made, while there are writes.  [default: 10s]")
@click.option("--keep", metavar="DURATION", help="How far back the points reach.  [default: 30d]")
@click.option("--new-base", is_flag=True, help="Upload everything again, as after damage to the archive.")
@click.option("--force", is_flag=True, help="Take the archive over from another node or another volume.")
def add(
    volume: str, url: str, key_file: str, instance_role: bool, every: str | None, keep: str | None, new_base: bool,
    force: bool,
) -> None:  # fmt: skip
    """Archive this node's copy to a bucket or a folder.

    URL is s3://BUCKET/PREFIX or file:///FOLDER. A key file that does not exist is made. The node keeps its own copy of
    the key and of the AWS credentials. Repeat the command to change those credentials, --every or --keep.
    """
    from volrep.agent.archive.credentials import find_access
    from volrep.agent.archive.keys import make_key_file, read_key
    from volrep.agent.archive.stores import read_url

    url, path = read_url(url), Path(absolute(key_file))
    every_seconds, keep_seconds = (None if text is None else parse_duration(text) for text in (every, keep))
    access = find_access(url, os.environ, instance_role=instance_role)
    if not os.path.lexists(path):
        call("status", volume=volume)
        _check_is_empty(url, access, path)
        make_key_file(path)
        warn(f"Made the key {path}. Keep a copy away from this machine: nothing can be restored without it.")
    secrets = msgspec.to_builtins({"key": read_key(path, must_be_strong=True), "access": access})
    added = call(
        "archive_add", volume=volume, url=url, every_seconds=every_seconds, keep_seconds=keep_seconds, force=force,
        new_base=new_base, **secrets,
    )  # fmt: skip
    if added["writer"]:
        click.echo(f"{added['writer']} writes the archive {added['url']}. This node stands by to go on with it.")
    else:
        click.echo(
            f"{'Archiving' if added['is_new'] else 'Going on with the archive of'} {volume} "
            f"{'to' if added['is_new'] else 'at'} {added['url']}: a point every {added['every']}, kept for "
            f"{added['keep']}. `volrep wait {volume}` waits until it has caught up."
        )
    if added["is_over_rpo"]:
        warn(f"--every is not below the volume's rpo, so `status` will warn. Raise that: `volrep set {volume} rpo=`.")
    if access and access.session_token:
        warn("These credentials are temporary. Repeat the command with new ones before they expire.")


@command("volrep archive remove db", "remove")
@volume_argument()
def remove(volume: str) -> None:
    """Stop archiving on this node. The archive stays as it is."""
    click.echo(
        f"This node no longer archives {volume}. Nothing at {call('archive_remove', volume=volume)} was deleted."
    )


def _check_is_empty(url: str, access: S3Access | None, path: Path) -> None:
    """A key that was made for an archive that has one already could later be taken for the right one."""
    from volrep.agent.archive.records import RECORDS
    from volrep.agent.archive.stores import open_store

    if any(open_store(url, access).listing(RECORDS)):
        raise BadValue(f"{url} holds an archive, and {path} does not exist. Give --key-file that archive's key.")


for _command in (add, remove, points, check):
    archive.add_command(_command)
