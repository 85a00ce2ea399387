import pytest

from chaos.cluster import Cluster
from chaos.oracle import Violation
from chaos.trial import run_trial
from support.machine import eventually

pytestmark = [pytest.mark.root, pytest.mark.xdist_group("chaos")]


def test_a_short_run_keeps_every_promise(lab):
    counts = run_trial(lab, seed=138, mode="auto", seconds=5, report=print)
    assert counts["faults"] >= 4 and counts["flushes"] and counts["images judged"]


def test_the_clients_notice_two_real_primaries(lab):
    cluster = Cluster(lab, seed=3, mode="async")
    a, b = cluster.nodes
    cluster.network.cut([a], [b])
    b.volrep("failover", "v", "--force")  # which the oracle is not told of
    with pytest.raises(Violation, match="acknowledged write"):
        eventually(cluster.check_clients)
