"""The operator, who types commands on any node. One that has failed must not take effect later."""

from dataclasses import dataclass, field

from volrep.agent.base.errors import VolrepError
from volrep.agent.cluster.cluster import IN_DOUBT
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import Unreachable

from simulation.replication import answers
from simulation.replication.agent import VOLUME
from simulation.replication.machine import Violation
from simulation.replication.storage import File

_IN_DOUBT = IN_DOUBT.partition(" the change")[0]


@dataclass(eq=False)
class Command:
    """`effect` names what it is to bring about."""

    method: str
    process: object
    effect: tuple | None
    call: Call = field(repr=False)
    result: object = None
    error: VolrepError | None = None
    has_ended: bool = False

    @property
    def may_act(self):
        """One whose agent has died never reported anything. A switchover has a sentence of its own for its doubt."""
        return not self.has_ended or isinstance(self.error, Unreachable) or _IN_DOUBT in str(self.error)

    @property
    def is_running(self):
        return not self.has_ended and not self.process.is_dead


class Operator:
    def __init__(self, world):
        self._world, self._commands, self._unasked, self._done = world, [], {}, set()

    @property
    def running(self):
        return [command for command in self._commands if command.is_running]

    def switchover(self, node, target, *, live=False):
        return self._type(node, "switchover" + "_live" * live, ("switchover", target.name), to=target.name)

    def attach(self, node, *, force=False):
        return self._type(node, "attach", ("attach", node.name), force=force)

    def detach(self, node, *, force=False):
        return self._type(node, "detach", ("detach", node.name), force=force)

    def begin_move(self, node, target):
        return self._type(node, "begin_move", ("attach", target.name), to=target.name)

    def end_move(self, node, target, *, has_moved):
        return self._type(node, "end_move", ("switchover", target.name), to=target.name, has_moved=has_moved)

    def failover(self, node, *, force=False, at=None):
        return self._type(node, "failover", ("failover", node.name), force=force, at=at, dry_run=False)

    def resync(self, node):
        """For the backups that are held as it is typed."""
        primary = self._world.leader.primary
        held = [name for name, uplink in primary.uplinks.items() if uplink.progress.is_held] if primary else []
        for name in held:
            self._world.nodes[name].custody.may_be_replaced = True
        self._world.disturbances += 1
        return self._type(node, "resync", None, allow=held)

    def set(self, node, **settings):
        """A value of `rpo` that no other has shows when this command takes effect."""
        settings["rpo"] = f"{3600 + self._world.new_id()}s"
        words = [f"{key}={value}" for key, value in settings.items()]
        return self._type(node, "set", ("set", float(settings["rpo"][:-1])), settings=words)

    def resize(self, node, disk, size_bytes):
        return self._type(node, "resize", ("size", disk, size_bytes), size=str(size_bytes), disk=disk)

    def mark(self, node):
        label = f"mark-{self._world.new_id()}"
        return self._type(node, "mark", ("mark", label), label=label)

    def verify(self, node, *, repair=False):
        return self._type(node, "verify", None, answers.verify_judge(self._world), repair=repair)

    def verify_locally(self, node):
        return self._type(node, "verify_local", None, answers.local_verify_judge(node))

    def export(self, node, disk=0):
        judge = answers.export_judge(self._world, node, disk, file := File())
        return self._type(node, "export", None, judge, [file], disk=disk, at=None, diverged=False)

    def status(self, node):
        return self._type(node, "status", None, answers.status_judge(self._world, node), volume=None)

    def cancel(self, command):
        self._world.note("interruption", command.process.name, command.method)
        self._world.scheduler.spawn(command.process, "control", command.call.cancel)

    def proposed(self, before, after):
        """Notes a change of primary that needs no command."""
        if not after.fork.planned and before.handed_over_by == after.primary:
            self._unasked[after.primary_term] = "take-back"
        elif not after.fork.planned and before.rules.lease:
            self._unasked[after.primary_term] = "automatic failover"

    def committed(self, descriptor, *, begins_term):
        self.took_effect(("set", descriptor.settings.rpo))
        if not begins_term or not (fork := descriptor.fork):
            return
        effect = "switchover" if fork.planned else "failover", descriptor.primary
        unasked = self._unasked.get(descriptor.primary_term)
        allowed = [command for command in self._commands if command.effect == effect and command.may_act]
        if not allowed and not unasked:
            raise Violation(f"a {effect[0]} to {effect[1]} takes effect, and no command is waiting for that")
        self._world.note(effect[0] + " to a point" * (fork.point is not None) if allowed else unasked, effect[1])
        if fork.node != descriptor.primary:
            self._world.note("pull", descriptor.primary, fork.node)

    def took_effect(self, effect):
        """For effects that can happen only once."""
        if effect not in self._done:
            self._done.add(effect)
            commands = [command for command in self._commands if command.effect == effect]
            if commands and not any(command.may_act for command in commands):
                raise Violation(f"{commands[-1].method} takes effect after it has said: {commands[-1].error}")

    def _type(self, node, method, effect, judge=None, fds=(), **arguments):
        def control():
            try:
                with command.call.cleanup:
                    command.result = table.answer(command.call, method, {"volume": VOLUME, **arguments})
            except VolrepError as error:
                command.error = error.with_traceback(None)
            command.has_ended = True
            world.note(f"{method} {'fails' if command.error else 'succeeds'}", node.name, command.error or "")
            if judge and not command.error:
                judge(command.result)

        world, table = self._world, node.running.commands
        world.uses_heads |= method in ("attach", "begin_move", "switchover_live")
        world.trace(node.name, "types", method, arguments)
        world.disturbances += effect is not None
        self._commands.append(command := Command(method, node.process, effect, Call(fds=fds)))
        node.spawn(control)
        return command
