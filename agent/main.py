"""The agent's program. The keeper runs it, and runs it again unless the node is stopping or has failed to start."""

import contextlib
import functools
import gc
import logging
import os
import queue
import signal
import socket
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec

from volrep.agent.base.errors import VolrepError, describe
from volrep.agent.base.layout import Layout
from volrep.agent.base.logs import printable, start_logging
from volrep.agent.cluster.options import Options, load_options
from volrep.agent.cluster.presence import Presence
from volrep.agent.keeper.agent_process import STAND_BY
from volrep.agent.keeper.lanes import Lanes, unfinished
from volrep.agent.keeper.leftovers import clear_mounts
from volrep.agent.keeper.stop_report import StopReport
from volrep.agent.keeper.wire import KeeperClient
from volrep.agent.keeper.write_out import write_out
from volrep.agent.net import netlink
from volrep.agent.net.addresses import parse_address
from volrep.agent.net.endpoint import listen
from volrep.agent.net.tokens import parse_token
from volrep.agent.node import alerting
from volrep.agent.node.node import Node
from volrep.agent.node.reserving import keep_reserve
from volrep.agent.operations import add, drill, status
from volrep.agent.operations.agent import Agent
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.server import ControlServer
from volrep.agent.store.keyvalue import Damaged, LmdbStore
from volrep.agent.volume import hooks, restarts
from volrep.agent.volume.host import Host
from volrep.agent.volume.registry import Volumes
from volrep.kernel_shim.process import die_with_parent, tune_allocator

_PULSE_SECONDS, _STALLED_SECONDS = 10, 45
_OOM_IMMUNE = -1000
_log = logging.getLogger("volrep.agent")


def run(layout: Layout, keeper: KeeperClient, report: StopReport) -> None:
    keeper_pid, greeting, must_stop = os.getppid(), keeper.call("hello"), threading.Event()
    request: dict[str, Any] = greeting["request"] or {}
    if is_under_io := bool(greeting["volumes"] or greeting.get("heads")) and not request:
        # Even a stop then needs the start to be finished.
        _on_signal(signal.SIGTERM, must_stop.set)
    layout.reserve.make_room()
    options = load_options(layout, request.get("options", {}))
    token = parse_token(request["token"]) if request.get("token") is not None else None
    hooks.time_limit_seconds()
    alerting.delay_seconds()
    images = add.check_start_images(layout, options, request.get("images", []))
    metrics_port, metrics_trouble = _claim_metrics_port(options, must=bool(request))
    clear_mounts(layout.label, under=layout.views)
    drill.clear_leftovers(layout)
    presence = Presence(layout, options, token, name_was_chosen="name" in request.get("options", {}))
    volumes = Volumes(presence.cluster, Host(layout, keeper, options.keep_history))
    node = Node(agent := Agent(layout, options, presence, presence.cluster, volumes, threading.Event(), keeper))
    presence.start(node.handlers, node.news.set)
    _log.info("node %s is listening on %s", options.name, presence.address())
    with contextlib.ExitStack() as running:
        running.callback(_stop_node, node, report)
        node.start()
        netlink.watch(node.network_changed)
        for name, image in images.items():
            add.add(agent, Call(), add.Add(name, [{"image": image}]))
        if metrics_port:
            _serve_metrics(agent, metrics_port)
        elif metrics_trouble:
            agent.note_trouble("metrics", metrics_trouble)
        if not is_under_io:
            _on_signal(signal.SIGTERM, must_stop.set)
        if "last_reload" in greeting:
            _on_signal(signal.SIGHUP, functools.partial(_announce_restart, volumes, keeper))
        running.callback(_close_control, layout.reserve.retrying(lambda: ControlServer(layout, node.commands)))
        keep_reserve(agent)
        alerting.Alerter(agent).start()
        keeper.call("ready")
        gc.freeze()
        while not must_stop.wait(_PULSE_SECONDS):
            keeper.call("pulse")
        os.kill(keeper_pid, signal.SIGTERM)  # so that the stop goes on, however this process ends
        # The volumes still serve, as a flush may need a backup's answer, a lease or the quorum.
        users = {volume.name: functools.partial(_users_of, keeper, volume.id) for volume in volumes}
        write_out(layout, report, users, lambda: keeper.call("pulse"))
    _log.info("node %s has stopped", options.name)


def _announce_restart(volumes: Volumes, keeper: KeeperClient) -> None:
    """The keeper sends SIGHUP just before it replaces this agent."""
    restarts.announce(volumes)
    keeper.call("announced")


def _users_of(keeper: KeeperClient, volume: str) -> Any:
    """A keeper of the first release dies of a call about a volume that it does not hold."""
    if volume in (held := keeper.call("hello")).get("heads", ()):
        return keeper.call("head_users", volume=volume)
    return keeper.call("users", volume=volume) if volume in held["volumes"] else {"nbd_pids": []}


