"""A linear problem seen through its singular values, which is all that choosing alpha needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skinv._core.typing import Array

from .noise_models import WHITE, NoiseModel

# The share of each component that is dropped, from alphas as a column and squared singular values.
Damping = Callable[[Array, Array], Array]


def smooth_damping(alphas: Array, squares: Array) -> Array:
    """Tikhonov's damping."""
    return alphas / (squares + alphas)


def sharp_damping(alphas: Array, squares: Array) -> Array:
    """Truncation below the squared singular value alpha."""
    return 1.0 * (squares < alphas)


def filter_factors(squares: Array, alpha: float | Array, rank: float = np.inf) -> Array:
    """The share of each component that is kept, for squared singular values in falling order."""
    return squares / (squares + alpha) * (np.arange(len(squares)) < rank)


@dataclass
class Spectrum:
    """The singular values of the kernel in standard form, and the data along them.

    The data are standardised, and what the penalty leaves free has been taken out of them.
    """

    # The squared singular values, all positive, and the squared coefficient of the data at each.
    squares: Array
    power: Array
    # The squared norm of the model that has a unit of penalty along each singular vector.
    gain: Array
    # The kernel has `counts` squared singular values at each of `nodes`. After a factorisation the
    # nodes are `squares` itself, but Lanczos quadrature puts them at other points.
    nodes: Array
    counts: Array
    # The power of the data that no model can fit.
    outside: float
    n_data: float
    # Whether the user gave sigma, so that the noise should have unit variance.
    known: bool
    # Builds the other models of the noise, given the alpha that suits white noise.
    colours: "Callable[[float], Coloured] | None" = None
    # The kinds of noise that a rule may assume.
    kinds: tuple[str, ...] = (WHITE,)
    # Under uneven weights, the squared response of the unweighted kernel to each singular vector.
    unweighted: Array | None = None
    # The largest variance of white noise that the data could hold.
    ceiling: float = np.inf
    # If the model's power is taken to fall with frequency, a log scale of smoothness at each of
    # `squares` and of `nodes`. See `evidence.signal_to_noise`.
    tilt: Array | None = None
    node_tilt: Array | None = None
    # The likelihoods of each point, and of the data outside, are raised to these powers.
    tempering: Array | float = 1.0
    outside_tempering: float = 1.0

    @classmethod
    def exact(
        cls,
        *,
        squares: Array,
        power: Array,
        outside: float,
        n_data: float,
        known: bool,
        kinds: tuple[str, ...],
        gain: Array | None = None,
        counts: Array | None = None,
    ) -> Self:
        """The spectrum from a factorisation. Gains and counts are 1 unless they are given."""
        gain = np.ones(len(squares)) if gain is None else gain
        counts = np.ones(len(squares)) if counts is None else counts
        return cls(squares, power, gain, squares, counts, outside, n_data, known, kinds=kinds)

    @classmethod
    def stacked(cls, spectra: list[Self]) -> Self:
        """Those of several data sets on one kernel, with a row for each."""
        by_set = ("power", "outside", "ceiling")
        arrays: Any = {name: np.array([getattr(one, name) for one in spectra]) for name in by_set}
        return replace(spectra[0], **arrays)

    @property
    def total_power(self) -> Any:
        return self.power.sum(axis=-1) + self.outside

    @property
    def n_outside(self) -> float:
        """The number of dimensions of the data that no model reaches."""
        return max(self.n_data - float(self.counts.sum()), 0.0)

    @property
    def strength(self) -> Array:
        """What the signal's power law follows at each of `squares`.

        Weights reorder the singular values, but do not change what the kernel does to a model.
        With errors in percent, the largest values lie where the data are least.
        """
        return self.squares if self.unweighted is None else self.unweighted

    @property
    def node_strength(self) -> Array:
        return self.nodes if self.unweighted is None else self.unweighted

    def model_size(self, alpha: float) -> float:
        """The squared norm of Tikhonov's model, less what the penalty leaves free."""
        return float(self.squares / (self.squares + alpha) ** 2 @ (self.power * self.gain))

    def residual(self, alphas: Array, damping: Damping = smooth_damping) -> Array:
        """The squared norm of the residual at each alpha."""
        return damping(alphas[:, None], self.squares) ** 2 @ self.power + self.outside

    def penalty(self, alphas: Array, damping: Damping = smooth_damping) -> Array:
        """The squared norm of the penalty at each alpha."""
        return (1 - damping(alphas[:, None], self.squares)) ** 2 @ (self.power / self.squares)

    def dof(self, alphas: Array, damping: Damping = smooth_damping) -> Array:
        """The residual's degrees of freedom at each alpha."""
        return damping(alphas[:, None], self.nodes) @ self.counts + self.n_outside

    def binned(self, n_bins: int) -> Self:
        """The spectrum with close singular values merged, if there are more than `n_bins`."""
        # Under uneven weights, close values may differ widely in strength.
        if max(len(self.squares), len(self.nodes)) <= n_bins or self.unweighted is not None:
            return self
        squares, power, gain = _merge(self.squares, self.power, n_bins, self.gain)
        nodes, counts, _ = _merge(self.nodes, self.counts, n_bins)
        return replace(self, squares=squares, power=power, gain=gain, nodes=nodes, counts=counts)


@dataclass
class Coloured:
    """Models of the noise, seen along the singular vectors. Each array has a row for each model.

    Their covariances are taken to be diagonal there. All are for noise with a mean variance of 1.
    """

    models: list[NoiseModel]
    spectrum: Spectrum
    # The variance at each of the spectrum's `squares`, and of its `nodes`.
    levels: Array
    node_levels: Array
    # For the data that no model can fit: their chi-square, and the log determinant of their
    # covariance.
    outside: Array
    log_det: Array
    # The largest mean variance that the data could hold.
    ceiling: Array

    @classmethod
    def white(cls, spectrum: Spectrum) -> Self:
        return cls(
            models=[NoiseModel(WHITE, 1.0, {})],
            spectrum=spectrum,
            levels=np.ones((1, 1)),
            node_levels=np.ones((1, 1)),
            outside=np.atleast_1d(spectrum.outside),
            log_det=np.zeros(1),
            ceiling=np.atleast_1d(spectrum.ceiling),
        )

    def with_spectrum(self, **changes: Any) -> Self:
        return replace(self, spectrum=replace(self.spectrum, **changes))

    def take(self, *indices: int) -> Self:
        arrays = ("levels", "node_levels", "outside", "log_det", "ceiling")
        parts = {name: getattr(self, name)[list(indices)] for name in arrays}
        return replace(self, models=[self.models[index] for index in indices], **parts)

    def of_kinds(self, kinds: tuple[str, ...]) -> Self:
        return self.take(*(i for i, model in enumerate(self.models) if model.kind in kinds))


def _merge(
    squares: Array, weight: Array, n_bins: int, gain: Array | None = None
) -> tuple[Array, Array, Array]:
    """The mean square, total weight and mean gain in each filled bin of equal logarithmic width."""
    logs = np.log(squares)
    bins = ((logs - logs.min()) * ((n_bins - 1) / (np.ptp(logs) or 1))).astype(np.intp)
    total = np.bincount(bins, weight)
    filled = total > 0

    def mean(values: Array) -> Array:
        return np.bincount(bins, weight * values)[filled] / total[filled]

    return mean(squares), total[filled], total if gain is None else mean(gain)
