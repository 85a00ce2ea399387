"""Status, progress and completion as they look in a real terminal of 80 columns."""

import os
import re
import shlex
import shutil
from pathlib import Path

import pytest

from support.machine import MIB, eventually, run
from support.nodes import VOLREP, Lab

pytestmark = pytest.mark.xdist_group("terminal")

SHELLS = {
    "bash": ("bash --norc", 'eval "$(volrep completion bash)"'),
    "zsh": ("zsh -f", 'autoload compinit; compinit -uD; eval "$(volrep completion zsh)"'),
    "fish": ("fish --no-config --private", "volrep completion fish | source"),
}
COLOUR = re.compile(r"\x1b\[3\dm")


@pytest.fixture(scope="module")
def seeding():
    """A primary whose backup is seeded too slowly to finish."""
    with Lab() as lab:
        a, _ = lab.node("a"), lab.node("b")
        (a.home / "my disk.img").write_bytes(os.urandom(32 * MIB))
        a.volrep("add", "ledger", "--image", "my disk.img", "--set", "bandwidth=64KiB/s")
        eventually(lambda: a.backup(name="ledger")["state"] == "seeding")
        yield a


@pytest.fixture
def tmux(seeding):
    if not shutil.which("tmux"):
        pytest.skip("needs tmux")
    command = ["tmux", "-u", "-f", os.devnull, "-S", seeding.lab.new_path()]
    environment = {key: value for key, value in seeding.environment.items() if not key.startswith(("NO_COLOR", "XDG_"))}
    path = f"{Path(VOLREP).parent}:{os.environ['PATH']}"
    environment |= {"LC_ALL": "C.UTF-8", "HOME": str(seeding.home), "PATH": path, "SHELL": "/bin/sh"}
    yield lambda *arguments: run(*command, *arguments, env=environment, cwd=seeding.home).stdout
    run(*command, "kill-server", check=False)


def start(tmux, line):
    tmux("new-session", "-d", "-x80", "-y24", f"sh -c {shlex.quote(line + '; echo ended; exec cat')}")


def screen_with(tmux, pattern):
    eventually(lambda: re.search(pattern, tmux("capture-pane", "-p")))
    return tmux("capture-pane", "-pe")


def test_a_pipe_gets_plain_text_that_fits(seeding):
    done = seeding.volrep("status", "--check", code=1)
    assert "seeding" in done.stdout and "\x1b" not in done.stdout
    assert all(len(line) <= 80 or "/" in line for line in done.stdout.splitlines())
    assert "'ledger'" in seeding.volrep("status", "legder", code=2).stderr
    narrow = run(VOLREP, "status", env=seeding.environment | {"PYTHONIOENCODING": "ascii"}).stdout
    assert re.search(r"[#.]{24} \d+%", narrow)


@pytest.mark.parametrize("variables", ["", "NO_COLOR=1"])
def test_watch_draws_a_graph_and_gives_the_screen_back(tmux, variables):
    start(tmux, f"trap : INT; echo before; {variables} volrep status --watch")
    shown = screen_with(tmux, "[▁-█]{2,} lag")
    assert bool(COLOUR.search(shown)) == (not variables) and "before" not in shown
    tmux("send-keys", "C-c")
    assert "ledger" not in screen_with(tmux, r"before\n.*ended")


def test_wait_shows_a_bar_only_on_a_terminal(tmux, seeding):
    start(tmux, "volrep wait ledger")
    screen_with(tmux, r"seeding .*[━╸].* MiB")
    assert len(seeding.volrep("wait", "ledger", "--timeout", "600ms", code=1).stderr.splitlines()) == 1


@pytest.mark.parametrize("shell", SHELLS)
def test_a_shell_completes_commands_and_names(tmux, shell):
    if not shutil.which(shell):
        pytest.skip(f"needs {shell}")
    program, set_up = SHELLS[shell]
    start(tmux, program)
    tmux("send-keys", f"{set_up}; echo set'-'up", "Enter")
    screen_with(tmux, "set-up")
    for typed, completed in (("volrep switc", "switchover"), ("le", "switchover ledger"), ("--t", "ledger --to")):
        tmux("send-keys", "--", typed, "Tab")
        screen_with(tmux, completed)
