"""Resampling for estimators whose X has errors too: new points around the adjusted ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.noise import Noise, flatten, unflatten
from .._data.observations import Data
from .._typing import Array
from .inner import CloneRefit
from .resampling import Resampler


def resampler_of_points(base: Resampler, fitted: Any) -> Resampler:
    data, adjusted = base.data, fitted.adjusted_
    assert data.x_variance is not None
    independent = data.x_variance.ndim == 2 and data.noise.cholesky is None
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
    residual = (observed - adjusted).ravel() * np.sqrt(len(data.values) / max(fitted.dof_, 1))
    points = Data(data.X, observed, noise)
    return replace(
        base, data=points, fitted=adjusted.ravel(), white=residual, noise_level=fitted._noise_level
    )


@dataclass
class PointRefit(CloneRefit):
    def _with_data(self, flat: Array) -> tuple[Any, Any, dict[str, Any]]:
        assert self.y is not None
        points, width = flat.reshape(len(self.y), -1), self.fitted.n_features_in_
        X = np.ma.array(points[:, :width], mask=np.ma.getmaskarray(self.X).reshape(-1, width))
        if points.shape[1] == width:
            return X, None, self.arguments
        y = unflatten(points[:, width:].ravel(), self.y)
        return X, np.ma.array(y, mask=np.ma.getmask(self.y)), self.arguments
