"""Kernels of path lengths, for tomography."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_count, check_fits_in_memory, check_number
from skinv._core.data.arrays import as_finite
from skinv._core.parallel import split
from skinv._core.typing import Array
from skinv._core.warnings import warn

from ._difference import read_shape

# Rays are traced in chunks, which keeps each temporary array to 4 MB.
_CROSSINGS_PER_CHUNK = 500_000
# Angles that span more than two turns are probably in degrees.
_MOST_RADIANS = 4.01 * np.pi
_REMEDY = "Use fewer rays or cells, or a LinearOperator that stores no entries."


def _trace(starts: Array, ends: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """For each piece of each ray inside a cell: the ray, the cell, and its share of the ray.

    This is Siddon's method, in units of cells. It sorts the points at which a ray crosses the grid
    lines, and assigns the piece between two crossings to the cell that holds its middle.
    """
    step = ends - starts
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = [
            (np.arange(n + 1) - starts[:, [a]]) / step[:, [a]] for a, n in enumerate(shape)
        ]
    shares = np.hstack([np.zeros((len(step), 1)), np.ones((len(step), 1)), *crossings])
    shares = np.sort(np.clip(np.nan_to_num(shares), 0, 1), axis=1)
    pieces = np.diff(shares, axis=1)
    # A ray through a corner crosses two lines at once, which leaves a piece of rounding size.
    ray, piece = np.nonzero(pieces > 1e-13)
    share = pieces[ray, piece]
    middle = starts[ray] + (shares[ray, piece] + share / 2)[:, None] * step[ray]
    inside = ((middle >= 0) & (middle <= shape)).all(axis=1)
    # A ray along the far edge belongs to the last cell.
    cells = np.minimum(middle[inside].astype(np.intp), np.array(shape) - 1)
    return ray[inside], np.ravel_multi_index(tuple(cells.T), shape), share[inside]


def _read_extent(extent: Any, lengths: tuple[int, ...]) -> Array:
    """The first and the last edge of the grid, in a row for each axis."""
    if extent is None:
        return np.array([(0.0, n) for n in lengths])
    edges = as_finite("extent", extent)
    if edges.size != 2 * len(lengths) or not np.diff(edges.reshape(-1, 2)).all():
        raise ValueError(f"extent must give two different edges for each of {len(lengths)} axes.")
    return edges.reshape(-1, 2)


def straight_rays(
    sources: Any, receivers: Any, shape: Sequence[int], extent: Any = None
) -> sparse.csr_array:
    """The length of each straight ray in each cell of a grid, in two or three dimensions.

    Times a slowness model, flattened in C order, it gives travel times.

    Parameters
    ----------
    sources, receivers : array-like of shape (n_rays, n_dimensions)
        The ends of each ray. Coordinate k runs along axis k of the grid. One point serves all rays.
    shape : tuple of int
        Cells along each axis.
    extent : array-like of shape (n_dimensions, 2), optional
        The grid's first and last edge along each axis. By default cells have unit size and the
        grid starts at 0.

    Returns
    -------
    scipy.sparse.csr_array of shape (n_rays, n_cells)
        Parts of a ray outside the grid are left out.

    Examples
    --------
    >>> from skinv.operators import straight_rays
    >>> straight_rays([[0.5, 0]], [[0.5, 1.5]], (2, 2)).toarray()
    array([[1. , 0.5, 0. , 0. ]])
    """
    lengths = read_shape(shape)
    starts, ends = np.atleast_2d(as_finite("sources", sources), as_finite("receivers", receivers))
    widths = {starts.shape[1:], ends.shape[1:]}
    if widths != {(len(lengths),)} or len({len(starts), len(ends)} - {1}) > 1:
        raise ValueError(
            f"sources and receivers have shapes {starts.shape} and {ends.shape}. Each needs a row "
            f"for every ray and {len(lengths)} coordinates."
        )
    starts, ends = np.broadcast_arrays(starts, ends)
    edges = _read_extent(extent, lengths)
    ray_length = np.linalg.norm(ends - starts, axis=1)
    # From here on, coordinates are in units of cells.
    starts, ends = (
        (points - edges[:, 0]) / np.diff(edges)[:, 0] * lengths for points in (starts, ends)
    )
    # Each crossing of a grid line adds an entry.
    crossings = np.abs(np.clip(ends, 0, lengths) - np.clip(starts, 0, lengths)).sum() + len(starts)
    check_fits_in_memory("The kernel's entries", (int(crossings),), _REMEDY)
    blocks = []
    for part in split(len(starts), _CROSSINGS_PER_CHUNK // sum(lengths)):
        ray, cell, share = _trace(starts[part], ends[part], lengths)
        entries = (share * ray_length[part][ray], (ray.astype(np.int32), cell.astype(np.int32)))
        blocks.append(sparse.csr_array(entries, (part.stop - part.start, int(np.prod(lengths)))))
    return sparse.csr_array(sparse.vstack(blocks, format="csr"))


def parallel_beam(
    shape: int | Sequence[int],
    angles: Any = 180,
    n_detectors: int | None = None,
    center: float | None = None,
) -> sparse.csr_array:
    """The kernel of parallel-beam tomography: line integrals through an image of unit pixels.

    Parameters
    ----------
    shape : int or pair of int
        The image, or the side of a square one.
    angles : int or array-like, default=180
        In radians; or how many to spread evenly over half a turn. At angle 0 the rays run down
        the columns.
    n_detectors : int, optional
        Rays at each angle, one pixel apart. By default enough to cover the diagonal.
    center : float, optional
        Where the axis of rotation, which is the middle of the image, falls on the detector, as an
        index. By default in its middle, at ``(n_detectors - 1) / 2``.

    Returns
    -------
    scipy.sparse.csr_array of shape (n_angles * n_detectors, n_pixels)
        The rows of one angle are next to each other.

    Examples
    --------
    >>> from skinv.operators import parallel_beam
    >>> parallel_beam(2, angles=[0], n_detectors=2) @ [1, 2, 3, 4]
    array([4., 6.])
    """
    lengths = read_shape((shape, shape) if np.ndim(shape) == 0 else shape)
    if len(lengths) != 2:
        raise ValueError(f"shape must be that of an image; got {shape}.")
    n_angles = check_count("angles", angles) if np.ndim(angles) == 0 else np.size(angles)
    n_rays = max(lengths) if n_detectors is None else check_count("n_detectors", n_detectors)
    entries = (n_angles, max(n_rays, min(n_rays, min(lengths)) * max(lengths)))
    check_fits_in_memory("The kernel's entries", entries, _REMEDY)
    if np.ndim(angles) == 0:
        angles = np.linspace(0, np.pi, n_angles, endpoint=False)
    radians = as_finite("angles", angles).reshape(-1, 1, 1)
    if np.ptp(radians) > _MOST_RADIANS:
        warn(
            f"angles span {np.ptp(radians):.4g}, which looks like degrees, but they are read as "
            "radians. Pass np.deg2rad(angles).",
            UserWarning,
        )
    diagonal = float(np.hypot(*lengths))
    if n_detectors is None:
        n_rays = int(np.ceil(diagonal))
        # The same parity as the image's width puts the upright rays through pixel centres.
        n_rays += (n_rays + lengths[1]) % 2
    across = np.concatenate([-np.sin(radians), np.cos(radians)], axis=2)
    along = diagonal * np.concatenate([np.cos(radians), np.sin(radians)], axis=2)
    axis = (n_rays - 1) / 2 if center is None else check_number("center", center, -np.inf)
    centres = np.divide(lengths, 2) + (np.arange(n_rays)[:, None] - axis) * across
    return straight_rays(
        (centres - along).reshape(-1, 2), (centres + along).reshape(-1, 2), lengths
    )
