"""The faults of the papers' pseudo-code, and a few of our own, put back into the production source one at a time."""

import inspect
import sys
import textwrap
from contextlib import ExitStack, contextmanager
from unittest import mock

from volrep.agent.quorum.acceptor import Acceptor
from volrep.agent.quorum.grantor import Grantor, _Holder
from volrep.agent.quorum.proposer import Proposer
from volrep.agent.quorum.reader import Reader
from volrep.agent.quorum.systems import Groups, LinearVoting
from volrep.agent.quorum.voter_store import VoterStore

from simulation.quorum.oracle import Violation
from simulation.quorum.trial import Trial
from simulation.quorum.world import World

_WRITE_QUORUM = "committed.arrangement.system.can_write(current.answered)"

FAULTS = {
    "reading the clock takes no promise": [(Acceptor.on_prepare, "self._stored.promise(prepare.ballot)", "pass")],
    "clocks have no tie-break": [(Proposer._begin, "context.node, context.boot", "'', 0")],
    "the logical clock never advances": [(Proposer._begin, "last + 1 + job.conflicts", "1")],
    "a repeated write is acknowledged at once": [
        (
            Acceptor.on_accept,
            "_unanswered:\n",
            "_unanswered:\n        self._context.send(sender.node, Accepted(ballot))\n",
        )
    ],
    "a re-read copy counts as invalid": [(_Holder.may_hold, ">=", ">")],
    "a restarted voter does not wait out its leases": [(Grantor.__init__, "stored.record.has_granted", "False")],
    "a restarted voter stays in its epoch": [
        (
            Grantor._open_epoch,
            "if old :=",
            "if held_epoch and sender.node not in self._holders: holder = _Holder(sender.boot, held_epoch, Ballot())\n"
            "    if old :=",
        )
    ],
    "leases follow a clock that can be set back": [
        (World.split, "self.cut =", "for name in side: self[name].clock_offset -= 1\n    self.cut =")
    ],
    "no allowance for drift": [(Reader.on_grant, "(1 - timing.max_drift)", "1")],
    "delayed invalidations are dropped": [
        (Grantor.invalidate, "holder.may_hold(key)", "holder.may_hold(key) and holder.expires_at > self._context.now")
    ],
    "union for intersection in reads": [(Groups.can_read, "self._meets_every_group(nodes)", "bool(nodes)")],
    "union for intersection in writes": [
        (Groups._meets_every_group, "not nodes.isdisjoint(group)", "nodes | {*group}")
    ],
    "a write waits for its own group only": [(Groups.can_write, " and self._meets_every_group(nodes)", "")],
    "either half wins a tie": [(LinearVoting.can_write, " and self.voters[0] in nodes", "")],
    "regrouping needs only the new quorum": [
        (Proposer.on_accepted, _WRITE_QUORUM, "current.proposal.arrangement.system.can_write(current.answered)"),
        (Proposer.on_promise, _WRITE_QUORUM, f"{_WRITE_QUORUM} or current.job.request is None"),
    ],
    "regrouping does not carry the latest values": [
        (Proposer._propose, "current.best,", "current.best if job.request is not None else self._stored.committed,")
    ],
    "regrouping does not outlast old leases": [(Acceptor.on_accept, "changed.append(ARRANGEMENT)", "pass")],
    "a dead coordinator's regrouping is built upon": [
        (Proposer._propose, "state.term != current.ballot.term", "False")
    ],
    "a retry applies its change again": [
        (Proposer._propose, "in job.results:", "in ():"),
    ],
    "an accepted write is not saved": [(VoterStore.take_writes, "self.accepted_patch()", "None")],
}


@contextmanager
def put_back(fault):
    with ExitStack() as stack:
        for method, right, wrong in FAULTS[fault]:
            source = textwrap.dedent(inspect.getsource(method))
            if source.count(right) != 1:
                raise LookupError(f"{method.__qualname__} does not contain {right!r} exactly once")
            module, defined = sys.modules[method.__module__], {}
            exec(source.replace(right, wrong), vars(module), defined)
            owner = getattr(module, method.__qualname__.split(".")[0])
            stack.enter_context(mock.patch.object(owner, method.__name__, defined[method.__name__]))
        yield


def first_catch(fault, seeds):
    """The first seed that exposes the fault, and how; None if none does."""
    with put_back(fault):
        for seed in seeds:
            try:
                Trial(seed).run()
            except Violation as violation:
                return seed, str(violation)
    return None
