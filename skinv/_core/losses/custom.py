"""A likelihood that the user writes, with derivatives by finite differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.reductions import row_dot
from skinv._core.typing import EPS, Array

from .base import Derivatives, FittedData, Information, Loss
from .scale import robust_std

# A loss counts as straight where its curvature is below this share of its secant's.
_STRAIGHT = 0.01
# Few data lie near a corner, so this share of each one's curvature is the mean of all.
_POOLED = 0.25


def _is_curved(curvature: Array, irls_weight: Array) -> Array:
    """For each problem, as a column: whether the loss is curved at most of the data."""
    return np.median(np.nan_to_num(curvature / irls_weight), axis=1, keepdims=True) > _STRAIGHT


class AnyLikelihood(Loss):
    """A likelihood of which nothing is known but its values, so its information is observed."""

    sets_noise = True
    is_deviance = False

    def information(self, fit: FittedData) -> Information:
        score, curvature, irls_weight = self.derivatives(fit.y, fit.predicted, fit.scale)
        is_curved = _is_curved(curvature, irls_weight)
        is_straight = np.abs(np.nan_to_num(curvature / irls_weight)).max(axis=1) < _STRAIGHT
        # Negative curvatures are spread over the other data, so that the total stays.
        positive = np.maximum(curvature, 0)
        positive *= np.maximum(curvature.sum(axis=1) / positive.sum(axis=1), 0.1)[:, None]
        # The squared score has the same expectation, and serves where the loss has corners.
        return Information(
            np.where(is_curved, positive, score**2), use_hessian=is_curved[:, 0] | is_straight
        )

    def deviance(self, fit: FittedData, misfit: Array) -> Array:
        return misfit


class CustomLoss(AnyLikelihood):
    """A callable `(y, y_pred)`, always given one data set, in the shape that it was written for."""

    def __init__(self, function: Callable[[Array, Array], Any], n_responses: int):
        self.name = getattr(function, "__name__", str(function))
        self._function = function
        self._shape = (-1,) if n_responses == 1 else (-1, n_responses)

    def value(self, y: Array, f: Array, scale: Array) -> Array:
        shape = np.broadcast_shapes(y.shape, f.shape)
        ys, fs = (np.broadcast_to(part, shape).reshape(-1, shape[-1]) for part in (y, f))
        out = np.empty(fs.shape)
        for row, (data, predicted) in enumerate(zip(ys, fs)):
            misfit = self._function(*(v.reshape(self._shape).copy() for v in (data, predicted)))
            if np.size(misfit) != data.size:
                raise ValueError(
                    f"loss returned shape {np.shape(misfit)} for {data.size} data. It must return "
                    "-2 log likelihood for each datum, not their sum."
                )
            out[row] = np.ravel(misfit)
        return out.reshape(shape)

    def best_predictions(self, y: Array) -> Array:
        """The model may be on another scale than y, such as a probability or a logarithm."""

        def misfits(predictions: Array) -> Array:
            return np.nan_to_num(self.value(y, predictions, np.ones(1)), nan=np.inf, posinf=np.inf)

        step = 1e-3 * (np.abs(y) + np.abs(y).mean())
        below, here, above = misfits(np.stack([y - step, y, y + step]))
        if np.mean((here < np.inf) & (here <= below) & (here <= above)) > 0.5:
            return y
        # A grid over all sizes and both signs, and then finer ones about each best point.
        sizes = np.logspace(-9, 9, 55)
        grid = np.r_[-sizes[::-1], sizes][:, None, None] + 0 * y
        for number in range(4):
            best = misfits(grid).argmin(axis=0)[None]
            low, found, high = (
                np.take_along_axis(grid, np.clip(best + k, 0, len(grid) - 1), 0)[0]
                for k in (-1, 0, 1)
            )
            if number == 0:
                is_inside = np.abs(found) < sizes[-1]
            grid = np.linspace(low, high, 9)
        # A best prediction that is infinite, as the logarithm of no counts, gives way to the next.
        is_inside &= misfits(found) < misfits(2 * found)
        return (
            np.clip(found, found[is_inside].min(), found[is_inside].max()) if is_inside.any() else y
        )

    def depends_on_residuals_alone(self, y: Array, f: Array) -> bool:
        """It is tried on the same residuals about other predictions."""
        shift = np.abs(y - f).mean() + np.ptp(f)
        here = self.value(y, f, np.ones(1))
        shifted = self.value(y + shift, f + shift, np.ones(1))
        return bool(np.allclose(shifted, here, 1e-6, 1e-6 * np.abs(here).mean()))

    def information(self, fit: FittedData) -> Information:
        """A loss that is straight but for a corner, as a quantile's is, has sandwich errors.

        Its curvature is the density of the noise at the corner, which only a wide step can show.
        The step is that of a triangular kernel with Silverman's bandwidth.
        """
        observed = super().information(fit)
        score, curvature, irls_weight = self.derivatives(fit.y, fit.predicted, fit.scale)
        weight = np.broadcast_to(fit.weight, score.shape)
        # The fit passes through a datum for each parameter, and those tell nothing of the noise.
        distance = np.where(weight > 0, np.abs(fit.residual), np.inf)
        is_free = distance.argsort(axis=1).argsort(axis=1) >= fit.n_params
        share = is_free * weight / (is_free * weight).sum(axis=1, keepdims=True)
        spread = robust_std(fit.residual - np.median(fit.residual, axis=1, keepdims=True), weight)
        step = 2.2 * spread * fit.n_used[:, None] ** -0.2
        here = self.value(fit.y, fit.predicted, fit.scale)
        wide = np.maximum(self._differences(fit.y, fit.predicted, here, step)[1], 0)
        mean_curvature = row_dot(share, wide)[:, None]
        mean_square = row_dot(share, score**2)[:, None]
        has_corner = mean_curvature * spread > _STRAIGHT * np.sqrt(mean_square)
        has_corner &= ~_is_curved(curvature, irls_weight)
        if not has_corner.any():
            return observed
        # Each datum keeps most of its own curvature, since the noise may differ between them.
        own = np.where(is_free, (1 - _POOLED) * wide + _POOLED * mean_curvature, mean_curvature)
        dispersion = mean_square / mean_curvature
        return Information(
            np.where(has_corner, own, np.asarray(observed.curvature)),
            np.where(has_corner, dispersion, 1)[:, 0],
            excess=np.where(has_corner, mean_curvature / own, 1),
            use_hessian=observed.use_hessian & ~has_corner[:, 0],
        )

    def _differences(self, y: Array, f: Array, here: Array, step: Array) -> tuple[Array, Array]:
        """The score and the curvature, by central differences about the values `here`."""
        above = self.value(y, f + step, step)
        below = self.value(y, f - step, step)
        return (below - above) / (4 * step), (above - 2 * here + below) / (2 * step**2)

    def derivatives(self, y: Array, f: Array, scale: Array) -> Derivatives:
        distance = np.abs(y - f)
        # A step of EPS^(1/4) of the length scale balances a second difference's two errors.
        step = 1e-4 * distance.mean(axis=-1, keepdims=True)
        step = np.maximum(step, EPS**0.75 * np.abs(f)) + 1e-150
        here = self.value(y, f, scale)
        score, curvature = self._differences(y, f, here, step)
        if (is_small := np.abs(f) < 1e4 * step).any():
            # Many likelihoods end at zero, and change on the scale of the prediction itself.
            fine = np.where(is_small, 1e-4 * np.abs(f) + 1e-150, step)
            fine_score, fine_curvature = self._differences(y, f, here, fine)
            size = np.abs(here) + np.abs(fine_score) * (np.abs(y) + np.abs(f))
            agree = np.abs(score - fine_score) <= 30 * EPS * size / fine
            better = ~agree & np.isfinite(fine_score)
            step = np.where(better, fine, step)
            score = np.where(better, fine_score, score)
            curvature = np.where(better, fine_curvature, curvature)
        score = np.nan_to_num(score)
        curvature = np.nan_to_num(curvature)
        secant = np.abs(score) / np.maximum(distance, step)
        irls_weight = np.where(distance > step, secant, np.maximum(curvature, secant))
        return Derivatives(score, curvature, irls_weight)
