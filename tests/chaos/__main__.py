"""Runs real nodes under seeded faults. Needs root. A seed fixes the layout and the faults, but not their timing."""

import argparse
import signal
import sys

from chaos.heads.planted import PARTS, is_caught
from chaos.heads.trial import run_heads_trial
from chaos.plan import MODES
from chaos.trial import run_trial
from support.machine import has_devices
from support.nodes import Lab


def main():
    parser = argparse.ArgumentParser(prog="python -m chaos", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seconds", type=float, default=60, help="of faults, for each seed")
    modes = "auto is mode=sync with failover=auto, and heads adds writers=many"
    parser.add_argument("--mode", choices=[*MODES, "heads"], default="auto", help=modes)
    planted = "take these parts out of a copy of the product, or each in turn, and fail unless that is caught"
    parser.add_argument("--planted", nargs="*", choices=PARTS, help=planted)
    options = parser.parse_args()
    if options.planted is not None and options.mode != "heads":
        parser.error("--planted needs --mode heads")
    if not has_devices():
        sys.exit("This needs root, FUSE and loop devices.")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)  # so that the lab is cleared
    if options.planted is not None:
        outcomes = [is_caught(name, options.first, options.seconds) for name in options.planted or PARTS]
        sys.exit(0 if all(outcomes) else 1)
    for seed in range(options.first, options.first + options.seeds):
        with Lab() as lab:
            timeline = []
            try:
                if options.mode == "heads":
                    counts = run_heads_trial(lab, seed, options.seconds, timeline.append)
                else:
                    counts = run_trial(lab, seed, options.mode, options.seconds, timeline.append)
            except Exception:
                for node in lab.nodes:
                    print(f"--- node {node.name}\n{node.log[-8000:]}")
                print("--- timeline", *timeline, sep="\n")
                print(f"failed: --first {seed} --mode {options.mode} --seconds {options.seconds:g}", flush=True)
                raise
        print(f"seed {seed}:", ", ".join(f"{count} {what}" for what, count in sorted(counts.items())), flush=True)


if __name__ == "__main__":
    main()
