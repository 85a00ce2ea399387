"""One seed, from the first node's start to the last look at the logs."""

import re
import time

from chaos import plan
from chaos.cluster import Cluster
from chaos.faults import Faults
from chaos.oracle import Violation
from chaos.rot import rot_and_repair
from chaos.settling import settle

_ROUNDS_PER_ROT = 3
_CRASH = re.compile(r"Traceback|the agent (exited with code|has hung|was killed by signal (?!9\b|15\b))")
# What an agent must do if it is started again after its state directory has died.
_REFUSAL = re.compile(r"volrep: Cannot start: [^\n]*Input/output error[^\n]*\n[^\n]*the agent exited with code 1;")


def run_trial(lab, seed, mode, seconds, report, rounds=None):
    """Raises at the first violation. Returns counts of what was done and checked."""

    def note(text):
        report(f"{time.strftime('%T')} {time.monotonic() - began:6.2f} {text}")

    began, cluster = time.monotonic(), Cluster(lab, seed, mode)
    faults = Faults(cluster, note)
    for number, planned in enumerate(rounds or plan.rounds(seed, mode, seconds)):
        for fault in planned:
            faults.inflict(fault)
        faults.run_out()
        settle(cluster)
        if not rounds and number % _ROUNDS_PER_ROT == 0:
            rot_and_repair(cluster, faults, f"{seed} {number}", note)
            settle(cluster)
        note(f"settled on {cluster.primary.name}")
        for node in cluster.nodes:
            check_log(node.name, node.log)
    return cluster.oracle.counts


def check_log(name, log):
    if crash := _CRASH.search(log := _REFUSAL.sub("", log)):
        raise Violation(f"{name} failed unexpectedly: {log[crash.start() :][:2000]}")
