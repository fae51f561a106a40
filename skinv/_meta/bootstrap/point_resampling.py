"""Resampling for estimators whose X has errors too: new points around the adjusted ones."""

from dataclasses import dataclass

import numpy as np

from skinv._core.data.arrays import flatten, mask_of, unflatten
from skinv._core.data.noise import Noise
from skinv._core.data.observations import Data
from skinv._core.many.protocol import DataSets, FitCall, FittedValues
from skinv._core.typing import Array

from .resampling import Resampler, with_mask


@dataclass
class PointResampler:
    """`points` draws rows of X and y together."""

    points: Resampler
    call: FitCall
    data: Data

    def draw(self, part: slice) -> DataSets:
        drawn = self.points.draw(part).y
        width = self.data.X.shape[1]
        assert drawn is not None
        X = with_mask(drawn[..., :width], mask_of(self.call.X))
        if drawn.shape[-1] == width:
            # An implicit model has no y.
            return DataSets(X=X)
        y = unflatten(flatten(drawn[..., width:], 1), self.data.y)
        return DataSets(with_mask(y, mask_of(self.call.y)), X=X)


def _std_of_points(data: Data) -> Array:
    """The standard deviations of X and then of y, with a row for each point."""
    assert data.x_variance is not None
    noise = data.noise
    count = len(data.X)
    of_y = np.ones(flatten(data.y).size)
    if noise.std is not None:
        of_y[slice(None) if noise.keep is None else noise.keep] = noise.std
    weight = np.ones(count)
    if noise.weight is not None:
        weight[data.row_of_value] = noise.weight
    std = np.hstack([np.sqrt(data.x_variance), of_y.reshape(count, -1)])
    # An exact X gets a tiny deviation, since the noise must have a positive one.
    return np.maximum(std / np.sqrt(weight[:, None]), 1e-300)


def resampler_of_points(base: Resampler, values: FittedValues, call: FitCall) -> PointResampler:
    """Apply the scheme of `base` to the table of X and y side by side."""
    data = base.data
    adjusted = values.adjusted
    assert adjusted is not None
    assert data.x_variance is not None
    independent = data.x_variance.ndim == 2 and not data.noise.is_correlated
    if not (base.scheme == "wild" or (base.scheme == "parametric" and independent)):
        raise ValueError(
            f"resample={base.scheme!r} does not suit these errors in X. Use 'pairs' or 'wild', or "
            "'parametric' if the errors are independent."
        )
    width = adjusted.shape[1]
    observed = np.hstack([data.X, flatten(data.y, 1)])[:, :width]
    noise = Noise(False)
    if base.scheme == "parametric":
        noise.std = _std_of_points(data)[:, :width].ravel()
    residual = (observed - adjusted).ravel() * np.sqrt(len(data.values) / max(values.dof(), 1))
    points = Data(data.X, observed, noise)
    drawn = Resampler(
        base.scheme, base.seed, points, adjusted.ravel(), residual, values.noise_level
    )
    return PointResampler(drawn, call, data)
