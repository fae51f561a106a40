"""A Problem whose X has errors too. Its values are the distances of the points from the theory."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, Self

import numpy as np

from skinv._core.arguments import check_option
from skinv._core.data.arrays import as_finite, as_numbers, first_row, flatten, mask_of
from skinv._core.data.noise import Noise
from skinv._core.data.observations import Data, read_data
from skinv._core.data.sigma import NoiseTerms, check_weights
from skinv._core.data.tables import column_names
from skinv._core.losses import RESIDUAL_LOSSES
from skinv._core.model.calling import Convention
from skinv._core.model.forward import ForwardModel
from skinv._core.model.parameters import ParameterSpace
from skinv._core.model.signature import leading_columns
from skinv._core.typing import Array

from .adjustment import AdjustedPoints, Adjustment
from .objective import Curves, Objective
from .problem import Problem
from .statement import Statement


def _is_by_point(sigma_shape: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    count, width = shape
    return sigma_shape != (width,) and sigma_shape in ((count,), (count, 1), shape, (*shape, width))


def without_masked_points(name: str, sigma: Any, sample_weight: Any, shape: tuple[int, ...]) -> Any:
    """The weights, with zero for the points whose error is masked."""
    if (mask := mask_of(sigma)) is None:
        return sample_weight
    if not _is_by_point(mask.shape, shape):
        raise ValueError(
            f"{name} is masked, but has no row for each point. Mask rows of X instead."
        )
    weight = check_weights(1.0 if sample_weight is None else sample_weight, len(mask))
    return weight * ~flatten(mask, 1).any(axis=1)


def read_variance(name: str, sigma: Any, data: Data) -> Array:
    """In one of the forms that Adjustment takes. Zero marks an exact value."""
    count, width = shape = data.X.shape
    values = as_numbers(name, sigma)
    if data.noise.keep is not None and _is_by_point(values.shape, shape):
        values = values.copy()
        values[np.setdiff1d(np.arange(count), data.row_of_value)] = 0
    values = as_finite(name, values)
    if values.shape in ((), (width,), shape, (count,), (count, 1)):
        by_point = values.shape in ((count,), (count, 1)) and values.shape != (width,)
        if (values < 0).any():
            raise ValueError(
                f"{name} is negative, first in row {first_row(values < 0)}. Give a standard "
                "deviation, or zero for an exact value."
            )
        return np.zeros(shape) + (values.reshape(-1, 1) if by_point else values) ** 2
    if values.shape in ((width, width), (count, width, width)):
        blocks = np.zeros((count, width, width)) + values
    elif values.shape == (count * width,) * 2:
        blocks = values[None].copy()
    else:
        raise ValueError(
            f"{name} has shape {values.shape} for {count} rows of {width} variable(s). Pass "
            f"standard deviations of shape (), ({width},), ({count},) or {shape}, or covariances "
            f"of shape {(width, width)}, {(count, width, width)} or {(count * width,) * 2}."
        )
    scale = np.sqrt(np.abs(np.einsum("nii->ni", blocks))) + 1e-150
    correlation = blocks / scale[:, None] / scale[:, :, None]
    asymmetric = np.abs(correlation - correlation.transpose(0, 2, 1)).max(axis=(1, 2)) > 1e-6
    if (bad := asymmetric | (np.linalg.eigvalsh(correlation)[:, 0] < -1e-8)).any():
        raise ValueError(
            f"{name} is read as covariance, but it is not symmetric and positive semi-definite, "
            f"first in row {first_row(bad)}."
        )
    return blocks


def _weighted(variance: Array, rows: Array, weight: Array) -> Array:
    """The variance of these rows, where `weight` has an entry for every row."""
    if len(variance) == len(weight):
        return variance[rows] / weight[rows].reshape((-1,) + (1,) * (variance.ndim - 1))
    width = variance.shape[1] // len(weight)
    places = (rows[:, None] * width + np.arange(width)).ravel()
    root = np.repeat(weight[rows] ** 0.5, width)
    return variance[:, places[:, None], places] / root / root[:, None]


@dataclass
class DistanceObjective(Objective):
    frozen: Callable[[Array], Curves] = field(kw_only=True)

    def common(self) -> None:
        return None

    def near(self, theta: Array, values: Array) -> Self:
        # At their best, the adjusted points do not change the distance to first order.
        return replace(self, curves=self.frozen(theta))


@dataclass
class DistanceProblem(Problem):
    """With `exact`, the equations have no error of their own."""

    exact: bool = False

    def __post_init__(self) -> None:
        data, noise = self.data, self.data.noise
        assert data.x_variance is not None
        count = len(data.X)
        kept = slice(None) if noise.keep is None else noise.keep
        self._y = flatten(data.y).reshape(count, -1)
        used = np.zeros(self._y.size, dtype=bool)
        used[kept] = True
        weight = np.zeros(count)
        weight[data.row_of_value] = 1.0 if noise.weight is None else noise.weight
        self.rows = np.flatnonzero(weight)
        self._used = used.reshape(count, -1)[self.rows]
        own = np.ones(self._y.size)
        if self.exact:
            own[kept] = 0.0
        elif noise.std is not None:
            own[kept] = noise.std**2
        own_variance: Array = own.reshape(count, -1)
        if noise.is_correlated:
            own_variance = np.eye(own.size)[None]
            own_variance[0][np.ix_(used, used)] = noise.covariance()
        variances = (_weighted(part, self.rows, weight) for part in (data.x_variance, own_variance))
        self.adjustment = Adjustment(data.X[self.rows], *variances)
        places = (self.rows[:, None] * self._y.shape[1] + np.arange(self._y.shape[1])).ravel()
        self._places = places if len(self.rows) < count else slice(None)
        self._noise = Noise(noise.known, None if self._used.all() else np.flatnonzero(self._used))
        self._recent: dict[bytes, AdjustedPoints] = {}

    def table(self, points: Array) -> Array:
        """X with these points in the rows that count."""
        if len(points) == len(self.data.X):
            return points
        table = self.data.X.copy()
        table[self.rows] = points
        return table

    def _cut(self, flat: Array) -> Array:
        """By row and equation, for the rows that count, with zeros for masked values."""
        values = flat[..., self._places].reshape(*flat.shape[:-1], *self._used.shape)
        return values if self._noise.keep is None else np.where(self._used, values, 0)

    def _gap(self, params: Array, points: Array) -> Array:
        """f - y at these points."""
        self.model.n_evaluations += 1
        model = ForwardModel(self.model.function, self.table(points), self.model.convention, False)
        return self._cut(model(params[:, None])[0] - self._y.ravel())

    def _guess(self, params: Array) -> Array | None:
        """The points for parameters close by. From afar they might keep to a wrong branch."""
        for key, state in reversed(self._recent.items()):
            if state.settled and np.allclose(np.frombuffer(key), params, 1e-2, 0):
                return state.points
        return None

    def adjust(self, params: Array) -> AdjustedPoints:
        """The points moved onto the theory. The last few results are kept for reuse."""
        key = params.tobytes()
        if key not in self._recent:
            if len(self._recent) > 2 * len(params):
                del self._recent[next(iter(self._recent))]
            self._recent[key] = self.adjustment(partial(self._gap, params), self._guess(params))
        return self._recent[key]

    def log_determinant(self, theta: Array) -> float:
        """The errors in X add to the variance of y, through the slope of the model."""
        metric = self.adjust(self.space.to_params(theta)[:, 0]).metric
        return -2 * np.log(metric.inverse_stds.ravel()[self._used.ravel()]).sum()

    def _finish(self, distances: list[Array], params: Array) -> Array:
        return self._with_prior(
            self._noise.select(np.reshape(distances, (len(distances), -1))), params
        )

    def _curves(self, theta: Array, sets: Array | None = None) -> Array:
        params = self.space.to_params(theta)
        return self._finish([self.adjust(column).distance for column in params.T], params)

    def _frozen(self, centres: Array) -> Curves:
        """The distances near `centres`, with the points held where they are best for those."""
        states = [(column, self.adjust(column)) for column in self.space.to_params(centres).T]
        bases = [self._gap(column, state.points) for column, state in states]

        def curves(theta: Array, sets: Array | None = None) -> Array:
            params = self.space.to_params(theta)
            distances = []
            for column in params.T:
                # Differencing may ask about some of the problems only; each belongs to its nearest.
                index = int(np.argmin([np.sum(column != centre) for centre, _ in states]))
                state = states[index][1]
                change = self._gap(column, state.points) - bases[index]
                distances.append(state.distance + state.metric.whiten(change))
            return self._finish(distances, params)

        return curves

    def _jacobian(self, theta: Array, sets: Array | None = None) -> Array:
        params = self.space.to_params(theta)
        columns = []
        for column in params.T:
            state = self.adjust(column)
            given = self._cut(self._given_columns(self.table(state.points), column[:, None])[:, 0])
            columns.append(state.metric.whiten(given).reshape(len(column), -1))
        return self.finish_jacobian(np.stack(columns, axis=1), params)

    def objective(
        self, flat: Array | None = None, counts: Array | None = None, own: NoiseTerms | None = None
    ) -> Objective:
        plain = super().objective(np.zeros((1, self._used.size)))
        parts = {part.name: getattr(plain, part.name) for part in fields(Objective)}
        parts["weight"] = parts["response"] = None
        return DistanceObjective(**parts, frozen=self._frozen)

    def check_points_are_separate(self) -> None:
        """Move every other point, and see that the values of the rest stay as they are."""
        points, movable = self.adjustment.points, self.adjustment.movable
        params = self.space.generic_point()
        half = np.arange(len(points)) % 2 == 0
        moved = points.copy()
        moved[np.ix_(half, movable)] += 1e-3 * np.ptp(points, axis=0)[movable]
        before, after = (self._gap(params, given)[~half] for given in (points, moved))
        size = np.nanmax(np.abs(before) + np.abs(self._y[self.rows][~half]), initial=0)
        if np.nanmax(np.abs(after - before), initial=0) > 1e-9 * size:
            raise ValueError(
                "The model's value for one row depends on other rows of X, so the rows cannot be "
                "adjusted one by one. Remove sums or maxima over the rows, or treat X as exact."
            )


@dataclass
class DistanceStatement(Statement):
    """With `exact`, the function is a theory f(Z) = 0, and there is no y."""

    exact: bool = False

    def start_for(self, data: Data) -> Any:
        if self.exact and callable(self.p0):
            return self.p0(data.X.copy(), None)
        return super().start_for(data)

    def _takes_whole_table(self, X: Any, y: Any) -> bool:
        if not self.exact:
            return super()._takes_whole_table(X, y)
        data = read_data(X, np.zeros(len(X)), None, None, omit=True)
        # Applied to the table, a theory of columns would return an equation for each of them.
        shape = self.read_model(data.X, None, self.start_for(data))[0].response_shape
        return (
            shape != data.X.shape[1:]
            or len(leading_columns(self.function, column_names(X), set())) < 2
        )

    def assemble(
        self, data: Data, convention: Convention, space: ParameterSpace
    ) -> DistanceProblem:
        check_option("loss", self.loss, RESIDUAL_LOSSES)
        plain = super().assemble(data, convention, space)
        # The points change between calls, so there is nothing to batch.
        plain.model.layout = "loop"
        parts = {part.name: getattr(plain, part.name) for part in fields(Problem)}
        return DistanceProblem(**parts, exact=self.exact)
