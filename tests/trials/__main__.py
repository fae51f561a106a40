"""Run random trials. To replay one, give its seed and a count of 1."""

import argparse
import sys

from joblib import Parallel, delayed

from .running import run_trial, tally, too_frequent


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.trials", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="how many trials to run")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the first trial")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes to use")
    parser.add_argument("--compiled", action="store_true", help="compile every fit that can be")
    parser.add_argument("--verbose", action="store_true", help="also print trials that pass")
    arguments = parser.parse_args()

    seeds, outcomes = range(arguments.seed, arguments.seed + arguments.count), []
    trials = (delayed(run_trial)(seed, arguments.compiled) for seed in seeds)
    for outcome in Parallel(arguments.jobs, return_as="generator")(trials):
        outcomes.append(outcome)
        if outcome.failed or arguments.verbose or arguments.count == 1:
            print(outcome, flush=True)
    print(tally(outcomes))
    return any(outcome.failed for outcome in outcomes) or bool(too_frequent(outcomes))


if __name__ == "__main__":
    sys.exit(main())
