import math

import pytest

from chaos.cluster import Cluster
from chaos.heads.plan import WINDOWS
from chaos.heads.trial import run_heads_trial
from chaos.oracle import Violation
from chaos.plan import LONE_DISK_DEATH
from chaos.trial import run_trial
from support.machine import eventually

pytestmark = [pytest.mark.root, pytest.mark.xdist_group("chaos")]


def test_a_short_run_keeps_every_promise(lab):
    counts = run_trial(lab, seed=138, mode="auto", seconds=5, report=print)
    assert counts["faults"] >= 4 and counts["flushes"] and counts["images judged"] and counts["bits flipped"]


def test_a_client_outlives_the_primarys_disk_and_the_node_comes_back(lab):
    counts = run_trial(lab, seed=1, mode="auto", seconds=0, report=print, rounds=[[LONE_DISK_DEATH]])
    assert counts["disks outlived"] == 1 and counts["images judged"]


def test_heads_are_linearizable_through_a_move_a_repeat_and_the_loss_of_the_primary(lab):
    windows = ("the primary moves", "a write is made, and sent again", "the primary is cut off, and written")
    counts = run_heads_trial(lab, seed=0, seconds=math.inf, report=print, rounds=[WINDOWS[name] for name in windows])
    assert counts["changes of primary"] >= 2 and counts["writes"] and counts["reads"]


def test_the_clients_notice_two_real_primaries(lab):
    cluster = Cluster(lab, seed=3, mode="async")
    a, b = cluster.nodes
    cluster.network.cut([a], [b])
    b.volrep("failover", "v", "--force")  # which the oracle is not told of
    with pytest.raises(Violation, match="acknowledged write"):
        eventually(cluster.check_clients)
