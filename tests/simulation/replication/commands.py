"""The operator, who types commands on any node. One that has failed must not take effect later."""

from dataclasses import dataclass, field

from volrep.agent.base.errors import VolrepError
from volrep.agent.rpc.call import Call
from volrep.agent.rpc.peers import Unreachable

from simulation.replication import answers
from simulation.replication.agent import VOLUME
from simulation.replication.machine import Violation
from simulation.replication.storage import File


@dataclass(eq=False)
class Command:
    """`effect` names what it is to bring about. It `is_in_doubt` if it has said that it may still do so."""

    method: str
    process: object
    effect: tuple | None
    call: Call = field(repr=False)
    result: object = None
    error: VolrepError | None = None
    has_ended: bool = False
    is_in_doubt: bool = False

    @property
    def is_running(self):
        return not self.has_ended and not self.process.is_dead


class Operator:
    def __init__(self, world):
        self._world, self._commands, self._unasked, self._done = world, [], {}, set()

    @property
    def running(self):
        return [command for command in self._commands if command.is_running]

    def switchover(self, node, target):
        return self._type(node, "switchover", ("switchover", target.name), to=target.name)

    def failover(self, node, *, force=False, at=None):
        return self._type(node, "failover", ("failover", node.name), force=force, at=at, dry_run=False)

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

    def export(self, node, disk=0):
        judge = answers.export_judge(self._world, node, disk, file := File())
        return self._type(node, "export", None, judge, [file], disk=disk, at=None, diverged=False)

    def status(self, node):
        return self._type(node, "status", None, answers.status_judge(self._world, node), volume=None)

    def cancel(self, command):
        self._world.note("interruption", command.process.name, command.method)
        self._world.scheduler.spawn(command.process, "control", command.call.cancel)

    def proposed(self, before, after):
        if after.primary_term == before.primary_term:
            return [("set", after.settings.rpo)] if after.settings.rpo != before.settings.rpo else []
        if not after.fork.planned and (before.rules.lease or before.handed_over_by == after.primary):
            self._unasked[after.primary_term] = "automatic failover" if not before.handed_over_by else "take-back"
        return [_change_to(after)]

    def committed(self, descriptor, *, begins_term):
        self.took_effect(("set", descriptor.settings.rpo))
        if not begins_term or not (fork := descriptor.fork):
            return
        effect, unasked = _change_to(descriptor), self._unasked.get(descriptor.primary_term)
        allowed = [command for command in self._commands if command.effect == effect and _may_act(command)]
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
            if commands and not any(map(_may_act, commands)):
                raise Violation(f"{commands[-1].method} takes effect after it has said: {commands[-1].error}")

    def put_in_doubt(self, effects):
        """The quorum was lost while these were being proposed, which is what the commands report."""
        for command in self.running:
            command.is_in_doubt |= command.effect in effects

    def _type(self, node, method, effect, judge=None, fds=(), **arguments):
        def control():
            try:
                with command.call.cleanup:
                    command.result = table.answer(command.call, method, {"volume": VOLUME, **arguments})
            except VolrepError as error:
                command.error = error.with_traceback(None)
            command.has_ended, command.is_in_doubt = True, command.is_in_doubt or isinstance(command.error, Unreachable)
            world.note(f"{method} {'fails' if command.error else 'succeeds'}", node.name, command.error or "")
            if judge and not command.error:
                judge(command.result)

        world, table = self._world, node.running.commands
        world.trace(node.name, "types", method, arguments)
        world.disturbances += effect is not None
        self._commands.append(command := Command(method, node.process, effect, Call(fds=fds)))
        node.spawn(control)
        return command


def _change_to(descriptor):
    return "switchover" if descriptor.fork.planned else "failover", descriptor.primary


def _may_act(command):
    """One whose agent has died never reported anything."""
    return not command.has_ended or command.is_in_doubt
