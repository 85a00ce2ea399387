"""Every operation by name: those of the control socket, and those that other members may call.

No peer can make this node open a path or run a command, so `add`, `adopt`, `export` and `drill` are local only.
"""

from collections.abc import Callable
from typing import Any

from volrep.agent.operations import (
    adding,
    adopting,
    changing,
    checks,
    common,
    drill,
    exporting,
    failover,
    membership,
    placing,
    points,
    pulling,
    status,
    switchover,
    verifying,
    waiting,
)
from volrep.agent.operations.doctor import survey

_FORWARDED: dict[str, Callable[..., Any]] = {
    "mark": points.mark,
    "points": points.points,
    "switchover": switchover.switchover,
    "verify": verifying.verify,
    "wait": waiting.wait,
}

FOR_OPERATOR: dict[str, Callable[..., Any]] = {
    **_FORWARDED,
    "add": adding.add,
    "adopt": adopting.adopt,
    "close_drill": drill.close_drill,
    "discard": adopting.discard,
    "export": exporting.export,
    "failover": failover.failover,
    "invite": membership.invite,
    "open_drill": drill.open_drill,
    "plan": placing.plan,
    "reload": membership.reload,
    "remove": changing.remove,
    "remove_nodes": membership.remove_nodes,
    "resize": changing.resize,
    "set": changing.set_settings,
    "status": status.status,
    "stop": membership.stop,
    "survey": survey.survey,
}

FOR_PEERS: dict[str, Callable[..., Any]] = {
    **_FORWARDED,
    "about": survey.about,
    "copy": pulling.copy_of,
    "descriptor": common.descriptor_of,
    "drop_cache": verifying.drop_cache,
    "freshness": exporting.freshness,
    "grow": changing.grow,
    "note_check": checks.note_check,
    "opened": switchover.opened,
    "ping": membership.ping,
    "prepare": switchover.prepare,
    "refresh": common.refresh,
    "reports": status.reports,
    "serves": failover.claims_to_serve,
    "vouch": verifying.vouch,
}
