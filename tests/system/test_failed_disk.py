"""A primary that is up, and whose disk gives EIO."""

import os
import re

import pytest

from support import machine
from support.machine import KIB, MIB, eventually, throughout
from support.nbd import Export

pytestmark = [pytest.mark.root, pytest.mark.parametrize("failing", ["image", "image and state"])]

_FLUSHED = os.urandom(64 * KIB)


def fail_the_primary(lab, failing, failover):
    """Returns the primary, its backup and the backup's export."""
    primary, backup = lab.node("alpha", disk_bytes=128 * MIB), lab.node("beta")
    lab.node("witness", "--witness")
    folder = primary.home
    if failing == "image":
        (folder := lab.new_path()).mkdir()
        machine.mount_new_filesystem(lab.new_path(), 16 * MIB, folder)
    image = machine.sparse(folder / "v.img", MIB)
    primary.volrep("add", "v", "--image", image, "--set", "mode=sync", "--set", f"failover={failover}")
    primary.wait()
    eventually(lambda: primary.backup()["current"])
    old, new = Export(primary), Export(backup)
    old.put(0, _FLUSHED)
    machine.fail_filesystem(folder)
    assert failover == "auto" or not old.accepts(512 * KIB, b"refused")
    return primary, backup, new


def test_a_volume_that_nobody_uses_opens_on_the_backup(lab, failing):
    _, backup, export = fail_the_primary(lab, failing, "auto")
    eventually(lambda: export.accepts(512 * KIB, b"taken over"))
    assert export.get(0, len(_FLUSHED)) == _FLUSHED and backup.volume()["role"] == "primary"


def test_status_blames_the_right_disk_and_failover_needs_no_force(lab, failing):
    primary, backup, export = fail_the_primary(lab, failing, "manual")

    def blames_the_primary(node):
        status, who = node.status(), "primary|alpha|this node" if node is primary else "primary|alpha"
        sentences = [*status["attention"], *status["volumes"][0]["attention"]]
        return any("disk" in text and re.search(who, text, re.IGNORECASE) for text in sentences)

    def backup_is_sound():
        return all((found := node.backup())["current"] and found["state"] != "failed" for node in (primary, backup))

    eventually(lambda: blames_the_primary(primary) and blames_the_primary(backup))
    throughout(backup_is_sound, 3)  # longer than a primary waits before it goes on without a backup
    backup.volrep("failover", "v")
    export.put(512 * KIB, b"taken over")
    assert export.get(0, len(_FLUSHED)) == _FLUSHED
