"""Running one trial, and summing up many."""

import os
import time
from collections import Counter
from unittest import mock

import numpy as np
from scipy import stats
from threadpoolctl import ThreadpoolController

from . import curve_oracles, kernel_oracles
from .curves import CurveProblem
from .drawing import pick
from .expected import excuse_for
from .kernels import KernelProblem
from .outcome import Fault, Outcome, describe_error, is_refusal

PROBLEMS = {"curve": CurveProblem, "kernel": KernelProblem}
JUDGES = {"curve": curve_oracles.judge, "kernel": kernel_oracles.judge}
# The greatest share of trials in which each event may happen. So warning always does not pass.
MOST_OFTEN = {
    "a sound curve fit warns": 0.02,
    "a sound linear fit warns": 0.02,
    "a linear fit has over 3 times the least error": 0.02,
}
_THREADS = ThreadpoolController()


def draw_problem(seed, kind=None, **overrides):
    """Any choice may be overridden, which helps to make a failing problem smaller."""
    kind = kind or pick(seed, "kind", ["curve"] * 3 + ["kernel"] * 2)
    return PROBLEMS[kind](seed, **overrides)


def run_trial(seed, compiled=False, **overrides):
    problem, began = draw_problem(seed, **overrides), time.process_time()
    outcome = Outcome(seed, {"kind": problem.kind} | problem.choices)
    # A loop that one trial compiled would serve later ones, which could then not be replayed alone.
    wish = "always" if compiled else "never"
    with mock.patch.dict(os.environ, SKINV_COMPILE=wish), _THREADS.limit(limits=1):
        try:
            JUDGES[problem.kind](problem, outcome)
        except Fault as fault:
            outcome.oracle, outcome.seen = fault.args
        except Exception as error:
            outcome.seen = describe_error(error)
            if not is_refusal(error):
                outcome.oracle = "crash"
            elif outcome.choices["sound"]:
                outcome.oracle = "needless refusal"
    if outcome.oracle:
        outcome.excuse = excuse_for(outcome)
    outcome.seconds = time.process_time() - began
    return outcome


def count_event(outcomes, event):
    happened = [outcome.events[event] for outcome in outcomes if event in outcome.events]
    return sum(happened), len(happened)


def too_frequent(outcomes):
    """The events that happened more often than their limit and chance together explain."""
    counts = {event: count_event(outcomes, event) for event in MOST_OFTEN}
    return [
        event
        for event, (times, chances) in counts.items()
        if times > stats.binom.ppf(0.99, chances, MOST_OFTEN[event])
    ]


def tally(outcomes):
    failures = Counter(f"{o.choices['kind']}, {o.oracle}" for o in outcomes if o.failed)
    excuses = Counter(outcome.excuse for outcome in outcomes if outcome.excuse)
    seconds = np.mean([outcome.seconds for outcome in outcomes])
    lines = [f"{len(outcomes)} trials at {seconds:.3f} s each: {failures.total()} failed."]
    lines += [f"  {count} failed: {oracle}" for oracle, count in failures.most_common()]
    lines += [f"  {count} failed as expected: {reason}" for reason, count in excuses.most_common()]
    for event in MOST_OFTEN:
        times, chances = count_event(outcomes, event)
        lines.append(f"  {times} of {chances}: {event}")
    lines += [f"  Too often: {event}" for event in too_frequent(outcomes)]
    return "\n".join(lines)
