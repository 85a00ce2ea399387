"""Run: PYTHONPATH=tests python -m simulation.replication --seeds 10000"""

import argparse
import multiprocessing
import sys
import time
import traceback
from collections import Counter
from contextlib import ExitStack
from functools import partial

from simulation.replication.head_trial import HeadTrial
from simulation.replication.kept_trial import KeptTrial
from simulation.replication.machine import Violation
from simulation.replication.trial import Trial


def run_seed(seed, trace, kind):
    """The seed, its events, and if it failed, one line and a traceback."""
    trial, began = kind(seed, print if trace else None), time.process_time()
    try:
        trial.run()
    except (Violation, Exception) as error:
        return seed, Counter(), (f"{type(error).__name__}: {error}".splitlines()[0], traceback.format_exc())
    milliseconds = round((time.process_time() - began) * 1000)
    return seed, trial.world.events + Counter(moments=trial.world.oracle.count, milliseconds=milliseconds), None


def main():
    parser = argparse.ArgumentParser(description="Simulate replication under faults.")
    parser.add_argument("--seeds", type=int, default=100, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the seed to begin with")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes to run them in")
    parser.add_argument("--keep-going", action="store_true", help="print one line for each seed that fails")
    parser.add_argument("--trace", action="store_true", help="print every step")
    parser.add_argument("--heads", action="store_true", help="run histories of volumes with heads")
    parser.add_argument("--kept", action="store_true", help="run histories of nodes with --keep-history")
    options = parser.parse_args()
    if options.jobs < 1 or options.seeds < 1:
        parser.error("--jobs and --seeds must be 1 or more")
    seeds, totals, failed = range(options.first, options.first + options.seeds), Counter(), 0
    kind = HeadTrial if options.heads else KeptTrial if options.kept else Trial
    with ExitStack() as running:
        each = map if options.jobs == 1 else running.enter_context(multiprocessing.Pool(options.jobs)).imap
        for seed, events, failure in each(partial(run_seed, trace=options.trace, kind=kind), seeds):
            totals += events
            if failure and not options.keep_going:
                again = f"--first {seed} --seeds 1 --trace" + " --heads" * options.heads + " --kept" * options.kept
                sys.exit(f"{failure[1]}seed {seed} failed; repeat it with {again}")
            if failure:
                failed += 1
                print(f"seed {seed}: {failure[0]}", flush=True)
    passed, milliseconds = options.seeds - failed, totals.pop("milliseconds", 0)
    print(f"{passed} seeds passed:", ", ".join(f"{name} {count}" for name, count in sorted(totals.items())))
    print(f"{milliseconds // max(1, passed)} ms of processor time for each", file=sys.stderr)
    sys.exit(f"{failed} seeds failed" if failed else 0)


if __name__ == "__main__":
    main()
