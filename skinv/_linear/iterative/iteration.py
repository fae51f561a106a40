"""The one loop of the iterative linear methods: history, progress, and the end of a run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.problem.conjugate import dot

from .first_order import State
from .stopping import Rule


@dataclass
class Run:
    x: Array
    n_iter: int
    misfit: float
    reason: str  # "rule", "tol" or "max_iter"
    history: Array


def iterate(
    states: Iterator[State],
    n_rows: int,
    max_iter: int,
    rule: Rule | None,
    has_converged: Callable[[State, Array], bool] | None,
    progress: Progress,
) -> Run:
    """The first `n_rows` of a residual are the data's. `has_converged` also gets the last x.

    A rule's least score wins once it has stood for as many steps as it took to reach.
    """
    history: list[float] = []
    least, best, reason, last = np.inf, (np.empty(0), 0, np.nan), "max_iter", np.empty(0)
    for count, state in zip(range(max_iter + 1), states):
        x, residual = state[0], state[1][:n_rows]
        kept = x, count, dot(residual, residual)
        history.append(dot(state[1], state[1]))
        progress.advance(min(count, 1), history[-1])
        score, enough = (np.nan, False) if rule is None else rule(x, residual)
        if not count:
            last, first_score = x, score
            continue
        if enough or not np.isfinite(history[-1]):
            reason = "rule"
            break
        # A gain of a small part of one datum's share is no reason to go on.
        if score < least * (1 - 0.1 / n_rows):
            least, best = score, kept
        converged = has_converged is not None and has_converged(state, last)
        if converged and not score > 1.05 * least:
            reason = "tol"
            break
        # Under very uneven weights, many steps may pass before the model gets under way.
        is_starting = first_score / 2 < score <= min(first_score, 1.05 * least)
        if converged or (least < np.inf and count >= 2 * best[1] + 10 and not is_starting):
            kept, reason = best, "rule"
            break
        last = x
    else:
        if least < score:
            kept, reason = best, "rule" if score > 1.05 * least else reason
    return Run(*kept, reason, np.array(history[: kept[1] + 1]))
