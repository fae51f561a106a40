"""A linear problem in standardised units: ||A x - b||^2 + alpha ||L x||^2, with x = m - mean."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from skinv._core.data.noise import Noise
from skinv._core.model.constraints import Constraints
from skinv._core.typing import Array

from .box import Box
from .matrices import Operator, whiten_kernel, with_threads
from .regulariser import Regulariser


@dataclass
class LinearProblem:
    """`data` has a row for each data set; the sets share the kernel and the noise.

    An intercept is not penalised, so it is projected out of A and b. `source` is the user's X.
    """

    kernel: Any
    data: Array
    noise: Noise
    regulariser: Regulariser
    mean: Array
    fit_intercept: bool = False
    n_jobs: int | None = None
    source: Any = None
    # For cross-validation: the masks of the training and the test values of each fold.
    folds: list[list[Array]] | None = None
    # The grid of the data, if they are an image.
    data_shape: tuple[int, ...] | None = None
    # The bounds of the model m. Those of x are `box`.
    bounds: Box | None = None
    # The model from which an iteration starts, for each data set.
    starts: Array | None = None
    # The kinds of noise that the user allows. None leaves the choice to the fit.
    noise_kinds: tuple[str, ...] | None = None
    # Those of the model m.
    constraints: Constraints | None = None
    # What has been taken off the data, where they are counts or have a known background.
    background: Array | None = None
    # The fit of a problem that differs only in its weights and data, to go on from.
    resume: Any = None

    def each_set(self) -> list[Self]:
        """A problem of its own for each data set."""
        by_set = {name: getattr(self, name) for name in ("data", "starts", "background")}
        given = {name: values for name, values in by_set.items() if values is not None}
        return [
            replace(self, **{name: values[[row]] for name, values in given.items()})
            for row in range(len(self.data))
        ]

    @property
    def counts(self) -> Array:
        """The data as they were measured."""
        return self.data if self.background is None else self.data + self.background

    def order_by_content(self) -> Array:
        """An order of the kept rows that does not depend on the one that they came in."""
        model = np.random.default_rng(0).standard_normal(len(self.mean))
        return np.lexsort(self.noise.select(np.array([self.data[0], self.kernel @ model])))

    def sorted_by_content(self) -> Self:
        """The same problem, with its independent rows in that order."""
        noise = self.noise
        order = self.order_by_content()

        def reordered(values: Array | None) -> Array | None:
            return values if values is None or not values.ndim else values[order]

        keep = noise.select(np.arange(self.kernel.shape[0]))[order]
        noise = replace(noise, keep=keep, weight=reordered(noise.weight), std=reordered(noise.std))
        return replace(self, noise=noise)

    @cached_property
    def level(self) -> Array:
        """The standardised data of a constant, as a unit column; no column without an intercept."""
        if not self.fit_intercept:
            return np.empty((self.n_rows, 0))
        ones = self.noise.whiten(np.ones(self.kernel.shape[0]))
        return (ones / np.linalg.norm(ones))[:, None]

    @property
    def n_rows(self) -> int:
        """The number of values that are kept."""
        return int(self.kernel.shape[0] if self.noise.keep is None else len(self.noise.keep))

    @property
    def n_data(self) -> int:
        """The number of values that are kept, less one for an intercept."""
        return self.n_rows - int(self.fit_intercept)

    @cached_property
    def box(self) -> Box | None:
        """The bounds of x."""
        return self.bounds and self.bounds.shifted_by(self.mean)

    @cached_property
    def offset_constraints(self) -> Constraints | None:
        """The constraints on x."""
        return self.constraints and self.constraints.shifted_by(self.mean)

    @property
    def has_limits(self) -> bool:
        return bool(self.bounds or self.constraints)

    def allows(self, offset: Array) -> bool:
        if self.box and not self.box.contains(offset):
            return False
        return not self.constraints or bool(self.constraints.hold_at(self.mean + offset))

    def share_held(self, offset: Array) -> float:
        """The active bounds and inequalities, as a share of the cells."""
        count = np.sum(~self.box.inside(offset)) if self.box else 0
        if limits := self.constraints:
            count += np.sum(limits.active_at(self.mean + offset) & ~limits.is_equality)
        return min(float(count) / len(offset), 1.0)

    @cached_property
    def uniform_factor(self) -> float | None:
        """What all data are multiplied by to standardise them, if that is one number."""
        noise = self.noise
        factor = np.ones(1) if noise.factor is None else noise.factor
        uniform = noise.keep is None and not noise.is_correlated and not np.ptp(factor)
        return float(factor.flat[0]) if uniform else None

    def centre(self, white: Array) -> Array:
        """Project the intercept, if any, out of whitened data."""
        return white - self.level @ (self.level.T @ white) if self.fit_intercept else white

    @cached_property
    def matrix(self) -> Any:
        """A, in the kernel's own form wherever that is possible."""
        white = whiten_kernel(self.kernel, self.noise)
        if not self.fit_intercept:
            return white
        if isinstance(white, np.ndarray):
            # Twice, so that a large offset in a column leaves no trace.
            return self.centre(self.centre(white))
        white = with_threads(white, self.n_jobs)
        transpose = white.T
        return Operator(
            white.shape, lambda x: self.centre(white @ x), lambda y: transpose @ self.centre(y)
        )

    @cached_property
    def operator(self) -> Any:
        """A, for methods that only multiply."""
        return with_threads(self.matrix, self.n_jobs)

    def standardise(self, data: Array) -> Array:
        """b, with a column for each row of `data`."""
        if self.mean.any():
            data = data - self.kernel @ self.mean
        return self.centre(self.noise.whiten(data).T)

    @cached_property
    def targets(self) -> Array:
        return self.standardise(self.data)

    def intercept(self, residuals: Array) -> Array:
        """The constant that best fits each row of flat residuals."""
        ones = self.noise.whiten(np.ones(residuals.shape[-1]))
        return self.noise.whiten(residuals) @ ones / (ones @ ones)

    def intercept_at(self, offset: Array, column: int = 0) -> float:
        """The best intercept for this model of one data set, or zero if none is fitted."""
        if not self.fit_intercept:
            return 0.0
        return float(self.intercept(self.data[column] - self.kernel @ (self.mean + offset)))

    def predicted(self, offset: Array) -> Array:
        """The flat data of a model of the first data set, with the intercept."""
        return self.kernel @ (self.mean + offset) + self.intercept_at(offset)

    def signal(self, target: Array, residual: Array) -> Array:
        """The fitted data, standardised, with the share of the prior mean and of any intercept."""
        column = np.abs(self.targets - target[:, None]).max(axis=0).argmin()
        return self.noise.whiten(self.data[column]) - residual

    def signals(self, targets: Array, residuals: Array) -> Array:
        """The same, for one column or for those of all data sets."""
        if targets.shape[1] == 1:
            return self.signal(targets[:, 0], residuals[:, 0])[:, None]
        return self.noise.whiten(self.data).T - residuals

    def misfit(self, target: Array, offset: Array) -> float:
        residual = target - self.operator @ offset
        return float(residual @ residual)

    def flat_level(self, target: Array) -> float:
        """A positive value for a constant model: the best one, or else one of the right size."""
        n_params = len(self.mean)
        data = target + self.operator @ self.mean
        response = self.operator @ np.ones(n_params)
        # A kernel may hardly respond to a constant, so a random model measures its gain as well.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], n_params)
        gain = max(np.linalg.norm(response), np.linalg.norm(self.operator @ signs))
        size = float(np.linalg.norm(data) / gain) if gain else 0.0
        if not size:
            return 1e-100
        best = float(response @ data / gain**2)
        return best if best > 0.01 * size else size

    def padded(self, target: Array, alpha: float) -> Array:
        """The right-hand side that goes with `stacked`."""
        n_penalty_rows = self.regulariser.matrix.shape[0] if alpha else 0
        return np.r_[target, np.zeros(n_penalty_rows)]

    def stacked(self, alpha: float) -> Any:
        """A above sqrt(alpha) L: the matrix of an ordinary least-squares problem."""
        if not alpha:
            return self.operator
        A = self.operator
        L = np.sqrt(alpha) * self.regulariser.matrix
        rows = self.n_rows
        At, Lt = A.T, L.T
        return Operator(
            (rows + L.shape[0], A.shape[1]),
            lambda x: np.concatenate([A @ x, L @ x]),
            lambda y: At @ y[:rows] + Lt @ y[rows:],
        )
