"""Whether a curve blows up between the data. Such a fit can be close to every datum, and absurd."""

import numpy as np

from skinv._core.model.forward import ForwardModel
from skinv._core.parallel import split
from skinv._core.typing import Array

_POINTS_PER_GAP, _MOST_POINTS, _ZOOMS = 8, 600, 5
_SETS_PER_CALL = 32
_SHARP, _BLOWN_UP = 0.03, 100


def has_pole(model: ForwardModel, X: Array, params: Array) -> Array:
    """For each column of `params`, along a path through the rows of X."""
    found, path = np.zeros(params.shape[1], dtype=bool), X[np.argsort(X[:, 0], kind="stable")]
    if len(X) < 2 or not model.vectorized:
        return found

    def values_at(places: Array, sets: Array) -> Array:
        table = np.column_stack([np.interp(places.ravel(), np.arange(len(X)), x) for x in path.T])
        return model.values_at(table, params[:, sets]).reshape(len(sets), len(table), -1)

    grid = np.linspace(0, len(X) - 1, min(_POINTS_PER_GAP * (len(X) - 1), _MOST_POINTS) + 1)
    for part in split(len(found), _SETS_PER_CALL):
        sets = np.arange(len(found))[part]
        usual = np.abs(model.values_at(X, params[:, sets])).max(axis=1)
        values, step = values_at(grid, sets), grid[1]
        places = np.broadcast_to(grid, (len(sets), len(grid)))
        # Close in on the sharpest bend. A smooth curve soon straightens, and a pole does not.
        for _ in range(_ZOOMS):
            bend = np.abs(np.diff(values, 2, axis=1)).max(axis=2)
            bend[np.isnan(bend)] = 0
            if not (sharp := (bend.max(axis=1) > _SHARP * usual) & ~found[sets]).any():
                break
            sets, usual, own = sets[sharp], usual[sharp], np.arange(sharp.sum())
            centres = places[sharp][own, 1 + bend[sharp].argmax(axis=1), None]
            places, step = centres + step * np.linspace(-1.5, 1.5, 28), step / 9
            values = values_at(places, sets).reshape(len(sets), *places.shape, -1)[own, own]
            found[sets] = np.abs(values).max(axis=(1, 2)) > _BLOWN_UP * usual
    return found
