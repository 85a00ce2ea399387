"""Commands about nodes."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from volrep.agent.base.errors import BadValue, NoAgent, VolrepError
from volrep.cli.common import (
    absolute,
    call,
    command,
    complete_node,
    connect,
    directory_option,
    env_file_option,
    from_environment,
    json_option,
    layout,
    print_json,
    warn,
)

_STOP_SECONDS, _RELOAD_SECONDS = 600, 90
_PATHS = ("etcd_ca", "etcd_cert", "etcd_key", "etcd_login")
_YES, _NO = ("1", "yes", "y", "true", "on"), ("0", "no", "n", "false", "off")


@command("volrep start\nvolrep start disk.img --join TOKEN")
@click.argument("images", nargs=-1, metavar="[IMAGE]...", type=click.Path(readable=False))
@click.option("--name", metavar="NAME", help="This node's name.  [default: the host's]")
@click.option("--listen", metavar="HOST:PORT", help="Where to listen.  [default: *:7440]")
@click.option("--advertise", metavar="HOST:PORT", help="Where other nodes reach this one.  [default: auto]")
@click.option("--join", metavar="TOKEN", help="Join a cluster, with a token from `volrep invite`.")
@click.option("--witness/--no-witness", default=None, help="Vote, but store no data.")
@click.option("--site", metavar="SITE", help="Nodes that can fail together share a site.")
@click.option("--capacity", metavar="WEIGHT", help="This node's share of placed copies.  [default: 1]")
@click.option("--keep-history", metavar="DURATION", help="Keep this much history, whatever peers say.  [default: off]")
@click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics here.  [default: none]")
@click.option("--etcd", metavar="URL", multiple=True, help="Keep the cluster's records in etcd.")
@click.option("--etcd-ca", metavar="FILE", help="The authority that signed etcd's certificate.")
@click.option("--etcd-cert", metavar="FILE", help="This node's certificate for etcd.")
@click.option("--etcd-key", metavar="FILE", help="The key of that certificate.")
@click.option("--etcd-login", metavar="FILE", help="A file with USER:PASSWORD for etcd.")
@env_file_option
def start(images: Sequence[str], **typed: Any) -> None:
    """Run this node in the foreground, replicating each IMAGE.

    Each IMAGE becomes a volume named after its stem. Options are remembered, so a bare `volrep start` brings the
    node back as it was. Each has a variable too: VOLREP_LISTEN for --listen, and VOLREP_IMAGES for the images.
    """
    from volrep.agent.keeper import launch
    from volrep.cli.env_file import split_paths

    typed["etcd"] = ",".join(typed["etcd"]) or None
    given = {key: from_environment(key.upper()) if value is None else value for key, value in typed.items()}
    options = {key: value for key, value in given.items() if value is not None}
    if isinstance(witness := options.get("witness"), str):
        if witness.lower() not in (*_YES, *_NO):
            raise BadValue(f"VOLREP_WITNESS cannot be {witness!r}. Set it to yes or no.")
        options["witness"] = witness.lower() in _YES
    options |= {key: absolute(options[key]) for key in _PATHS if options.get(key, "none") not in ("none", "")}
    paths = list(map(absolute, images)) or split_paths(from_environment("IMAGES") or "", Path.cwd())
    launch.start(layout(), {"token": options.pop("join", None), "options": options, "images": paths})


@command("volrep stop")
@click.option("--force", is_flag=True, help="Stop although a disk is in use. Its users get I/O errors.")
def stop(force: bool) -> None:
    """Stop this node cleanly, leaving plain images.

    What a mounted filesystem has cached is written out first. It exits with 1 if that could not be done.
    """
    from volrep.agent.keeper import launch
    from volrep.agent.keeper.stop_report import StopReport

    report = StopReport(state := layout())
    try:
        call("stop", force=force)
    except NoAgent:
        if cleared := launch.clear_after_kill(state):
            report.clear()
            click.echo(f"The node had been killed. Cleared what it left on {', '.join(cleared)}.")
            return
        if cleared is not None:
            raise
        if not force:
            raise NoAgent(
                f"The node in {state.root} has no agent to say whether a disk is in use, as it is starting or "
                "stopping. Try again in a moment, see its log, or use --force."
            ) from None
        report.add("forced")
        if not launch.terminate(state):
            raise
    deadline = time.monotonic() + _STOP_SECONDS
    while not (has_exited := launch.await_exit(state, 0.5)) and not report.subjects("stalled"):
        if time.monotonic() > deadline:
            raise VolrepError("The node is still writing its state out. See its log, and leave it to finish.")
    failures = [*report.subjects("lost").values(), *report.subjects("stalled").values()]
    for text in report.subjects("in use").values():
        warn(text)
    if has_exited:
        report.clear()
        if cleared := [path for path in launch.clear_after_kill(state) or () if not path.startswith(f"{state.views}/")]:
            failures.append(f"The node ended before it had closed {', '.join(cleared)}. Cached writes may be lost.")
    if failures:
        raise VolrepError(" ".join(failures))


@command("volrep reload")
@env_file_option
def reload() -> None:
    """Have the installed volrep take over, under running I/O."""
    before, deadline = call("reload"), time.monotonic() + _RELOAD_SECONDS
    while time.monotonic() < deadline:
        is_replaced, outcome = False, {}
        with contextlib.suppress(NoAgent), connect() as session:
            is_replaced = session.call("status")["agent_pid"] != before
            with contextlib.suppress(VolrepError):  # an earlier release does not tell
                outcome = session.call("reload_outcome")
        if outcome.get("refusal"):
            raise VolrepError(outcome["refusal"])
        if is_replaced:
            if outcome.get("warning"):
                warn(outcome["warning"])
            return
        time.sleep(0.05)
    raise VolrepError("The agent has not come back. See the node's log.")


@command("volrep invite")
@click.option("--expires", metavar="DURATION", default="15m", show_default=True, help="How long the token is good for.")
def invite(expires: str) -> None:
    """Print a token with which one node can join."""
    from volrep.agent.base.units import parse_duration

    click.echo(call("invite", seconds=parse_duration(expires)))


@command("volrep node remove old-server", name="remove")
@click.argument("names", nargs=-1, metavar="[NODE]...", shell_complete=complete_node)
@click.option("--force", is_flag=True, help="The nodes are gone for good: rebuild the quorum without them.")
def remove_node(names: Sequence[str], force: bool) -> None:
    """Expel nodes, so that their certificates open nothing.

    With --force and no NODE, nobody is expelled: the quorum is rebuilt from the members that answer, as is needed
    when a voter has lost its store.
    """
    names = " ".join(names).replace(",", " ").split()
    if not names and not force:
        raise BadValue("No node is named. Say which to expel, as in `volrep node remove NODE`.")
    result = call("remove_nodes", names=names, force=force)
    click.echo(f"Removed {', '.join(names)}." if names else "The members that answer have a quorum.")
    for name in result["orphans"]:
        warn(f"{name} has lost its primary. Run `volrep failover {name}` on a backup.")
    for name in result["weakened"]:
        warn(f"{name} has lost a backup. See `volrep status {name}`.")


@click.group(commands=[remove_node], epilog="\b\nExample:\n  volrep node remove old-server")
@directory_option
def node() -> None:
    """Expel members of the cluster."""


@command("volrep plan")
@json_option
def plan(as_json: bool) -> None:
    """Show where copies go, and what a loss would cost."""
    from volrep.cli.plan_text import render_plan

    made = call("plan")
    print_json(made) if as_json else click.echo(render_plan(made))


@command("volrep demo")
def demo() -> None:
    """See it all work on this machine, in a temporary directory."""
    from volrep.cli.demo.story import run_demo

    run_demo()
