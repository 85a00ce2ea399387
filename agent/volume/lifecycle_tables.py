"""The rules of a volume's lifecycle that fit in a table."""

from typing import Any

from volrep.agent.volume.lifecycle_terms import (
    Command,
    Grow,
    HandOver,
    Mark,
    MoveCopy,
    Phase,
    Prepare,
    Release,
    Step,
    TakeOver,
)

_NEXT = {
    Phase.CLOSED: {Phase.CONFIRMING, Phase.FOLLOWING, Phase.WITHOUT_COPY, Phase.REMOVED},
    Phase.WITHOUT_COPY: {Phase.CLOSED, Phase.REMOVED},
    Phase.CONFIRMING: {Phase.SERVING, Phase.SUSPENDED, Phase.STEPPING_DOWN, Phase.REMOVED},
    Phase.SERVING: {Phase.CONFIRMING, Phase.QUIESCING, Phase.SUSPENDED, Phase.STEPPING_DOWN, Phase.REMOVED},
    Phase.SUSPENDED: {Phase.SERVING, Phase.GIVING_WAY},
    Phase.GIVING_WAY: {Phase.STEPPING_DOWN, Phase.CONFIRMING, Phase.REMOVED},
    Phase.QUIESCING: {Phase.DRAINING, Phase.SERVING, Phase.SUSPENDED, Phase.STEPPING_DOWN},
    Phase.DRAINING: {Phase.SWAPPING, Phase.CONFIRMING},
    Phase.SWAPPING: {Phase.CONFIRMING},
    Phase.STEPPING_DOWN: {Phase.CLOSED, Phase.CONFIRMING},
    Phase.FOLLOWING: {Phase.CLAIMING, Phase.PROMOTING, Phase.CLOSED, Phase.REMOVED},
    Phase.CLAIMING: {Phase.FOLLOWING},
    Phase.PROMOTING: {Phase.CLOSED, Phase.FOLLOWING, Phase.REMOVED},
    Phase.REMOVED: {Phase.STOPPED},
}
TRANSITIONS = {phase: phases | {Phase.STOPPING} for phase, phases in _NEXT.items()} | {
    Phase.STOPPING: {Phase.STOPPED},
    Phase.STOPPED: set(),
}
"""Every change of phase that may happen. Each change of role passes through CLOSED."""

_IN_SWITCHOVER = {Phase.QUIESCING, Phase.DRAINING, Phase.SWAPPING}

COMMAND_PHASES: dict[type[Command[Any]], set[Phase]] = {
    HandOver: {Phase.SERVING},
    Mark: {Phase.SERVING, Phase.QUIESCING, Phase.FOLLOWING, Phase.WITHOUT_COPY},
    Release: {Phase.SERVING, Phase.FOLLOWING, Phase.CLAIMING, Phase.WITHOUT_COPY, Phase.CLOSED},
    Grow: {Phase.SERVING, *_IN_SWITCHOVER},
    TakeOver: {Phase.FOLLOWING, Phase.CLAIMING},
    Prepare: {Phase.FOLLOWING, Phase.CLAIMING},
    MoveCopy: {Phase.FOLLOWING, Phase.CLAIMING, Phase.CLOSED, Phase.STEPPING_DOWN},
}
"""The phases in which a command waits for its turn. In any other it is refused."""

ADDRESS_PHASES = {Phase.SERVING, Phase.QUIESCING, Phase.SUSPENDED, Phase.REMOVED}
"""A primary holds the service address in these."""

RESUMING_PHASES = {Phase.CLOSED, Phase.CONFIRMING, Phase.SERVING}
"""A restarted agent passes through these while its keeper goes on serving."""

WAITING_FOR = {
    Step.ASK_PEERS: "its peers to say whether it is still primary",
    Step.SETTLE: "a quorum to say how an interrupted change of primary ended",
    Step.ACCEPT: "a quorum to confirm the switchover",
}
"""The steps that are repeated until they get an answer, and what status says meanwhile."""
