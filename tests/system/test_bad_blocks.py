"""Applications that read blocks which the primary's disk cannot."""

import os

import pytest

from support.machine import MIB, eventually, get, run
from support.nbd import Export
from support.platters import Platter
from support.writer import BLOCK

pytestmark = pytest.mark.root


def test_bad_blocks_come_from_a_backup_if_there_is_one(lab):
    primary, backup = lab.node("alpha"), lab.node("beta")
    platter = Platter(lab, data := bytearray(os.urandom(8 * MIB)), can_fail=True)
    primary.volrep("add", "v", "--image", platter.device)
    primary.wait()
    export = Export(primary)

    def break_block(offset):
        platter.break_block(offset)
        run("blockdev", "--flushbufs", platter.device)

    readers = {
        0: lambda offset, length: get(primary.frontend("file"), offset, length),
        2 * MIB + BLOCK: lambda offset, length: get(primary.frontend("device"), offset, length),
        8 * MIB - 2 * BLOCK: export.get,
    }
    for offset, read in readers.items():
        break_block(offset)
        assert read(offset + 100, BLOCK) == data[offset + 100 :][:BLOCK]
        eventually(lambda: not platter.bad_blocks)
    for offset in (3 * MIB, 3 * MIB + 2 * BLOCK):
        break_block(offset)
    data[3 * MIB + 100 : 3 * MIB + 100 + 2 * BLOCK] = written = os.urandom(2 * BLOCK)
    export.put(3 * MIB + 100, written)
    shown = primary.volume()
    assert (shown["healed_bytes"], shown["attention"]) == (5 * BLOCK, [])
    assert "healed" in primary.volrep("status").stdout

    primary.wait()
    backup.stop()
    break_block(5 * MIB)
    for _ in range(4):
        with pytest.raises(OSError, match="Input/output"):
            export.get(5 * MIB, BLOCK)
    assert not export.accepts(5 * MIB - 8, data[5 * MIB - 8 :][:8] + b"refused")
    export.put(0, data[:BLOCK])
    shown = primary.volume()
    assert shown["unreadable_bytes"] == BLOCK and not any("has failed" in text for text in shown["attention"])
    backup.start()
    primary.wait()
    assert export.get(5 * MIB, BLOCK) == data[5 * MIB :][:BLOCK]
    eventually(lambda: not platter.bad_blocks)
    assert primary.volume()["unreadable_bytes"] == 0
    primary.wait()
    assert platter.file.read_bytes() == backup.export().read_bytes() == data
