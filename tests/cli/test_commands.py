"""The command line without a node: help, mistakes, start-up cost and the installing of units."""

import os
import re
import shlex
import stat
import sys
from pathlib import Path

import click
import pytest

from volrep.agent.base.settings import BACKUPS, spelled
from volrep.cli.env_file import read_env_file
from volrep.cli.installation import UNITS
from volrep.cli.main import volrep

from support.machine import run
from support.nodes import VOLREP


def walk(command, parent=None, name="volrep"):
    context = click.Context(command, parent, name, terminal_width=78)
    yield context
    for child in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from walk(command.get_command(context, child), context, child)


@pytest.mark.parametrize("context", list(walk(volrep))[1:], ids=lambda context: context.command_path)
def test_help_fits_a_terminal_and_its_examples_use_real_options(context):
    text = context.get_help()
    assert max(map(len, text.splitlines())) <= 80 and "..." not in context.command.get_short_help_str(66)
    examples = re.findall(rf"^ +({context.command_path}\b.*)", text.partition("Example:")[2], re.MULTILINE)
    used = {word for example in examples for word in shlex.split(example) if word.startswith("--")}
    assert examples and used <= {name for option in context.command.params for name in option.opts}


def test_the_help_and_the_reference_name_every_setting_and_the_reference_every_command():
    reference = (Path(__file__).parents[2] / "docs/reference.md").read_text()
    helps = {context.info_name: context.get_help() for context in walk(volrep) if context.command_path.count(" ") == 1}
    assert [
        key for key in (*spelled({}), BACKUPS) if f" {key}  " not in helps["set"] or f"`{key}`" not in reference
    ] == []
    assert [name for name in helps if not re.search(f"`{name}[ `]", reference)] == []


@pytest.mark.parametrize(
    ("arguments", "code", "named"),
    [
        (["stauts"], 2, "'status'"), (["status", "--jsno"], 2, "--json"), (["status"], 3, "volrep start"),
        (["wait", "db", "--timeout", "soon"], 2, "90s"), (["status", "--dir", ""], 2, "--dir"),
        (["reload", "--env-file", "absent"], 2, "absent"), (["completion", "csh"], 2, "bash"),
        (["node", "remove"], 2, "NODE"), (["node", "remove", "--force"], 3, "volrep start"),
        (["failover"], 2, "--all"), (["drill", "db", "--all"], 2, "not both"),
        (["failover", "--all"], 3, "volrep start"), (["switchover", "db", "--from", "a", "--to", "b"], 2, "--all"),
    ],
)  # fmt: skip
def test_a_mistake_gets_its_exit_code_and_a_next_step(tmp_path, arguments, code, named):
    done = run(VOLREP, "--dir", tmp_path, *arguments, check=False, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (code, "")
    assert named in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize("arguments", [["status"], ["wait", "db"]])
def test_the_commands_that_scripts_poll_load_no_heavy_library(tmp_path, arguments):
    done = run(sys.executable, "-X", "importtime", VOLREP, *arguments, "--dir", tmp_path, check=False)
    loaded = set(re.findall(r"\| +([\w.]+)$", done.stderr, re.MULTILINE))
    heavy = {"rich", "msgspec", "cryptography", "lmdb", "ssl", "hashlib", "logging", "volrep.kernel_shim"}
    assert "click" in loaded and not loaded & heavy


def test_install_names_this_program_and_keeps_the_operators_options(tmp_path):
    (program := tmp_path / "my 100% tools" / "volrep").parent.mkdir()
    program.symlink_to(VOLREP)
    units, env_file = tmp_path / "root/etc/systemd/system", tmp_path / "root/etc/default/volrep"

    def service(*arguments):
        return run(os.path.relpath(program, tmp_path), "service", *arguments, "--root=root", cwd=tmp_path, check=False)

    assert service("install", "--dir", "my state").returncode == 0
    commands = re.findall(r"^Exec\w+=(.*)", "".join((units / unit).read_text() for unit in UNITS), re.MULTILINE)
    assert {shlex.split(command)[0] for command in commands} == {str(program).replace("%", "%%"), "/sbin/lvm"}
    rules = tmp_path / "root/etc/udev/rules.d"
    assert os.listdir(rules) == ["12-volrep.rules"]
    assert read_env_file(env_file) == {"VOLREP_DIR": str(tmp_path / "my state")}
    assert stat.S_IMODE(env_file.stat().st_mode) == 0o600
    env_file.write_text("VOLREP_NAME=mine\n")
    assert (service("install").returncode, service("install", "--dir", "other").returncode) == (0, 2)
    (units / "volrep-mine.service").touch()
    (rules / "12-volrep-image-id-0-hash.rules").touch()
    assert service("uninstall").returncode == 0 and os.listdir(rules) == []
    assert os.listdir(units) == ["volrep-mine.service"] and env_file.read_text() == "VOLREP_NAME=mine\n"
