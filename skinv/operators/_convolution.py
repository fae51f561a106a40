"""Convolution with a point spread function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

from skinv._core.arguments import check_option
from skinv._core.data.arrays import as_finite
from skinv._core.typing import Array

from ._difference import read_shape

# The mode of np.pad for each boundary that copies cells from inside.
_PAD_MODES: dict[str, Any] = {"reflect": "symmetric", "nearest": "edge", "unknown": "symmetric"}


def _transfer_function(psf: Array, grid: tuple[int, ...]) -> Array:
    """The Fourier transform of the psf, centred on the grid's origin and wrapped round it."""
    centred = np.zeros(grid)
    places = [(np.arange(n) - n // 2) % length for n, length in zip(psf.shape, grid)]
    np.add.at(centred, np.ix_(*places), psf)
    return fft.rfftn(centred)


class Convolution(LinearOperator):
    """Blur a signal, an image or a volume, by FFT. Data have the shape of the model.

    Models and data are flattened in C order. With a periodic, reflecting or unknown boundary,
    `TikhonovRegressor` solves by fast transforms. With a periodic one, named penalties wrap round
    the edges too.

    Parameters
    ----------
    psf : array-like
        The point spread function, with as many dimensions as the model. Its centre is at
        index ``n // 2`` along each axis, as in ``scipy.ndimage.convolve``.
    shape : int or tuple of int
        The model's grid.
    boundary : {"periodic", "zero", "reflect", "nearest", "unknown"}, default="periodic"
        What lies beyond the edges. "unknown" is for a photograph, whose scene goes on past the
        frame: an estimator infers what came from outside, and takes it off the data. As a matrix
        it is the same as "reflect", so predictions near the edges lack that light.

    Attributes
    ----------
    model_shape, data_shape : tuple of int
        The grid. ``shape`` is that of the matrix.

    Examples
    --------
    >>> from skinv.operators import Convolution
    >>> (Convolution([1, 2, 1], 4, boundary="zero") @ [0, 1, 0, 1]).round(9)
    array([1., 2., 2., 2.])
    """

    def __init__(self, psf: Any, shape: int | Sequence[int], boundary: str = "periodic"):
        check_option("boundary", boundary, ("periodic", "zero", *_PAD_MODES))
        self.psf = as_finite("psf", psf).copy()
        self.model_shape = read_shape(shape)
        self.boundary = boundary
        if self.psf.ndim != len(self.model_shape) or not self.psf.size:
            raise ValueError(
                f"psf has shape {self.psf.shape}, but it needs one axis for each axis of the "
                f"model, whose shape is {self.model_shape}."
            )
        self.data_shape = self.model_shape
        size = int(np.prod(self.model_shape))
        super().__init__(np.dtype(float), (size, size))

        # The FFT wraps round, so any other boundary needs a larger grid with the model inside it.
        margins = [0 if boundary == "periodic" else length // 2 for length in self.psf.shape]
        self._inside = tuple(slice(m, m + n) for m, n in zip(margins, self.model_shape))
        self._grid = self.model_shape
        if boundary != "periodic":
            self._grid = tuple(
                fft.next_fast_len(n + 2 * m, real=True) for m, n in zip(margins, self.model_shape)
            )
        self._padding = [(m, g - n - m) for m, n, g in zip(margins, self.model_shape, self._grid)]
        self._transfer = _transfer_function(self.psf, self._grid)

        # For each cell of the larger grid, the cell of the model that it copies.
        self._source = None
        if boundary in _PAD_MODES:
            cells = np.arange(size).reshape(self.model_shape)
            self._source = np.pad(cells, self._padding, _PAD_MODES[boundary])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.psf, self.model_shape, self.boundary)

    def _filter(self, padded: Array, transfer: Array) -> Array:
        return fft.irfftn(fft.rfftn(padded) * transfer, self._grid)

    def _with_zeros(self, flat: Array) -> Array:
        grid = np.asarray(flat, dtype=float).reshape(self.model_shape)
        if self.boundary == "periodic":
            return grid
        padded = np.zeros(self._grid)
        padded[self._inside] = grid
        return padded

    def _matvec(self, x: Array) -> Array:
        if self._source is None:
            padded = self._with_zeros(x)
        else:
            padded = np.ravel(x).astype(float)[self._source]
        return self._filter(padded, self._transfer)[self._inside].ravel()

    def _rmatvec(self, x: Array) -> Array:
        padded = self._filter(self._with_zeros(x), self._transfer.conj())
        if self._source is None:
            return padded[self._inside].ravel()
        # The adjoint of copying cells outwards is to add the copies back.
        return np.bincount(self._source.ravel(), padded.ravel(), self.shape[1])
