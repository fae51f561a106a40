"""Whether a curve blows up between the data. Such a fit can be close to every datum, and absurd."""

import numpy as np

from skinv._core.model.forward import ForwardModel
from skinv._core.parallel import split
from skinv._core.typing import Array

# The cost of a fit with a pole counts this many times, so it wins only if nothing else fits.
POLE_PENALTY = 20.0
_POINTS_PER_GAP = 8
_MOST_POINTS = 600
_SETS_PER_CALL = 32
# Each zoom covers three steps of the last grid with steps that are nine times as fine.
_ZOOMS = 5
_ZOOM_GRID = np.linspace(-1.5, 1.5, 28)
# In units of the curve's largest value at the data: a second difference that is worth a closer
# look, and a value that only a pole reaches.
_SHARP = 0.03
_BLOWN_UP = 100


def has_pole(model: ForwardModel, X: Array, params: Array) -> Array:
    """For each column of `params`, along a path through the rows of X."""
    found = np.zeros(params.shape[1], dtype=bool)
    path = X[np.argsort(X[:, 0], kind="stable")]
    # An ODE is NaN beyond a pole, and the rows of its table cannot be interpolated.
    if len(X) < 2 or not model.vectorized or model.integrates:
        return found

    def values_at(places: Array, sets: Array) -> Array:
        table = np.column_stack([np.interp(places.ravel(), np.arange(len(X)), x) for x in path.T])
        return model.values_at(table, params[:, sets]).reshape(len(sets), len(table), -1)

    grid = np.linspace(0, len(X) - 1, min(_POINTS_PER_GAP * (len(X) - 1), _MOST_POINTS) + 1)
    for part in split(len(found), _SETS_PER_CALL):
        sets = np.arange(len(found))[part]
        usual = np.abs(model.values_at(X, params[:, sets])).max(axis=1)
        values = values_at(grid, sets)
        step = grid[1]
        places = np.broadcast_to(grid, (len(sets), len(grid)))
        # Zoom in on the largest curvature. A smooth curve soon straightens, and a pole does not.
        for _ in range(_ZOOMS):
            curvature = np.abs(np.diff(values, 2, axis=1)).max(axis=2)
            curvature[np.isnan(curvature)] = 0
            sharp = (curvature.max(axis=1) > _SHARP * usual) & ~found[sets]
            if not sharp.any():
                break
            sets, usual = sets[sharp], usual[sharp]
            own = np.arange(len(sets))
            centres = places[sharp][own, 1 + curvature[sharp].argmax(axis=1), None]
            places = centres + step * _ZOOM_GRID
            step /= 9
            values = values_at(places, sets).reshape(len(sets), *places.shape, -1)[own, own]
            found[sets] = np.abs(values).max(axis=(1, 2)) > _BLOWN_UP * usual
    return found
