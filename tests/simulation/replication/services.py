"""What a node's hooks and service address do to the world outside volrep, and what that must come to."""

from volrep.agent.volume.hooks import HookFailed

from simulation.replication.machine import SECOND, Violation

_LONGEST_LIFETIME_NS = 11 * SECOND


class Services:
    """The application `needs_promote` from the start of `demote`, or a takeover, until a `promote` has ended.
    It `needs_thaw` from the start of `freeze` until a `thaw` has ended. `script` gives a hook's next time and outcome.
    It `is_started` from `promote` to `demote`. If it `has_lost_files` since, nothing is left for `demote` to stop.
    """

    def __init__(self, node):
        self._node, self._world = node, node.world
        self.needs_promote = self.needs_thaw = self.is_in_use = False
        self.hooks_misbehave, self.hook_version = False, 0
        self.script, self.running = {}, None
        self.is_started, self.has_lost_files = node.name == node.world.descriptor.primary, False
        self._address_until_ns, self._address_term = 0, None

    @property
    def holds_address(self):
        return self._node.machine.boot_ns() < self._address_until_ns

    def run_hook(self, hook, _volume, _frontends):
        world, random = self._world, self._world.random
        seconds, fails = self.script.pop(hook, (0.002, False))
        if self.hooks_misbehave:
            seconds, fails = random.choice([0.002, 0.05, 0.3, 1.5]), random.random() < 0.2
        self._node.machine.step()
        world.note(f"{hook} hook" + " that fails" * fails, self._node.name)
        self.needs_promote |= hook == "demote"
        self.needs_thaw |= hook == "freeze"
        if hook in ("promote", "demote"):
            self.is_started, self.has_lost_files = hook == "promote", False
        self.running = hook
        world.scheduler.block(seconds)
        self.running = None
        self.needs_promote &= hook != "promote"
        self.needs_thaw &= hook != "thaw"
        if fails:
            raise HookFailed(f"The hook {hook} exited with code 1.")
        self.is_in_use = {"demote": False, "promote": True}.get(hook, self.is_in_use)

    def mend_hooks(self):
        self.hooks_misbehave, self.script, self.hook_version = False, {}, self.hook_version + 1

    def hold_address(self, lifetime_seconds):
        node = self._node
        self._address_until_ns, self._address_term = node.machine.boot_ns() + lifetime_seconds * SECOND, node.term
        if lifetime_seconds * SECOND > _LONGEST_LIFETIME_NS:
            raise Violation(f"{node.name} would keep the address for {lifetime_seconds} s after its death")
        for other in self._world.nodes.values():
            if other is not node and other.services.holds_address:
                ours, theirs = node.term, other.services._address_term
                is_exclusive = ours.excludes(theirs) or theirs.excludes(ours)
                if self._world.descriptor.rules.lease if self._world.has_had_heads else is_exclusive:
                    raise Violation(f"{node.name} and {other.name} both hold the address")

    def release_address(self):
        self._address_until_ns = 0


class Netlink:
    """Stands in for the module."""

    def __init__(self, world):
        self._world = world

    def hold_address(self, _address, _device, lifetime_seconds):
        self._world.running_node.services.hold_address(lifetime_seconds)

    def announce_address(self, *_):
        self._world.note("address claimed", self._world.running_node.name)

    def release_address(self, *_):
        self._world.running_node.services.release_address()
