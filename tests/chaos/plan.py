"""What a seed decides: the nodes, and rounds of faults. Victims are named by role, as the primary moves."""

import random
from typing import NamedTuple

MODES = {"auto": ("mode=sync", "failover=auto"), "async": ("mode=async", "failover=manual")}
WITNESS = "w"

_LAYOUTS = {"auto": ("abw", "abc", "abcw"), "async": ("abw", "abc", "abcw", "ab")}
_PARTITIONS = ("isolate", "split", "cut_link", "deafen", "mute", "cut_one_way")
_OUTAGES = ("isolate", "kill", "cut_power", "freeze", "stop")
_SECOND_FAULTS = ("isolate", "kill", "cut_power", "freeze", "kill_agent", "reload")
_KINDS = (
    *_PARTITIONS,
    *("kill", "cut_power", "freeze", "stop", "kill_agent", "reload", "export"),
    *("change_setting", "switchover", "switchover", "failover") * 2,
)
_SETTINGS = {
    "window": ("1", "auto"),
    "compression": ("off", "auto"),
    "topology": ("star", "chain", "auto"),
    "log-size": ("1MiB", "1GiB"),
    "history": ("1m", "off"),
    "bandwidth": ("2MiB/s", "unlimited"),
}
# Shorter than a lease, about as long, and longer.
_LASTING_SECONDS = (0.5, 1.5, 2.5, 3, 4, 6)
_GAP_SECONDS = (0.05, 0.3, 1, 2.5, 4)


class Fault(NamedTuple):
    kind: str
    victim: str  # primary, backup or any
    pick: int  # chooses among the nodes that fit
    after_seconds: float
    lasting_seconds: float
    setting: str = ""
    force: bool = False
    cause: "Fault | None" = None  # what takes the primary away before a failover
    second: "Fault | None" = None  # strikes in the middle of a change of primary


LONE_DISK_DEATH = Fault("outlive_disk", "primary", 0, after_seconds=0.5, lasting_seconds=0.5)


def node_names(seed, mode):
    return _LAYOUTS[mode][seed % len(_LAYOUTS[mode])]


def rounds(seed, mode, seconds):
    """Lists of faults whose gaps add up to `seconds`. The cluster must settle after each list."""
    chance = random.Random(f"{mode} {seed}")
    of_disks = random.Random(f"disks {mode} {seed}")
    while seconds > 0:
        faults = []
        for _ in range(chance.choice((2, 4, 8, 12))):
            if seconds > 0:
                faults.append(_fault(chance, mode))
                if of_disks.random() < 0.08:
                    faults[-1] = _simple(of_disks, ("lose_disk",), ("primary", "primary", "backup"), _GAP_SECONDS)
                seconds -= faults[-1].after_seconds
        yield faults
        if mode == "auto" and seconds > 0 and of_disks.random() < 0.3:
            yield [LONE_DISK_DEATH]


def _fault(chance, mode):
    fault = _simple(chance, _KINDS, ("primary", "primary", "backup", "any"), _GAP_SECONDS)
    if fault.kind == "change_setting":
        settings = _SETTINGS | ({"mode": ("sync", "async")} if mode == "async" else {})
        key = chance.choice(sorted(settings))
        return fault._replace(setting=f"{key}={chance.choice(settings[key])}")
    if fault.kind == "failover":
        cause = _simple(chance, _OUTAGES, ("primary",), (0,))._replace(lasting_seconds=chance.choice((3, 6)))
        fault = fault._replace(cause=cause, force=mode == "async" and chance.random() < 0.4)
    if fault.kind in ("switchover", "failover") and chance.random() < 0.7:
        second = _simple(chance, _SECOND_FAULTS, ("primary", "backup"), (0, 0, 0.1, 0.3, 0.4))
        return fault._replace(second=second._replace(pick=fault.pick))
    return fault


def _simple(chance, kinds, victims, gaps):
    kind, victim = chance.choice(kinds), chance.choice(victims)
    return Fault(kind, victim, chance.randrange(12), chance.choice(gaps), chance.choice(_LASTING_SECONDS))
