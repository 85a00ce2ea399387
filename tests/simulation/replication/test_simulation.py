import os
import subprocess
import sys
from pathlib import Path

import pytest

from simulation.replication.faults import first_catch
from simulation.replication.scale import scaled_down
from simulation.replication.trial import Trial

SEARCH_FROM = {
    "a backup does not sync its image": 4,
    "a primary does not sync its image": 21,
    "a half-applied group is not finished": 12,
    "a group is split": 0,
    "marks are cleared before the log is durable": 559,
    "marks are ignored after a power cut": 10,
    "a power cut has everything compared": 13,
    "a catch-up keeps no old blocks": 0,
    "a view keeps no old blocks": 4,
    "a catch-up replays nothing": 0,
    "any copy is vouched for": 0,
    "a forgotten future goes unnoticed": 801,
    "verify ignores writes during its read": 134,
    "a backup ahead of the fork doubts nothing": 192,
    "an old primary doubts nothing": 4,
    "a backup is listed before it has caught up": 54,
    "flushes wait for the fastest backup": 11,
    "a floor outlives the ring": 407,
    "a label outlives the ring": 559,
    "a failed sync leaves no GAP": 99,
    "a point shows unapplied parts": 290,
    "a copy that is not whole takes over": 320,
}
"""Where a catching seed is known to lie. A change to the code moves it, and only makes the search longer."""


def test_random_faults_break_no_promise():
    with scaled_down():
        events = {event for seed in range(100) for event in Trial(seed).run().world.events}
    assert {"power cut", "crash inside a method", "switchover", "failover", "pull", "rot"} <= events
    assert {"parcel relayed", "rerouted", "tail commits", "recall"} <= events


def test_a_seed_repeats_exactly_in_another_process():
    def trace(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed, "PYTHONPATH": str(Path(__file__).parents[2])}
        command = [sys.executable, "-m", "simulation.replication", "--seeds", "6", "--trace"]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    assert trace("1") == trace("2")


@pytest.mark.parametrize("fault", SEARCH_FROM)
def test_a_planted_fault_is_caught(fault):
    seed = first_catch(fault, range(SEARCH_FROM[fault], SEARCH_FROM[fault] + 3000))
    assert seed is not None
    with scaled_down():
        Trial(seed).run()
