"""Resampling for estimators whose X has errors too: new points around the adjusted ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.data.arrays import flatten, mask_of, unflatten
from skinv._core.data.noise import Noise
from skinv._core.data.observations import Data
from skinv._core.many.protocol import DataSets, FitCall, FittedValues
from skinv._core.typing import Array

from .resampling import Resampler


@dataclass
class PointResampler:
    """`points` draws rows of X and y together."""

    points: Resampler
    call: FitCall
    data: Data

    def draw(self, part: slice) -> DataSets:
        drawn, width = self.points.draw(part).y, self.data.X.shape[1]
        assert drawn is not None
        X = _masked_like(drawn[..., :width], self.call.X)
        if drawn.shape[-1] == width:
            return DataSets(X=X)
        y = unflatten(flatten(drawn[..., width:], 1), self.data.y)
        return DataSets(_masked_like(y, self.call.y), X=X)


def _masked_like(sets: Array, given: Any) -> Array:
    if (mask := mask_of(given)) is None:
        return sets
    return np.ma.array(sets, mask=np.broadcast_to(mask.reshape(sets.shape[1:]), sets.shape))


def resampler_of_points(base: Resampler, values: FittedValues, call: FitCall) -> PointResampler:
    data, adjusted = base.data, values.adjusted
    assert adjusted is not None
    assert data.x_variance is not None
    independent = data.x_variance.ndim == 2 and not data.noise.is_correlated
    if not (base.scheme == "wild" or (base.scheme == "parametric" and independent)):
        raise ValueError(
            f"resample={base.scheme!r} does not suit these errors in X. Use 'pairs' or 'wild', or "
            "'parametric' if the errors are independent."
        )
    count, width = adjusted.shape
    observed = np.hstack([data.X, flatten(data.y, 1)])[:, :width]
    noise = Noise(False)
    if base.scheme == "parametric":
        std, weight = np.ones(flatten(data.y).size), np.ones(count)
        std[slice(None) if data.noise.keep is None else data.noise.keep] = (
            1.0 if data.noise.std is None else data.noise.std
        )
        weight[data.row_of_value] = 1.0 if data.noise.weight is None else data.noise.weight
        stds = np.hstack([np.sqrt(data.x_variance), std.reshape(count, -1)])[:, :width]
        noise.std = np.maximum(stds / np.sqrt(weight[:, None]), 1e-300).ravel()
    residual = (observed - adjusted).ravel() * np.sqrt(len(data.values) / max(values.dof(), 1))
    points = Data(data.X, observed, noise)
    drawn = Resampler(
        base.scheme, base.seed, points, adjusted.ravel(), residual, values.noise_level
    )
    return PointResampler(drawn, call, data)
