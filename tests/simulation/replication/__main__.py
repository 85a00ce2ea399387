"""Run: PYTHONPATH=tests python -m simulation.replication --seeds 10000"""

import argparse
import logging
import sys
from collections import Counter

from simulation.replication.scale import scaled_down
from simulation.replication.trial import Trial


def main():
    parser = argparse.ArgumentParser(description="Simulate replication under faults.")
    parser.add_argument("--seeds", type=int, default=100, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the seed to begin with")
    parser.add_argument("--trace", action="store_true", help="print every step")
    options = parser.parse_args()
    if not options.trace:
        logging.disable()
    totals = Counter()
    with scaled_down():
        for seed in range(options.first, options.first + options.seeds):
            try:
                world = Trial(seed, print if options.trace else None).run().world
            except Exception:
                print(f"seed {seed} failed; repeat it with --first {seed} --seeds 1 --trace", file=sys.stderr)
                raise
            totals.update(world.events, moments=world.oracle.count)
    print(f"{options.seeds} seeds passed:", ", ".join(f"{name} {count}" for name, count in sorted(totals.items())))


if __name__ == "__main__":
    main()
