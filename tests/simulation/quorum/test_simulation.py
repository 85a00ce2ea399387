import os
import subprocess
import sys
from pathlib import Path

import pytest

from simulation.quorum.faults import FAULTS, first_catch
from simulation.quorum.trial import Trial

SEARCH_FROM = {
    "a repeated write is acknowledged at once": 21,
    "a restarted voter does not wait out its leases": 104,
    "a restarted voter stays in its epoch": 3,
    "leases follow a clock that can be set back": 34,
    "no allowance for drift": 84,
    "delayed invalidations are dropped": 3,
    "union for intersection in reads": 5,
    "union for intersection in writes": 5,
    "a write waits for its own group only": 6,
    "either half wins a tie": 2,
    "regrouping needs only the new quorum": 4,
    "regrouping does not carry the latest values": 6,
    "regrouping does not outlast old leases": 3,
    "a dead coordinator's regrouping is built upon": 159,
    "an accepted write is not saved": 65,
}
"""Where a catching seed is known to lie. A change to the protocol moves it, and only makes the search longer."""


def test_random_faults_break_no_promise():
    trials = [Trial(seed).run() for seed in range(25)]
    assert sum(trial.oracle.swaps for trial in trials) > 100
    assert {"split", "crash", "coordinator died"} <= {event for trial in trials for event in trial.events}


def test_a_seed_repeats_exactly_in_another_process():
    def summary(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed, "PYTHONPATH": str(Path(__file__).parents[2])}
        command = [sys.executable, "-m", "simulation.quorum", "--seeds", "4"]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    assert summary("1") == summary("2")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_put_back_is_caught(fault):
    first = SEARCH_FROM.get(fault, 0)
    caught = first_catch(fault, range(first, first + 1000))
    assert caught
    Trial(caught[0]).run()
