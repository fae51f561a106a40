"""Misfits other than chi-square, each as -2 log likelihood for one datum."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.special import xlogy

from .arguments import check_option
from .typing import EPS, Array

LEAST_COUNT = 1e-140
MAD_TO_STD = 1.482602218505602
_RATIOS = np.geomspace(1e-6, 1e8, 1400)


class Loss(ABC):
    """`scale` has one entry for each problem, as a column."""

    @abstractmethod
    def value(self, y: Array, f: Array, scale: Array) -> Array:
        """The misfit of each datum."""

    @abstractmethod
    def derivatives(self, y: Array, f: Array, scale: Array) -> tuple[Array, Array, Array]:
        """Of half the misfit, by f: minus the slope, the curvature, and a cautious curvature.

        The cautious one is positive, and its parabola has its minimum at the datum.
        """


class RobustLoss(Loss):
    """A function of the standardised residual that grows more slowly than its square."""

    @abstractmethod
    def shape(self, size: Array) -> Array:
        """The misfit of a residual of this size, at unit scale."""

    @abstractmethod
    def weights(self, size: Array) -> tuple[Array, Array]:
        """The true and the cautious curvature there."""

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        return scale**2 * self.shape(np.abs(y - f) / scale)

    def derivatives(self, y: Array, f: Array, scale: Array) -> tuple[Array, Array, Array]:
        curvature, cautious = self.weights(np.abs(y - f) / scale)
        return cautious * (y - f), curvature, cautious


class Huber(RobustLoss):
    def shape(self, size: Array) -> Array:
        return np.where(size <= 1, size**2, 2 * size - 1)

    def weights(self, size: Array) -> tuple[Array, Array]:
        return (size <= 1).astype(float), 1 / np.maximum(size, 1)


class SoftL1(RobustLoss):
    def shape(self, size: Array) -> Array:
        return 2 * size * (size / (np.hypot(1, size) + 1))

    def weights(self, size: Array) -> tuple[Array, Array]:
        cautious = 1 / np.hypot(1, size)
        return cautious**3, cautious


class Cauchy(RobustLoss):
    def shape(self, size: Array) -> Array:
        return np.log1p(size**2)

    def weights(self, size: Array) -> tuple[Array, Array]:
        cautious = 1 / (1 + size**2)
        return cautious * (2 * cautious - 1), cautious


class Absolute(Loss):
    """2 |residual|, with its corner rounded over `scale`. Solvers shrink that towards zero.

    They stop at the share `finest` of a typical residual.
    """

    def __init__(self, finest: float = 1e-8):
        self.finest = finest

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        return 2 * np.hypot(y - f, scale)

    def derivatives(self, y: Array, f: Array, scale: Array) -> tuple[Array, Array, Array]:
        cautious = 1 / np.hypot(y - f, scale)
        return cautious * (y - f), cautious * (scale * cautious) ** 2, cautious


class Poisson(Loss):
    """The deviance. A negative expectation is impossible, as is a count where none is due."""

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        # log1p keeps the digits when a large count is close to its expectation.
        excess = (f - y) / np.where(y > 0, y, 1)
        near = y * (excess - np.log1p(excess))
        far = f - y + xlogy(y, y) - xlogy(y, f)
        return np.where(
            f < LEAST_COUNT * (y > 0),
            np.nan,
            2 * np.where((y > 0) & (np.abs(excess) < 0.5), near, far),
        )

    def derivatives(self, y: Array, f: Array, scale: Array) -> tuple[Array, Array, Array]:
        cautious = 1 / np.maximum(f, LEAST_COUNT)
        return y * cautious - 1, y * cautious**2, cautious


class UserLoss(Loss):
    """A callable `(y, y_pred)`, always given one data set, in the shape that it was written for."""

    def __init__(self, function: Callable[[Array, Array], Any], n_responses: int):
        self._function = function
        self._shape = (-1,) if n_responses == 1 else (-1, n_responses)

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        shape = np.broadcast_shapes(y.shape, f.shape)
        ys, fs = (np.broadcast_to(part, shape).reshape(-1, shape[-1]) for part in (y, f))
        out = np.empty(fs.shape)
        for row, (datum, predicted) in enumerate(zip(ys, fs)):
            misfit = self._function(*(v.reshape(self._shape).copy() for v in (datum, predicted)))
            if np.size(misfit) != datum.size:
                raise ValueError(
                    f"loss returned shape {np.shape(misfit)} for {datum.size} data. It must return "
                    "-2 log likelihood for each datum, not their sum."
                )
            out[row] = np.ravel(misfit)
        return out.reshape(shape)

    def _differences(self, y: Array, f: Array, here: Array, step: Array) -> tuple[Array, Array]:
        above, below = self.value(y, f + step, step), self.value(y, f - step, step)
        return (below - above) / (4 * step), (above - 2 * here + below) / (2 * step**2)

    def derivatives(self, y: Array, f: Array, scale: Array) -> tuple[Array, Array, Array]:
        residual = y - f
        spread = np.mean(np.abs(residual), axis=-1, keepdims=True)
        step = np.maximum(1e-4 * spread, EPS**0.75 * np.abs(f)) + 1e-150
        here = self.value(y, f, scale)
        score, curvature = self._differences(y, f, here, step)
        if (small := np.abs(f) < 1e4 * step).any():
            # Many likelihoods end at zero, and change on the scale of the prediction itself.
            fine = np.where(small, 1e-4 * np.abs(f) + 1e-150, step)
            fine_score, fine_curvature = self._differences(y, f, here, fine)
            rounding = (
                30 * EPS * (np.abs(here) + np.abs(fine_score) * (np.abs(y) + np.abs(f))) / fine
            )
            better = ~(np.abs(score - fine_score) <= rounding) & np.isfinite(fine_score)
            step, score = np.where(better, fine, step), np.where(better, fine_score, score)
            curvature = np.where(better, fine_curvature, curvature)
        score, curvature = np.nan_to_num(score), np.nan_to_num(curvature)
        secant = np.abs(score) / np.maximum(np.abs(residual), step)
        cautious = np.where(np.abs(residual) > step, secant, np.maximum(curvature, secant))
        return score, curvature, cautious


class Density(UserLoss):
    """The model is a probability density, and X holds the samples."""

    def __init__(self) -> None:
        pass

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        return -2 * np.log(np.where(f > LEAST_COUNT, f, np.nan)) + 0 * y

    def derivatives(self, y: Array, f: Array, scale: Array) -> tuple[Array, Array, Array]:
        score = 1 / np.maximum(f, LEAST_COUNT)
        return score, score**2, score**2


# For the fit that only finds a robust loss its scale.
PILOT_LOSS = Absolute(finest=1e-3)
# These need only a residual, so they also serve distances and transformed data.
RESIDUAL_LOSSES = ("squared", "huber", "soft_l1", "cauchy", "absolute")
_NAMED: dict[str, Loss | None] = {
    "squared": None,
    "huber": Huber(),
    "soft_l1": SoftL1(),
    "cauchy": Cauchy(),
    "absolute": Absolute(),
    "poisson": Poisson(),
    "density": Density(),
}


def read_loss(loss: Any, n_responses: int = 1) -> Loss | None:
    """None stands for chi-square, which solvers treat apart because it is cheaper."""
    if callable(loss):
        return UserLoss(loss, n_responses)
    check_option("loss", loss, _NAMED)
    return _NAMED[loss]


@cache
def _gaussian_table(kind: type[RobustLoss]) -> tuple[Array, Array]:
    """The logarithms of both moments at unit scale, for noise of each size in `_RATIOS`."""
    z = (np.arange(1500) + 0.5) / 200
    density = np.exp(-(z**2) / 2)
    residual = _RATIOS[:, None] * z
    score = kind().derivatives(residual, np.zeros(1), np.ones(1))[0]
    # Integrating by parts spares the curvature, which may be a narrow spike.
    moments = (score * z / _RATIOS[:, None], score**2)
    curvature, mean_square = (np.log(moment @ density / density.sum()) for moment in moments)
    return curvature, mean_square


def gaussian_moments(loss: Loss, std: Array, scale: Array) -> tuple[Array, Array]:
    """The mean curvature and the mean squared score, for Gaussian noise of this size."""
    if isinstance(loss, Absolute):
        return np.sqrt(2 / np.pi) / std, np.ones(std.shape)
    place = np.log(std / scale)
    tables = _gaussian_table(type(loss))
    curvature, mean_square = (np.exp(np.interp(place, np.log(_RATIOS), t)) for t in tables)
    return curvature, mean_square * np.minimum(scale, std / _RATIOS[0]) ** 2
