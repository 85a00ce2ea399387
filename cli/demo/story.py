"""`volrep demo`: the life of a volume, told while it happens. Every figure is read from the running nodes."""

import hashlib
import shlex
import sys
import time
from typing import Any

from volrep.agent.base.units import about_size
from volrep.cli import terminal
from volrep.cli.demo.disk import open_disk, read_whole
from volrep.cli.demo.load import DISK_BYTES, Ledger
from volrep.cli.demo.nodes import DemoFailed, DemoNode, two_nodes
from volrep.cli.terminal import style

_VOLUME, _LINK = "ledger", "20Mbit"
_LOAD_SECONDS, _BURST_SECONDS = 3, 0.5
_BAR_CELLS = 30


def run_demo() -> None:
    began, ledger = time.monotonic(), Ledger()
    with two_nodes() as (a, b):
        terminal.show(style("volrep demo", bold=True) + f": two real nodes on loopback, in {a.folder}")
        _set_up(a, b)
        _replicate(a, ledger)
        _drill(b, ledger)
        _fail_over(a, b, ledger)
        _fail_back(a, b, ledger)
    terminal.show()
    _say(f"Done in {time.monotonic() - began:.0f} s, and nothing is left behind.", indent="")
    _say("Next: `volrep doctor` checks a machine, and `volrep --help` sets up two.", indent="")


def _set_up(a: DemoNode, b: DemoNode) -> None:
    _chapter(1, "Replicate a disk from a to b")
    _prompt(b, "volrep start")
    b.start()
    _prompt(b, "volrep invite")
    token = b.run("invite").strip()
    _prompt(a, f"volrep start --join {token[:20]}...")
    a.start("--join", token)
    _run(a, "add", _VOLUME, "--size", f"{DISK_BYTES >> 20}M", "--set", f"bandwidth={_LINK}", quiet=True)
    a.run("wait", _VOLUME)
    device = _disk(a)["device"]
    frontend = f"the block device {device}" if device else "served over NBD, as a block device needs root"
    _say(f"The disk is {frontend}. The link is capped at {_LINK}/s.")


def _replicate(a: DemoNode, ledger: Ledger) -> None:
    _chapter(2, "Write to it as a database does: a journal, hot pages, frequent flushes")
    _say(f"{'time':>6}{'written':>12}{'sent to b':>12}{'lag':>9}")
    for second in range(1, _LOAD_SECONDS + 1):
        _write(a, ledger, 1)
        volume = a.volume()
        backup = volume["backups"][0]
        amounts = f"{about_size(volume['written_bytes']):>12}{about_size(backup['sent_bytes']):>12}"
        _say(f"{second:4} s{amounts}{backup['lag_seconds']:7.2f} s")
    _run(a, "wait", _VOLUME)
    volume = a.volume()
    written, backup = volume["written_bytes"], volume["backups"][0]
    stages = {
        "written": written,
        "after coalescing": written - backup["saved_by_coalescing_bytes"],
        "compressed, sent": backup["sent_bytes"],
    }
    for label, size_bytes in stages.items():
        bar = "█" * max(1, round(size_bytes / max(stages.values()) * _BAR_CELLS))
        terminal.show(f"   {label:17}{about_size(size_bytes):>9}  {style(bar, fg='cyan')}")
    _good(f"b has every write, and {1 - backup['sent_bytes'] / written:.0%} of the bytes were saved.")


def _drill(b: DemoNode, ledger: Ledger) -> None:
    _chapter(3, "Rehearse a failover on b, while replication goes on")
    digest = hashlib.sha256(ledger.image_after(len(ledger.writes))).hexdigest()
    (b.folder / "compare.sh").write_text(shlex.join([sys.executable, "-P", "-m", "volrep.cli.demo.load", digest]))
    _run(b, "drill", _VOLUME, "--check", "sh compare.sh")
    _good("The throwaway view had the SHA-256 of what was written.")


def _fail_over(a: DemoNode, b: DemoNode, ledger: Ledger) -> None:
    _chapter(4, "Kill a in mid-stream, and fail over to b")
    safe = len(ledger.writes)
    with open_disk(_disk(a)) as disk:
        ledger.work(disk, _BURST_SECONDS)
        a.kill()
    _prompt(a, "kill -KILL every process of node a")
    _say("Of two nodes, the founder is a quorum alone. That is b, so no --force.")
    _run(b, "failover", _VOLUME, quiet=True)
    kept, made = ledger.moment_of(read_whole(_disk(b))), len(ledger.writes)
    if kept is None or kept < safe:
        raise DemoFailed("the copy on b is not a disk that a had since `volrep wait` returned")
    _good(f"b is primary. Its disk is, byte for byte, a's after write {kept:,} of {made:,}.")
    if kept < made:
        _say(f"The last {made - kept:,} had not reached b. mode=sync loses no flushed write.")
    ledger.rewind(kept)


def _fail_back(a: DemoNode, b: DemoNode, ledger: Ledger) -> None:
    _chapter(5, "Work on b, bring a back, and fail back")
    _write(b, ledger, _BURST_SECONDS)
    _prompt(a, "volrep start")
    a.start()
    _run(b, "wait", _VOLUME)
    sent = about_size(b.volume()["backups"][0]["sent_bytes"])
    _say(f"a rejoined as a backup by difference: {sent} sent for a disk of {about_size(DISK_BYTES)}.")
    if set_aside := a.volume()["diverged_bytes"]:
        _say(f"It set aside the {about_size(set_aside)} in which it differed, for you to export.")
        _run(a, "discard", _VOLUME, quiet=True)
    _run(b, "switchover", _VOLUME, "--to", a.name, quiet=True)
    _run(a, "verify", _VOLUME)
    if ledger.moment_of(read_whole(_disk(a))) != len(ledger.writes):
        raise DemoFailed("the disk on a lacks writes that were made on b")
    _good(f"a is primary again, and its disk holds all {len(ledger.writes):,} writes.")


def _write(node: DemoNode, ledger: Ledger, seconds: float) -> None:
    with open_disk(_disk(node)) as disk:
        ledger.work(disk, seconds)


def _disk(node: DemoNode) -> dict[str, Any]:
    found: dict[str, Any] = node.volume()["disks"][0]
    return found


def _run(node: DemoNode, *arguments: str, quiet: bool = False) -> None:
    _prompt(node, shlex.join(["volrep", *arguments]))
    said = node.run(*arguments)
    for line in () if quiet else said.splitlines():
        _say(line)


def _chapter(number: int, title: str) -> None:
    terminal.show("\n" + style(f"{number}. {title}", bold=True))


def _prompt(node: DemoNode, command: str) -> None:
    terminal.show(f"   {style(node.name + '$', fg='magenta')} {style(command, fg='blue', bold=True)}")


def _say(text: str, indent: str = "   ") -> None:
    terminal.show("\n".join(terminal.wrap(text, terminal.width(), indent, indent)))


def _good(text: str) -> None:
    terminal.show(style("\n".join(terminal.wrap(text, terminal.width(), "   ", "   ")), fg="green"))
