"""Run: PYTHONPATH=tests python -m simulation.quorum --seeds 10000"""

import argparse
import sys
from collections import Counter

from simulation.quorum.trial import Trial


def main():
    parser = argparse.ArgumentParser(description="Simulate the metadata store under faults.")
    parser.add_argument("--seeds", type=int, default=100, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the seed to begin with")
    options = parser.parse_args()
    totals = Counter()
    for seed in range(options.first, options.first + options.seeds):
        try:
            trial = Trial(seed).run()
        except Exception:
            print(f"seed {seed} failed; repeat it with --first {seed} --seeds 1", file=sys.stderr)
            raise
        totals.update(
            trial.events, swaps=trial.oracle.swaps, reads=trial.oracle.reads, messages=trial.world.sent.total()
        )
    print(f"{options.seeds} seeds passed:", ", ".join(f"{name} {count}" for name, count in sorted(totals.items())))


if __name__ == "__main__":
    main()
