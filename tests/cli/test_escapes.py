"""Text from a volume or another node cannot drive the terminal, and our own colours still reach it."""

import contextlib
import json
import os
import pty
import re
import subprocess
import sys

import pytest

from support.machine import MIB, run, sparse
from support.nodes import VOLREP

HOSTILE = "\x1b]0;title\x07\x1b[8m\x9b2J\r\x08\x7f\u202e"
HARMLESS = "?]0;title??[8m?2J????"


def on_terminal(*command, **environment):
    """All that a command sends to its terminal."""
    controller, terminal = pty.openpty()
    variables = {key: value for key, value in os.environ.items() if key != "NO_COLOR"}
    variables |= {"TERM": "xterm", "LC_ALL": "C.UTF-8", **environment}
    shown = b""
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=terminal, stderr=terminal, env=variables):
        os.close(terminal)
        with open(controller, "rb", buffering=0) as screen, contextlib.suppress(OSError):
            while more := screen.read(65536):
                shown += more
    return shown.decode(errors="surrogateescape").replace("\r\n", "\n")


def guarded(statement, **environment):
    imports = "import click, sys, time; from volrep.cli import common, progress, terminal"
    script = f"{imports}; terminal.guard_output(); text = {HOSTILE!a}; {statement}"
    return on_terminal(sys.executable, "-c", script, **environment)


@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
@pytest.mark.parametrize(
    "statement", ["click.echo(text)", "click.echo(text.encode(), err=True)", "terminal.show(text)"]
)
def test_every_way_of_printing_is_filtered(statement, encoding):
    assert guarded(statement, PYTHONIOENCODING=encoding) == HARMLESS + "\n"


def test_eight_bit_controls_are_filtered_and_other_text_is_not():
    assert guarded(r"print('\xc3\x9b')", PYTHONIOENCODING="latin-1") == "\udcc3?\n"
    assert guarded(r"click.echo(b'\x9b2J'); print('Ûж\t█ \udc9b')") == "?2J\nÛж\t█ \\udc9b\n"


def test_our_colours_survive_around_hostile_text():
    statement = "terminal.show(terminal.style(text, fg='red'))"
    assert guarded(statement) == f"\x1b[31m{HARMLESS}\x1b[0m\n"
    assert guarded(statement, NO_COLOR="1") == HARMLESS + "\n"


def test_json_keeps_the_text_exactly():
    assert json.loads(guarded("common.print_json({'label': text})")) == {"label": HOSTILE}


def test_the_progress_bar_draws_but_its_label_and_what_is_printed_meanwhile_do_not():
    report = "{'activity': text, 'done_bytes': 1, 'total_bytes': 2}"
    shown = guarded(f"bar = progress.ProgressBar(); time.sleep(0.5); bar({report}); print(text); bar.clear()")
    assert "\x1b[?25l" in shown and shown.count(HARMLESS) >= 2
    assert not re.search("\x1b]|\x1b\\[8m|[\x07\x9b\u202e]", shown)


def test_a_usage_error_does_not_repeat_controls():
    assert HARMLESS in on_terminal(VOLREP, "stop", HOSTILE)


@pytest.mark.root
def test_a_filesystems_label_is_harmless_in_a_drill(lab):
    a, b = lab.node("a"), lab.node("b")
    run("mkfs.ext4", "-qF", "-L", "\x1b]0;title\x07", image := sparse(a.home / "v.img", 16 * MIB))
    run("debugfs", "-w", "-R", "clri <11>", image)
    a.volrep("add", "v", "--image", image)
    a.wait()
    shown = on_terminal(VOLREP, "drill", "v", "--dir", b.directory)
    assert "FAILED" in shown and "?]0;title?" in shown and "\x1b]" not in shown
