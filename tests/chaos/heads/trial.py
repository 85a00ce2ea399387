"""One seed with several heads, from the first node's start to the comparison of the copies."""

import time

from chaos.heads import plan
from chaos.heads.cluster import HeadsCluster
from chaos.heads.faults import HeadFaults
from chaos.oracle import Violation
from chaos.trial import check_log


def run_heads_trial(lab, seed, seconds, report, rounds=None):
    """Begins the seed's rounds, or `rounds`, until `seconds` have passed. Raises at the first violation, and returns
    counts of what was done and checked."""

    def note(text):
        report(f"{time.strftime('%T')} {time.monotonic() - began:6.2f} {text}")

    cluster = HeadsCluster(lab, seed)
    began, faults, counts = time.monotonic(), HeadFaults(cluster, note), cluster.oracle.counts
    cluster.settle()
    for planned in rounds or plan.rounds(seed):
        if time.monotonic() - began > seconds:
            break
        excused, before = faults.play(planned), cluster.primary
        cluster.oracle.check()
        cluster.settle()
        note(f"settled on {cluster.primary.name}")
        counts["changes of primary"] += cluster.primary is not before
        cluster.oracle.check()
        for node, errors in cluster.take_errors().items():
            if errors and node not in excused:
                raise Violation(f"a surviving head saw errors: {errors[:6]}")
            if errors:
                note(f"{node.name} saw {len(errors)} errors, such as {errors[0]}")
            check_log(node.name, node.log)
    cluster.compare_copies()
    return counts
