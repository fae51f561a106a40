"""Hypotheses about the noise, and the normal equations of the linearised fit under each.

A family holds the hypotheses of one kind, on a grid of that kind's parameters. Each family gets
the sums for all of its hypotheses from one pass over the data.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from skinv._core.data.fitted_noise import (
    CORRELATED,
    LEVELS,
    RELATIVE,
    WHITE,
    NoiseFilter,
    NoiseShape,
    of_previous,
)
from skinv._core.typing import Array
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.series import Order


@dataclass
class Linearisation:
    """Some problems at their solutions, with the noise taken as white."""

    # Of shape (n_axes + 1, n_problems, n_data): orthonormal axes along which the parameters move
    # the fitted values, and then the residuals.
    columns: Array
    of_prior: Array  # the same for the rows of a prior
    counts: Array  # 1 for each datum, or 0 if it is left out
    size: Array  # the modulus of the model's value at each datum
    response: Array | None
    n_responses: int
    orders: tuple[Order, Order]

    @classmethod
    def of(cls, problem: Problem, objective: Objective, values: Array, axes: Array) -> Self:
        """`objective` takes the noise as white, and each datum once."""
        data = slice(objective.n_data)
        unit = problem.unit_values(objective)
        size = np.abs(np.nan_to_num(values[:, data] / unit))
        if problem.data.y.dtype.kind == "c":
            size = np.hypot(size[:, ::2], size[:, 1::2]).repeat(2, axis=1)
        everywhere = np.ones((1, objective.n_data))
        used = everywhere > 0 if objective.masked is None else ~objective.masked
        positions = problem.positions(objective.sets)
        columns = np.concatenate([axes, [objective.target - values]])
        return cls(
            columns=columns[..., data],
            of_prior=columns[..., objective.n_data :],
            counts=everywhere if objective.counts is None else objective.counts,
            size=size,
            response=objective.response,
            n_responses=problem.data.width,
            orders=positions.orders(objective.target[:, data] / unit, used, objective.response),
        )

    @cached_property
    def gram(self) -> Array:
        return products(self.columns * self.counts, self.columns)

    def sums_by(self, label: Array, n_labels: int) -> Array:
        """The lower triangle of the columns' products, summed over the data of each label."""
        places = _places(label, n_labels)
        counted = self.columns * self.counts
        sums = [
            np.bincount(places, (counted[i] * self.columns[j]).ravel(), len(label) * n_labels)
            for i, j in zip(*np.tril_indices(len(self.columns)))
        ]
        return np.reshape(sums, (len(sums), -1, n_labels))

    def sums_of_counts(self, label: Array, n_labels: int) -> Array:
        counts = np.broadcast_to(self.counts, label.shape).ravel()
        sums = np.bincount(_places(label, n_labels), counts, len(label) * n_labels)
        return sums.reshape(-1, n_labels)

    def filter(self, shape: NoiseShape) -> NoiseFilter:
        """For these problems, under this fitted noise."""
        along_rows, along_x = (order.previous for order in self.orders)
        previous = along_rows
        if shape.along_x.any():
            previous = np.where(shape.along_x[:, None] > 0, along_x, along_rows)
        is_linked = previous != np.arange(previous.shape[1])
        std = shape.std(self.size, self.response)
        return NoiseFilter(
            std, shape.correlation[:, None] * is_linked, np.broadcast_to(previous, std.shape)
        )


def _places(label: Array, n_labels: int) -> Array:
    """Labels that differ between the problems, so that one `bincount` serves them all."""
    return (label + n_labels * np.arange(len(label))[:, None]).ravel()


def products(first: Array, second: Array) -> Array:
    """Of each column with each, with a last axis over the problems."""
    return (first.transpose(1, 0, 2) @ second.transpose(1, 2, 0)).transpose(1, 2, 0)


