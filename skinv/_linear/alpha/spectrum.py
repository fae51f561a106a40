"""A linear problem seen through its singular values, which is all that choosing alpha needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skinv._core.typing import Array

from .noise_models import WHITE, NoiseModel

# The share of each component that is dropped, from alphas as a column and squared singular values.
Damping = Callable[[Array, Array], Array]


def smooth_damping(alphas: Array, squares: Array) -> Array:
    return alphas / (squares + alphas)


def sharp_damping(alphas: Array, squares: Array) -> Array:
    """Truncation below the squared singular value alpha."""
    return 1.0 * (squares < alphas)


def filter_factors(squares: Array, alpha: float | Array, rank: float = np.inf) -> Array:
    """The share of each component that is kept, for squared singular values in falling order."""
    return squares / (squares + alpha) * (np.arange(len(squares)) < rank)


@dataclass
class Spectrum:
    """The data have `power` at the squared singular values `squares`, which are all positive.

    The kernel has `counts` singular values at `nodes`. A factorisation gives the same points for
    both, and Lanczos quadrature different ones. `n_data` and `outside`, the power that no model
    can fit, leave out what the penalty's null space takes. `gain` is the squared size of the
    model for a unit of penalty along each component.
    """

    squares: Array
    power: Array
    gain: Array
    nodes: Array
    counts: Array
    outside: float
    n_data: float
    known: bool
    # From the alpha that suits white noise, how other noise would lie. None if it must be white.
    colours: "Callable[[float], Coloured] | None" = None
    kinds: tuple[str, ...] = (WHITE,)  # of noise, which a rule may assume
    # With uneven weights: the squared response of the unweighted kernel to each component.
    unweighted: Array | None = None
    ceiling: float = np.inf  # the variance of the most white noise that could hide in the data
    # For waves: the logarithm of what else the model's power may follow, in place of `squares`
    # and of `nodes`.
    tilt: Array | None = None
    node_tilt: Array | None = None
    # The share of its weight that each point keeps in a likelihood.
    trust: Array | float = 1.0
    outer_trust: float = 1.0

    @property
    def n_outside(self) -> float:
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
        return damping(alphas[:, None], self.squares) ** 2 @ self.power + self.outside

    def penalty(self, alphas: Array, damping: Damping = smooth_damping) -> Array:
        return (1 - damping(alphas[:, None], self.squares)) ** 2 @ (self.power / self.squares)

    def dof(self, alphas: Array, damping: Damping = smooth_damping) -> Array:
        """Of the residual."""
        return damping(alphas[:, None], self.nodes) @ self.counts + self.n_outside

    def binned(self, n_bins: int) -> Self:
        """With close singular values merged, if there are more than `n_bins`."""
        # Under uneven weights, close values may differ widely in strength.
        if max(len(self.squares), len(self.nodes)) <= n_bins or self.unweighted is not None:
            return self
        squares, power, gain = _merge(self.squares, self.power, n_bins, self.gain)
        nodes, counts, _ = _merge(self.nodes, self.counts, n_bins)
        return replace(self, squares=squares, power=power, gain=gain, nodes=nodes, counts=counts)


@dataclass
class Coloured:
    """Other models of the noise. The first axis of each array runs over them.

    `levels` and `node_levels` are their variances along the `squares` and the `nodes` of
    `spectrum`. `outside` is the power outside over its variance, and `volume` the logarithm of its
    determinant.
    """

    models: list[NoiseModel]
    spectrum: Spectrum
    levels: Array
    node_levels: Array
    outside: Array
    volume: Array
    ceiling: Array

    @classmethod
    def white(cls, spectrum: Spectrum) -> Self:
        one = np.ones((1, 1))
        return cls(
            [NoiseModel(WHITE, 1.0, {})],
            spectrum,
            one,
            one,
            spectrum.outside * one[0],
            0 * one[0],
            spectrum.ceiling * one[0],
        )

    def take(self, *indices: int) -> Self:
        arrays = ("levels", "node_levels", "outside", "volume", "ceiling")
        parts = {name: getattr(self, name)[list(indices)] for name in arrays}
        return replace(self, models=[self.models[index] for index in indices], **parts)

    def of_kinds(self, kinds: tuple[str, ...]) -> Self:
        return self.take(*(i for i, model in enumerate(self.models) if model.kind in kinds))


def _merge(
    squares: Array, weight: Array, n_bins: int, gain: Array | None = None
) -> tuple[Array, Array, Array]:
    logs = np.log(squares)
    bins = ((logs - logs.min()) * ((n_bins - 1) / (np.ptp(logs) or 1))).astype(np.intp)
    total = np.bincount(bins, weight)
    filled = total > 0

    def mean(values: Array) -> Array:
        return np.bincount(bins, weight * values)[filled] / total[filled]

    return mean(squares), total[filled], total if gain is None else mean(gain)
