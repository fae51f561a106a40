"""The Jacobian of one problem by theta, in whatever form is cheapest."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.model.parameters import ParameterSpace
from skinv._core.typing import Array
from skinv._linear.problem.matrices import Operator, is_operator, to_dense
from skinv._nonlinear.local.checks import gap_along_a_direction, refuse_gross_error
from skinv._nonlinear.local.differences import FIRST_GOAL, Scales, best_slopes, rough_slopes
from skinv._nonlinear.problem.prior import PriorRows
from skinv._nonlinear.problem.problem import Problem
from skinv.operators._adjoint import dot_test

from .column_groups import colour_columns, read_sparsity

# Up to these sizes, dense methods are the quicker.
_MOST_SMALL = 200
_MOST_SMALL_VALUES = 1_000_000
# The relative step of a central difference along a direction, about the cube root of EPS.
_CENTRAL_STEP = 1e-5
# From standardised scores and all parameters to the transposed Jacobian times those.
Adjoint = Callable[[Array, Array], Array]


def is_small(problem: Problem) -> bool:
    size = len(problem.space.names)
    return size <= _MOST_SMALL and size * problem.model.size <= _MOST_SMALL_VALUES


def needs_sparse_methods(problem: Problem) -> bool:
    if problem.jac_sparsity is not None:
        return True
    if problem.jac is None or is_small(problem):
        return False
    return not isinstance(problem.call_jac(problem.data.X, problem.space.start), np.ndarray)


def chain_rule(space: ParameterSpace, params: Array) -> sparse.csr_array | None:
    """The derivatives of all parameters by theta; None if they are the same thing."""
    slopes, size = space.slopes(params)[:, 0], len(space.free)
    if size == len(params) and (slopes == 1).all():
        return None
    matrix = sparse.csr_array((slopes, (space.free, np.arange(size))), (len(params), size))
    for tie in space.ties:
        entries = [tie.slope(params, source)[0] for source in tie.sources]
        places = ([tie.index] * len(entries), tie.sources)
        matrix = matrix + sparse.csr_array((entries, places), (len(params),) * 2) @ matrix
    return sparse.csr_array(matrix)


def _times(matrix: Any, right: Any) -> Any:
    if right is None:
        return matrix
    if not is_operator(matrix):
        return matrix @ right
    flipped = matrix.T
    return Operator(
        (matrix.shape[0], right.shape[1]),
        lambda x: matrix @ (right @ x),
        lambda y: right.T @ (flipped @ y),
    )


class Jacobians:
    """Of the standardised data: from jac, an adjoint, or differences by colour or by column."""

    def __init__(self, problem: Problem, adjoint: Adjoint | None = None):
        if problem.jac is not None and problem.jac_sparsity is not None:
            raise ValueError("Pass either jac or jac_sparsity, not both.")
        self.problem = replace(problem, prior=None)
        self.adjoint = adjoint
        self.objective = replace(self.problem.objective(), jacobian=None)
        self._scales: Scales | None = None
        self._norm = np.empty(0)  # of the last Jacobian's columns
        self._widest = np.empty(0)  # the largest scale that a step may assume

    def __call__(self, theta: Array, values: Array) -> Any:
        """`values` are the data's alone."""
        problem = self.problem
        params = problem.space.to_params(theta)
        if problem.jac is not None:
            matrix = problem.call_jac(problem.data.X, params[:, 0])
            if not is_operator(matrix):
                if sparse.issparse(matrix):
                    entries = matrix.data
                else:
                    entries = matrix = matrix.copy()
                entries[~np.isfinite(entries)] = 0
            return _times(problem.standardise_rows(matrix), chain_rule(problem.space, params))
        if problem.jac_sparsity is not None:
            return problem.standardise_rows(self._by_colour(theta))
        if self.adjoint is not None:
            return self._by_adjoint(theta, values, params)
        if self._scales is None:
            self._scales = Scales.guess(theta, self.objective.precision)
            slopes = best_slopes(self.objective, theta, values, self._scales, FIRST_GOAL)
        else:
            slopes = rough_slopes(self.objective, theta, values, self._scales, self._norm)
        self._norm = slopes.norm
        return np.nan_to_num(slopes.columns[:, 0].T / np.ravel(slopes.unit), posinf=0, neginf=0)

    def check(self, theta: Array, values: Array, matrix: Any) -> float:
        """Its relative error, where the user gave it or its pattern."""
        if self.problem.jac is None and self.problem.jac_sparsity is None:
            return 0.0
        if is_operator(matrix):
            dot_test(matrix, 0.05)
        gap = gap_along_a_direction(self.objective, theta, values, matrix)
        if self.problem.jac is None and gap > 0.02:
            raise ValueError(
                "jac_sparsity leaves out entries that are not zero: it makes the Jacobian wrong "
                f"by {gap:.0%}."
            )
        return refuse_gross_error(gap) if self.problem.jac is not None else 0.0

    def of_prior(self, prior: PriorRows, theta: Array) -> sparse.csr_array:
        params = self.problem.space.to_params(theta)
        matrix = sparse.csr_array(prior.matrix)
        if prior.logged is not None:
            matrix = matrix @ sparse.diags(prior.view_slopes(params)[:, 0])
        return sparse.csr_array(_times(matrix, chain_rule(self.problem.space, params)))

    @cached_property
    def _pattern(self) -> tuple[sparse.csc_array, Array, Array]:
        """With the colour of each column, and the column of each entry."""
        problem, space = self.problem, self.problem.space
        pattern = read_sparsity(problem.jac_sparsity, problem.model, len(space.names))
        if (chain := chain_rule(space, space.generic_point()[:, None])) is not None:
            pattern = sparse.csc_array(pattern @ abs(chain))
        column = np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))
        return pattern, colour_columns(pattern), column

    @cached_property
    def _entries_of(self) -> list[Array]:
        """For each colour, the places of its entries in the pattern."""
        _, colours, column = self._pattern
        order = np.argsort(colours[column], kind="stable")
        return np.split(order, np.cumsum(np.bincount(colours[column])))

    def _by_colour(self, theta: Array) -> sparse.csr_array:
        """Forward differences, with one call of the model for all the columns of a colour."""
        pattern, colours, column = self._pattern
        problem = self.problem
        upper = self.objective.upper[:, 0]
        precision = self.objective.precision
        here = theta[:, 0]
        base = problem.model(problem.space.to_params(theta))[0]
        size = np.sqrt(np.bincount(column, np.nan_to_num(base[pattern.indices]) ** 2, len(here)))
        scale = np.where(here == 0, 1.0, np.abs(here))
        if self._norm.size:
            # A parameter near zero may act on a far larger scale than its own size.
            scale = np.maximum(np.abs(here), np.fmin(size / self._norm, self._widest))
        entries = np.zeros(pattern.nnz)
        wanted = np.diff(pattern.indptr) > 0
        for attempt in range(3):
            step = np.sqrt(precision) * scale
            step = np.where(here + step > upper, -step, step)
            step = np.clip(here + step, self.objective.lower[:, 0], upper) - here
            for colour in np.unique(colours[wanted]):
                chosen = wanted & (colours == colour)
                moved = problem.model(problem.space.to_params((here + step * chosen)[:, None]))[0]
                own = self._entries_of[colour]
                own = own if attempt == 0 else own[wanted[column[own]]]
                entries[own] = (moved - base)[pattern.indices[own]] / step[column[own]]
            entries = np.nan_to_num(entries, posinf=0, neginf=0)
            norm = np.sqrt(np.bincount(column, entries**2, len(here)))
            # A step that is lost in rounding is lengthened, at the start only.
            wanted &= norm * np.abs(step) < 1e4 * precision * size
            if self._norm.size or not wanted.any():
                break
            scale = np.where(wanted, 1e4 * scale, scale)
        self._widest = self._widest if self._norm.size else 1e3 * scale
        self._norm = norm
        return sparse.csr_array(
            sparse.csc_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        )

    def _by_adjoint(self, theta: Array, values: Array, params: Array) -> Any:
        """An operator whose forward product is a central difference."""
        adjoint = self.adjoint
        chain = chain_rule(self.problem.space, params)
        assert adjoint is not None

        def backward(score: Array) -> Array:
            gradient = adjoint(score, params[:, 0])
            return gradient if chain is None else chain.T @ gradient

        def forward(direction: Array) -> Array:
            if not (size := np.abs(direction / typical).max()):
                return np.zeros(values.size)
            step = _CENTRAL_STEP / size * direction[:, None]
            change = self.objective.values(theta + step) - self.objective.values(theta - step)
            return change[0] * size / (2 * _CENTRAL_STEP)

        typical = np.maximum(np.abs(theta[:, 0]), np.median(np.abs(theta)) or 1.0)
        operator = Operator((values.size, len(theta)), forward, backward)
        # With few data, a row for each costs less than the products that a solve would need.
        return to_dense(operator) if values.size <= min(_MOST_SMALL, len(theta) - 1) else operator
