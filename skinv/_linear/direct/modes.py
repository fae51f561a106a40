"""The waves that a convolution only scales: Fourier modes, or cosines under a mirror."""

from functools import cached_property, reduce

import numpy as np
from scipy import fft

from skinv._core.typing import Array
from skinv._linear.alpha.noise_models import squared_frequencies
from skinv._linear.problem.bases import periodic_squares
from skinv.operators import Convolution


class FourierModes:
    """The modes of a periodic blur, in the layout of rfftn.

    `transfer` is the factor by which the blur scales each, and `squares` its squared size.
    """

    def __init__(self, blur: Convolution):
        self.shape = blur.model_shape
        self.transfer = blur._transfer
        self.squares = self.transfer.real**2 + self.transfer.imag**2

    def is_exact(self, order: int) -> bool:
        """Whether the modes diagonalise both the blur and a penalty of this order."""
        return True

    def penalty(self, order: int) -> Array:
        """The penalty on a unit of each mode, for differences of this order."""
        return periodic_squares(self.shape, order)

    @cached_property
    def counts(self) -> Array:
        """The half spectrum stands for both of each conjugate pair."""
        along_last = np.full(self.squares.shape[-1], 2.0)
        # The constant and the Nyquist frequency are their own conjugates.
        along_last[0] = 1
        if self.shape[-1] % 2 == 0:
            along_last[-1] = 1
        return np.broadcast_to(along_last, self.squares.shape)

    def frequencies(self) -> Array:
        """The squared frequency of each mode, in radians a cell."""
        turns = [fft.fftfreq(length) for length in self.shape[:-1]] + [fft.rfftfreq(self.shape[-1])]
        return reduce(np.add.outer, [(2 * np.pi * turn) ** 2 for turn in turns])

    def of(self, flat: Array) -> Array:
        return fft.rfftn(flat.reshape(self.shape), norm="ortho")

    def back(self, modes: Array) -> Array:
        return fft.irfftn(modes, self.shape, norm="ortho").ravel()

    def variance(self, of_modes: Array) -> Array:
        """The variance of each cell, if the modes are independent and have these variances."""
        size = int(np.prod(self.shape))
        return np.full(size, np.sum(self.counts * of_modes) / size)


def _cosine_and_sine_transforms(blur: Convolution) -> list[Array]:
    """The transforms of the point spread function, by cosines or sines along each axis.

    The first is by cosines alone. Those that vanish by symmetry are left out.
    """
    psf = blur.psf
    rounding = 1e-13 * np.abs(psf).sum()
    parts = [psf]
    for axis, length in enumerate(blur.model_shape):
        # A mirrored model repeats itself after twice its length.
        places = (np.arange(psf.shape[axis]) - psf.shape[axis] // 2) % (2 * length)
        waves = []
        for part in parts:
            centred = np.zeros((2 * length, *np.delete(part.shape, axis)))
            np.add.at(centred, places, np.moveaxis(part, axis, 0))
            waves.append(np.moveaxis(fft.rfft(centred, axis=0)[:length], 0, axis))
        odd = [wave.imag for wave in waves if np.abs(wave.imag).max() > rounding]
        parts = [wave.real for wave in waves] + odd
    return parts


class CosineModes:
    """The modes of a blur with reflecting edges, with the same methods as `FourierModes`.

    They are exact for a blur that is symmetric along each axis. For another, `squares` is the mean
    over its mirror images, which still tells how much of each cosine gets through.
    """

    def __init__(self, blur: Convolution):
        parts = _cosine_and_sine_transforms(blur)
        self.shape = blur.model_shape
        self.transfer = np.ascontiguousarray(parts[0])
        self.is_symmetric = len(parts) == 1
        self.squares: Array = np.ascontiguousarray(sum(part**2 for part in parts))
        self.counts = np.broadcast_to(1.0, self.shape)

    def is_exact(self, order: int) -> bool:
        """Second differences stop short of the edges, where the cosines' own would not."""
        return self.is_symmetric and order < 2

    def penalty(self, order: int) -> Array:
        steps = [2 * np.sin(np.pi / 2 * np.arange(length) / length) for length in self.shape]
        return reduce(np.add.outer, [step ** (2 * order) for step in steps])

    def frequencies(self) -> Array:
        return squared_frequencies(self.shape)

    def of(self, flat: Array) -> Array:
        return fft.dctn(flat.reshape(self.shape), norm="ortho")

    def back(self, modes: Array) -> Array:
        return fft.idctn(modes, norm="ortho").ravel()

    def variance(self, of_modes: Array) -> Array:
        for axis, length in enumerate(self.shape):
            # A squared cosine is a half, plus half the cosine of twice the angle.
            modes = np.moveaxis(of_modes, axis, -1)
            turned = modes * np.exp(-1j * np.pi * np.arange(length) / length)
            total = modes[..., 1:].sum(axis=-1, keepdims=True) + fft.fft(turned).real
            of_modes = np.moveaxis(total / length, -1, axis)
        return np.maximum(of_modes, 0).ravel()


def modes_of(blur: Convolution) -> FourierModes | CosineModes:
    return FourierModes(blur) if blur.boundary == "periodic" else CosineModes(blur)
