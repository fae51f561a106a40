"""The one loop of the iterative linear methods: history, progress, and the end of a run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.problem.conjugate import dot

from .first_order import State
from .stopping import Rule

Ending: TypeAlias = Literal["rule", "tol", "max_iter"]
# An iterate, its number and its chi-square.
Step: TypeAlias = tuple[Array, int, float]

# Scores within this factor of the least count as equally good.
_NEAR_LEAST = 1.05
# Steps to wait for a better score, on top of as many as the best one took.
_PATIENCE = 10


@dataclass
class Run:
    """The step that is kept, why the iteration ended, and the cost up to that step."""

    x: Array
    n_iter: int
    misfit: float
    reason: Ending
    history: Array


def iterate(
    states: Iterator[State],
    n_rows: int,
    max_iter: int,
    rule: Rule | None,
    has_converged: Callable[[State, Array], bool] | None,
    progress: Progress,
) -> Run:
    """Run a method until its rule stops it, it converges, or `max_iter` steps are made.

    The first `n_rows` of a residual are the data's. `has_converged` also gets the previous x.
    The step with a rule's least score is kept, once it has stood for as many steps as it took.
    """
    history: list[float] = []

    def end_at(step: Step, reason: Ending) -> Run:
        x, n_iter, misfit = step
        return Run(x, n_iter, misfit, reason, np.array(history[: n_iter + 1]))

    least = np.inf
    best: Step = (np.empty(0), 0, np.nan)
    for count, state in zip(range(max_iter + 1), states):
        x, stacked_residual, _ = state
        residual = stacked_residual[:n_rows]
        current = x, count, dot(residual, residual)
        history.append(dot(stacked_residual, stacked_residual))
        # The first state is the start, and no step.
        progress.advance(min(count, 1), history[-1])
        score, stop_now = (np.nan, False) if rule is None else rule(x, residual)
        if count == 0:
            previous = x
            first_score = score
            continue
        if stop_now or not np.isfinite(history[-1]):
            return end_at(current, "rule")
        # A gain of a small part of one datum's share is no reason to go on.
        if score < least * (1 - 0.1 / n_rows):
            least = score
            best = current
        if has_converged is not None and has_converged(state, previous):
            is_worse = score > _NEAR_LEAST * least
            return end_at(best, "rule") if is_worse else end_at(current, "tol")
        if least < np.inf and count >= 2 * best[1] + _PATIENCE:
            # Under very uneven weights, many steps may pass before the model gets under way.
            # Stopping then gives 24 of 36 steep spectra with percent errors far worse models.
            is_starting = first_score / 2 < score <= min(first_score, _NEAR_LEAST * least)
            if not is_starting:
                return end_at(best, "rule")
        previous = x
    if score > _NEAR_LEAST * least:
        return end_at(best, "rule")
    return end_at(best if least < score else current, "max_iter")