def _close_control(server: ControlServer) -> None:
    """Its socket lies in the state directory, and a stall there must not keep the frontends open."""
    unfinished({"control": Lanes().submit("control", server.close)}, 1)


def _stop_node(node: Node, report: StopReport) -> None:
    """The volumes close side by side. Those that are stalled are left to recover as from a kill."""
    stopped = Lanes().submit("stop", node.stop)
    while unfinished({"stop": stopped}, 1):
        left = [volume for volume in node.agent.volumes if not volume.is_stopped]
        stalls = {volume.name: max(volume.overdue(), key=lambda s: s[1], default=("", 0.0)) for volume in left}
        if stalls and all(age > _STALLED_SECONDS for _, age in stalls.values()):
            for name, (activity, age) in stalls.items():
                text = f"{name} was not closed, as this node has been {activity} for {age:.0f} s."
                report.add("stalled", name, f"{text} When that disk is back, `volrep stop` clears what is left.")
            return
    stopped.result()


def _claim_metrics_port(options: Options, *, must: bool) -> tuple[socket.socket | None, str | None]:
    """An agent that is restarted under running I/O replicates without metrics rather than not at all."""
    try:
        return listen(parse_address(options.metrics), "--metrics") if options.metrics else None, None
    except VolrepError as error:
        if must:
            raise
        _log.error("%s", error)
        return None, f"There are no metrics. {error}"


def _serve_metrics(agent: Agent, listener: socket.socket) -> None:
    from volrep.agent.node.metrics import MetricsServer, StatusCollector

    def as_json() -> Any:
        return msgspec.to_builtins(status.status(agent, Call(), status.GetStatus()))

    MetricsServer(listener, StatusCollector(as_json, agent.layout.root))
    _log.info("metrics are served on %s", agent.options.metrics)


def _on_signal(number: int, action: Callable[[], None]) -> None:
    """A handler can interrupt its own thread while that holds a lock, and can interrupt itself. So it only queues."""
    signals: queue.SimpleQueue[int] = queue.SimpleQueue()
    signal.signal(number, signals.put)  # type: ignore[arg-type]

    def act() -> None:
        while signals.get():
            action()

    threading.Thread(target=act, name="signals", daemon=True).start()


def _abandon_start(*_: object) -> None:
    signal.signal(signal.SIGTERM, lambda *_: None)  # sent to the process group, it comes again from the keeper
    raise SystemExit(0)


def _give_up_oom_immunity() -> None:
    """That is meant for the keeper. The agent and its hooks hold more memory, and their death loses nothing."""
    score = Path("/proc/self/oom_score_adj")
    with contextlib.suppress(OSError):
        if int(score.read_text()) == _OOM_IMMUNE:
            score.write_text("0")


def _die(failure: threading.ExceptHookArgs) -> None:
    """A thread that has died leaves its job undone in silence. A restart loses nothing."""
    _log.critical("the agent failed unexpectedly", exc_info=failure.exc_value)
    os._exit(70)


def _restart_for(damage: Damaged) -> None:
    """By a signal, because an exit code during the first start would end the node."""
    _log.error("%s; the agent restarts to recover from that", damage)
    os.kill(os.getpid(), signal.SIGKILL)


def main() -> int:
    die_with_parent()
    _give_up_oom_immunity()
    tune_allocator()
    start_logging()
    threading.excepthook, LmdbStore.on_condemned = _die, _restart_for
    connection = socket.socket(fileno=int(sys.argv[2]))
    connection.set_inheritable(False)
    keeper, layout = KeeperClient(connection), Layout(sys.argv[1])

    signal.signal(signal.SIGTERM, _abandon_start)
    for number in (signal.SIGINT, signal.SIGHUP):  # a terminal sends these to the keeper too, which decides
        signal.signal(number, lambda *_: None)
    if STAND_BY in sys.argv[3:]:
        keeper.call("stand_by")  # which is answered once the agent before has ended
    try:
        layout.control.unlink(missing_ok=True)
        run(layout, keeper, report := StopReport(layout))
    except SystemExit:
        return 0
    except VolrepError as error:
        print(f"volrep: {printable(str(error))}", file=sys.stderr)
        return error.exit_code
    except OSError as error:
        print(f"volrep: Cannot start: {printable(describe(error))}. Put that right and start again.", file=sys.stderr)
        return 1
    if report.subjects("stalled"):  # a thread that is stuck on a disk keeps every descriptor open, also after the exit
        connection.shutdown(socket.SHUT_RDWR)
    return report.exit_code()


if __name__ == "__main__":
    code = main()
    sys.stderr.flush()
    os._exit(code)  # other threads may be inside C code that the interpreter's own exit would pull away
