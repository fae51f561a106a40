"""Local features of a record, such as lines and spots, by a matched filter at every width."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from skinv._core.losses.scale import robust_std
from skinv._core.typing import Array

# Fewer cells along an axis leave no room for a feature beside its surroundings.
_LEAST_CELLS = 12
# A feature is this many times the usual response at its width.
_STANDS_OUT = 4.5
# A box matches a Gaussian best if it is about this many standard deviations wide.
_BOX_PER_WIDTH = 2.5
_SAMPLED_CELLS = 2000


class Feature(NamedTuple):
    """Its centre and its width along each column of X, and the rows on and beside it."""

    centre: Array
    width: Array
    rows: Array


def _cells(X: Array) -> Array:
    """The index of each row along each axis of a picture. Scattered points get bins."""
    if X.shape[1] == 1:
        return X.argsort(axis=0, kind="stable").argsort(axis=0)
    cells = np.column_stack([np.unique(x, return_inverse=True)[1] for x in X.T])
    counts = cells.max(axis=0) + 1
    if counts.prod() <= 2 * len(X):
        return cells
    return cells * np.minimum(counts, int(np.sqrt(len(X) / 2))) // counts


def _candidates(picture: Array, most: int) -> list[tuple[float, int, Array]]:
    """The strength, the box and the cell of the strongest responses at each width."""
    found = []
    box = 2
    while 4 * box <= min(picture.shape):
        # The mean over a box, less that of its surroundings, is blind to a smooth background.
        response = ndimage.uniform_filter(picture, box) - ndimage.uniform_filter(picture, 3 * box)
        usual = robust_std(response.ravel()[None, :: response.size // _SAMPLED_CELLS + 1])[0, 0]
        size = np.abs(response)
        for _ in range(most):
            cell = np.array(np.unravel_index(size.argmax(), size.shape))
            if not size[*cell] > _STANDS_OUT * usual:
                break
            found.append((size[*cell] * box ** (picture.ndim / 2), box, cell))
            size[*(slice(max(k - 2 * box, 0), k + 2 * box + 1) for k in cell)] = 0
        box *= 2
    return sorted(found, key=lambda candidate: -candidate[0])


def find_features(X: Array, signal: Array, most: int) -> list[Feature]:
    """Strongest first, for X of one or two columns with a row for each value of the signal."""
    if X.shape[1] > 2 or len(X) < _LEAST_CELLS ** X.shape[1]:
        return []
    cells = _cells(X)
    shape = tuple(cells.max(axis=0) + 1)
    flat = np.ravel_multi_index(tuple(cells.T), shape)
    counts = np.bincount(flat, minlength=int(np.prod(shape)))
    means = np.bincount(flat, signal, len(counts)) / np.maximum(counts, 1)
    picture = np.where(counts > 0, means, np.median(signal)).reshape(shape)

    features: list[Feature] = []
    taken: list[tuple[int, Array]] = []
    for _, box, cell in _candidates(picture, most):
        # A feature responds at neighbouring widths too, and has side lobes.
        if any(
            max(box, other) <= 8 * min(box, other)
            and np.abs(cell - at).max() <= 1.5 * max(box, other)
            for other, at in taken
        ):
            continue
        taken.append((box, cell))
        distance = np.abs(cells - cell).max(axis=1)
        within = X[distance <= max(box // 2, distance.min())]
        rows = np.flatnonzero(distance <= 2 * box)
        width = np.ptp(within, axis=0) / _BOX_PER_WIDTH
        if width.all():
            features.append(Feature(within.mean(axis=0), width, rows))
        if len(features) == most:
            break
    return features
