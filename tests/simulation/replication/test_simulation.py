import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from simulation.replication.faults import FAULTS, first_catch
from simulation.replication.trial import Trial

_NAMES = [path.stem for path in sorted(Path(__file__).parent.glob("test_*.py")) if path != Path(__file__)]
_MODULES = [importlib.import_module(f"simulation.replication.{name}") for name in _NAMES]
_SCENARIOS = [test for module in _MODULES for test in vars(module).values()]
LEFT_TO_CHANCE = [fault for fault in FAULTS if not any(fault in getattr(test, "faults", ()) for test in _SCENARIOS)]


def test_random_faults_break_no_promise():
    events = {event for seed in range(100) for event in Trial(seed).run().world.events}
    assert {"power cut", "crash inside a method", "rot", "partition", "disk dead", "interruption"} <= events
    assert {"switchover", "failover", "automatic failover", "take-back", "quorum forced", "status healthy"} <= events
    assert {"part relayed", "rerouted", "tail commits", "recall", "pull"} <= events
    assert {"image replaced", "hold", "failover to a staler backup", "data given up"} <= events
    assert "rot on the primary healed" in events


def test_a_seed_repeats_exactly_in_another_process():
    def trace(hash_seed, first):
        environment = os.environ | {"PYTHONHASHSEED": hash_seed, "PYTHONPATH": str(Path(__file__).parents[2])}
        command = [
            sys.executable,
            "-m",
            "simulation.replication",
            f"--first={first}",
            f"--seeds={8 - first}",
            "--trace",
        ]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout.splitlines()[:-1]

    later = trace("2", first=2)
    assert later and trace("1", first=0)[-len(later) :] == later


@pytest.mark.parametrize("fault", LEFT_TO_CHANCE)
def test_a_planted_fault_is_caught(fault):
    seed = first_catch(fault, range(1000))
    assert seed is not None
    Trial(seed).run()