def _symmetric(triangle: Array, size: int) -> Array:
    """From a lower triangle on the first axis, row by row, to a whole matrix on the first two."""
    low, high = np.sort(np.indices((size, size)), axis=0)
    return triangle[high * (high + 1) // 2 + low]


def _fineness(n_data: float) -> int:
    """How many times finer than usual a grid must be, as more data narrow the likelihood."""
    return int(np.clip(np.ceil(np.sqrt(n_data / 200)), 1, 8))


class Family(ABC):
    """`parts` are the blocks of one pooled fit, or else a single one with separate problems."""

    kind: int
    log_prior: Array  # of each hypothesis within the family: a column, or one for each problem

    def __init__(self, parts: list[Linearisation], pooled: bool):
        self.parts = parts
        self.pooled = pooled
        self.log_prior = np.zeros((1, 1))

    def total(self, by_part: list[Array]) -> Array:
        """Over all problems of a pooled fit, which are on the last axis."""
        if not self.pooled:
            return by_part[0]
        return np.concatenate(by_part, axis=-1).sum(axis=-1, keepdims=True)

    @cached_property
    def n_data(self) -> Array:
        return self.total([(part.counts + 0 * part.size).sum(axis=1) for part in self.parts])

    @abstractmethod
    def terms(self, index: int, part: Linearisation) -> tuple[Array, Array]:
        """For the columns of `part`, which stands for `parts[index]`.

        These are the Gram matrices of the whitened columns, of shape (n_columns, n_columns,
        n_hypotheses, n_problems), and the log determinants of the noise's covariance.
        """

    def estimate(self, weights: Array, shapes: list[NoiseShape]) -> None:
        """Write this kind's parameters, from the posterior of its hypotheses, for each part."""
        return None

    def inflation(self) -> Array | float:
        """Of the variance, for parameters of the noise that are estimated and not averaged over."""
        return 1.0


class White(Family):
    kind = WHITE

    def terms(self, index: int, part: Linearisation) -> tuple[Array, Array]:
        return part.gram[:, :, None], np.zeros((1, part.gram.shape[-1]))


class Relative(Family):
    """A power of the model over a floor. The `knee` is where the two are equal.

    The data are binned by the logarithm of their size, so the weights are one table for all.
    """

    kind = RELATIVE
    # A weight is then right to within a tenth, which moves an error by less than 1%.
    BIN_WIDTH = 0.1
    # The logarithms of knees, relative to the peak. The last stands for no floor.
    LOG_KNEES = (0.0, -0.6, -1.2, -1.8, -2.4, -3.2, -4.2, -5.5, -7.5, -10.0, -14.0)

    def __init__(self, parts: list[Linearisation], pooled: bool):
        super().__init__(parts, pooled)
        peaks = [np.where(part.counts > 0, part.size, 0).max(axis=1) for part in parts]
        peak = np.concatenate(peaks).max(keepdims=True) if pooled else peaks[0]
        self.peak = np.where(peak > 0, peak, 1.0)
        fineness = _fineness(self.n_data.max())
        places = np.linspace(0, len(self.LOG_KNEES) - 1, fineness * (len(self.LOG_KNEES) - 1) + 1)
        log_knees = np.interp(places, range(len(self.LOG_KNEES)), self.LOG_KNEES)
        # Counts and constant percentages are by far the commonest. Only many data tell others.
        powers = {0.5: 4.0, 1.0: 5.0} | ({0.25: 1.0, 0.75: 1.0, 1.5: 0.5} if fineness > 1 else {})
        self.power = np.repeat(list(powers), len(log_knees))
        self.log_knee = np.tile(log_knees, len(powers))
        prior = np.repeat(list(powers.values()), len(log_knees))
        self.log_prior = np.log(prior / prior.sum())[:, None]

        deepest = -self.LOG_KNEES[-1] + 2
        self.bins = []
        for part in parts:
            depth = np.where(part.counts > 0, -np.log(part.size / self.peak[:, None]), 0)
            self.bins.append(np.rint(np.fmin(depth, deepest) / self.BIN_WIDTH).astype(int))
        log_size = -self.BIN_WIDTH * np.arange(max(bins.max() for bins in self.bins) + 1)
        exponent = 2 * self.power[:, None]
        self.log_variance = np.logaddexp(exponent * self.log_knee[:, None], exponent * log_size)
        # Each hypothesis is scaled to a geometric mean of 1, so that a prior keeps its weight.
        log_dets = [
            self.log_variance @ part.sums_of_counts(bins, len(log_size)).T
            for part, bins in zip(parts, self.bins)
        ]
        self.mean_variance = np.exp(self.total(log_dets) / self.n_data)

    def terms(self, index: int, part: Linearisation) -> tuple[Array, Array]:
        sums = part.sums_by(self.bins[index], self.log_variance.shape[1])
        grams = (np.exp(-self.log_variance) @ sums.transpose(0, 2, 1)) * self.mean_variance
        return _symmetric(grams, len(part.columns)), np.zeros(grams.shape[1:])

    def estimate(self, weights: Array, shapes: list[NoiseShape]) -> None:
        powers = np.unique(self.power)
        power = powers[((self.power == powers[:, None]) @ weights).argmax(axis=0)]
        weights = weights * (self.power[:, None] == power)
        knee = np.exp(self.log_knee @ weights / weights.sum(axis=0))
        log_stds = []
        for shape, part in zip(shapes, self.parts):
            rows = shape.kind == RELATIVE
            for name, values in (("power", power), ("knee", knee), ("peak", self.peak)):
                np.copyto(getattr(shape, name), values, where=rows)
            log_std = np.log(np.where(part.counts > 0, shape.std(part.size, part.response), 1))
            log_stds.append((part.counts * log_std).sum(axis=1))
        for shape in shapes:
            mean_std = np.exp(self.total(log_stds) / self.n_data)
            np.copyto(shape.norm, shape.norm * mean_std, where=shape.kind == RELATIVE)


class Correlated(Family):
    """Autoregressive noise of order one, along the rows or along x."""

    kind = CORRELATED

    def __init__(self, parts: list[Linearisation], pooled: bool):
        super().__init__(parts, pooled)
        # Even steps in Fisher's z, in which the estimate's error is 1 / sqrt(n) at most.
        step = 0.2 / _fineness(self.n_data.max())
        grid = np.tanh(np.arange(-0.9, 3.2, step))
        # The prior is even in the correlation, except that noise seldom alternates.
        prior = np.where(grid < 0, 0.2, 1.0) * (1 - grid**2)
        allowed = [
            self.total([part.orders[number].is_allowed for part in parts]) > 0 for number in (0, 1)
        ]
        self.orders = [0, 1] if allowed[1].any() else [0]
        self.grid = grid
        self.correlation = np.tile(grid, len(self.orders))
        self.along_x = np.repeat(self.orders, len(grid))
        shares = np.array(allowed)[self.along_x] / np.maximum(np.sum(allowed, axis=0), 1)
        self.log_prior = np.log(shares * np.tile(prior / prior.sum(), len(self.orders))[:, None])

    def terms(self, index: int, part: Linearisation) -> tuple[Array, Array]:
        """Each Gram matrix is quadratic in the correlation, so three sums give them all."""
        rho = self.grid[:, None]
        grams, log_dets = [], []
        for number in self.orders:
            previous = self.parts[index].orders[number].previous
            linked = part.counts * (previous != np.arange(previous.shape[1]))
            before = of_previous(part.columns, previous)
            counted = part.columns * linked
            own = products(counted, part.columns)
            mixed = products(counted, before)
            terms = [
                part.gram - own,
                own,
                mixed + mixed.swapaxes(0, 1),
                products(before * linked, before),
            ]
            factors = np.hstack([1 - rho**2, np.ones_like(rho), -rho, rho**2]) / (1 - rho**2)
            grams.append(factors @ np.stack(terms, axis=2))
            log_dets.append(np.log1p(-(rho**2)) * linked.sum(axis=1) + np.zeros(own.shape[-1]))
        return np.concatenate(grams, axis=2), np.concatenate(log_dets)

    def estimate(self, weights: Array, shapes: list[NoiseShape]) -> None:
        along_x = self.along_x @ weights > weights.sum(axis=0) / 2
        weights = weights * (self.along_x[:, None] == along_x)
        correlation = self.correlation @ weights / weights.sum(axis=0)
        for shape in shapes:
            np.copyto(shape.correlation, correlation, where=shape.kind == CORRELATED)
            np.copyto(shape.along_x, along_x, where=shape.kind == CORRELATED)


class Levels(Family):
    """A level for each response, and in a pooled fit for each group.

    It is one hypothesis. The log variances are estimated by empirical Bayes: they are drawn towards
    their mean, so that a few residuals that are small by chance get no great weight.
    """

    kind = LEVELS
    # The prior variance of the log variances is at least this: levels that differ by some 40%.
    LEAST_SPREAD = 0.5

    def __init__(self, parts: list[Linearisation], pooled: bool):
        super().__init__(parts, pooled)
        squares, dof, counts = (self._arranged(by_part) for by_part in zip(*map(self._sums, parts)))
        # A level that has less than half a degree of freedom stays at the mean.
        is_seen = (dof > 0.5) & (squares > 0)
        half = np.where(is_seen, dof, 1) / 2
        observed = np.where(is_seen, np.log(squares / 2) - special.digamma(half), 0)
        error = np.where(is_seen, special.polygamma(1, half), np.inf)
        n_seen = is_seen.sum(axis=1, keepdims=True)
        offset = is_seen * (observed - observed.sum(axis=1, keepdims=True) / n_seen)
        spread = (offset**2).sum(axis=1, keepdims=True) / np.maximum(n_seen - 1, 1)
        spread -= np.where(is_seen, error, 0).sum(axis=1, keepdims=True) / n_seen
        spread = np.fmax(spread, self.LEAST_SPREAD)
        log_variance = np.nan_to_num(offset * spread / (spread + error))
        # Occam's factor, by Laplace's approximation. One level is that of white noise.
        occam = (np.log1p(spread / error) + log_variance**2 / spread).sum(axis=1) / 2
        self.log_prior = np.where(n_seen[:, 0] > 1, -occam * (1 - 1 / n_seen[:, 0]), -np.inf)[None]
        self._doubt = (is_seen * spread / (1 + spread / error)).sum(axis=1) / n_seen[:, 0]
        log_variance -= (counts * log_variance).sum(axis=1, keepdims=True) / self.n_data[:, None]
        ends = np.cumsum([len(part.size) for part in parts])[:-1]
        self.levels = np.split(np.exp(log_variance / 2).reshape(-1, parts[0].n_responses), ends)

    def _arranged(self, by_part: tuple[Array, ...]) -> Array:
        """With a row for each fit, and a column for each of its levels."""
        values = np.concatenate(by_part)
        return values.reshape(1, -1) if self.pooled else values

    @staticmethod
    def _sums(part: Linearisation) -> list[Array]:
        """For each response: the squared residuals, their degrees of freedom, and the data."""
        leverage = (part.columns[:-1] ** 2).sum(axis=0)
        response = np.zeros(leverage.shape[1], int) if part.response is None else part.response
        member = np.eye(part.n_responses)[response]
        terms = (part.columns[-1] ** 2, 1 - leverage, np.ones(leverage.shape))
        return [(part.counts * term) @ member for term in terms]

    def terms(self, index: int, part: Linearisation) -> tuple[Array, Array]:
        levels = self.levels[index][:, [0] if part.response is None else part.response]
        gram = products(part.columns * (part.counts / levels**2), part.columns)
        return gram[:, :, None], np.zeros((1, gram.shape[-1]))

    def estimate(self, weights: Array, shapes: list[NoiseShape]) -> None:
        for shape, levels in zip(shapes, self.levels):
            np.copyto(shape.levels, levels, where=(shape.kind == LEVELS)[:, None])

    def inflation(self) -> Array:
        # Meier's correction for weights that are estimated: 1 + 4 / dof.
        return 1 + 2 * np.nan_to_num(self._doubt)


FAMILIES: dict[int, type[Family]] = {
    family.kind: family for family in (White, Relative, Correlated, Levels)
}
