"""Which kinds of noise a rule may assume, given what the user stated and the order of the rows."""

import numpy as np
from scipy import sparse

from skinv._linear.problem.matrices import is_operator
from skinv._linear.problem.problem import LinearProblem

from .noise_models import CORRELATED, RELATIVE, SYSTEMATIC, WHITE

# Fewer rows than this cannot tell one kind of noise from another.
_LEAST_ROWS = 12
# Errors that differ by more than this factor count as a statement of the noise's pattern.
_UNEVEN_ERRORS = 3.0
# The power of second differences over that of first ones is 3 for values in a random order, 2 for
# steps and random walks, and near 0 for a smooth curve.
_JITTER = 2.25
# One peak or edge, however sharp, makes fewer jumps than this.
_LEAST_JUMPS = 5
# A natural order may double back at a rare seam. So few exchanged rows cannot colour the noise.
_MOST_DOUBLING_BACK = 0.02
# The order is judged from a sample, so that this costs little beside the fit.
_SAMPLED_ROWS = 4000
_SAMPLED_COLUMNS = 32
_SAMPLED_TRIPLES = 500


def _is_table(problem: LinearProblem) -> bool:
    """Whether the rows are unrelated records, and not readings along an axis.

    Most columns of a table jump about from row to row, even after it is sorted by one of them.
    Its order then says nothing about the noise.
    """
    kernel = problem.kernel
    rows = problem.noise.select(np.arange(kernel.shape[0]))[:_SAMPLED_ROWS]
    step = kernel.shape[1] // (_SAMPLED_COLUMNS + 1) + 1
    if sparse.issparse(kernel):
        columns = sparse.csr_array(kernel)[rows][:, ::step].toarray()
    else:
        columns = kernel[rows, ::step]
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    if not columns.size:
        return False
    first = np.diff(columns / np.ptp(columns, axis=0), axis=0)
    power = np.mean(first**2, axis=0)
    jitters = np.mean(np.diff(first, axis=0) ** 2, axis=0) > _JITTER * power
    # This participation ratio counts the differences that are of a typical size.
    n_jumps = len(first) * np.mean(np.abs(first), axis=0) ** 2 / power
    unordered = jitters & (n_jumps > max(_LEAST_JUMPS, len(rows) / 10))
    return bool(np.mean(unordered) >= 0.5)


def _is_sorted_by_data(problem: LinearProblem) -> bool:
    """Whether the rows were put in the order of y, which is not the kernel's own order.

    Sorting moves each row to where its noise fits in, so white noise comes to look smooth. But y
    may also be monotonic by nature, as a precise decay curve is. The kernel tells the two apart.
    Along its own axis, each row is further from the next but one than from the next. Sorting
    exchanges rows, so that the sequence often doubles back.
    """
    rows = problem.noise.select(np.arange(problem.kernel.shape[0]))
    changes = np.diff(problem.data[:, rows])
    is_monotonic = (changes >= 0).all(axis=1) | (changes <= 0).all(axis=1)
    if not is_monotonic.any():
        return False
    kernel = sparse.csr_array(problem.kernel) if sparse.issparse(problem.kernel) else problem.kernel
    starts = np.arange(0, len(rows) - 2, len(rows) // _SAMPLED_TRIPLES + 1)
    first, second, third = (kernel[rows[starts + offset]] for offset in range(3))
    one_step = ((second - first) ** 2).sum(axis=1)
    two_steps = ((third - first) ** 2).sum(axis=1)
    # The margin keeps rounding from deciding between equal distances, as in an identity matrix.
    doubles_back = two_steps < 0.99 * one_step
    return bool(doubles_back.mean() > _MOST_DOUBLING_BACK)


def kinds_to_weigh(problem: LinearProblem) -> tuple[str, ...]:
    """The kinds of noise that the user allows, or else those that these rows could show."""
    stated = problem.noise_kinds
    if stated is not None and WHITE not in stated:
        return stated
    if problem.noise.is_correlated or problem.n_rows < _LEAST_ROWS:
        return (WHITE,)
    if stated is not None:
        return stated
    kinds = [WHITE]
    # Uneven errors state the pattern of the noise. They also scatter the standardised signal,
    # which a mild kernel would then let pass for noise in proportion to itself.
    factor = problem.noise.factor
    if factor is None or factor.max() <= _UNEVEN_ERRORS * factor.min():
        kinds.append(RELATIVE)
    cannot_be_sorted = is_operator(problem.kernel) or problem.data_shape is not None
    if cannot_be_sorted or not (_is_table(problem) or _is_sorted_by_data(problem)):
        kinds += [CORRELATED, SYSTEMATIC]
    return tuple(kinds)
