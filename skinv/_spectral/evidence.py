"""The default rule: the alpha whose model error is expected to be least.

Along the singular vector with value s the data are taken to be Gaussian, with variance
``noise * (1 + (s / corner)^(2 * slope))``. Each pair of corner and slope is a hypothesis about
how fast the signal sinks into the noise. It is weighed by its likelihood, and it predicts the
error of every alpha. Slope 1 alone would be the usual marginal likelihood, which undersmooths
smooth models; and unlike cross-validation this looks at the model, not at the fitted data.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._typing import Array
from .spectrum import Damping, Spectrum, smooth_damping

_N_BINS = 250
_SLOPES = np.array([1.0, 1.15, 1.35, 1.6, 2.0, 2.5, 3.2, 4.0])
# Under a penalty on derivatives, the model's share can grow as s falls and yet stay finite.
_ROUGH_SLOPES = np.array([0.4, 0.55, 0.7, 0.85])
_MOST_HYPOTHESES = 300
_LARGE_RATIO = 10.0
# Components this far above the noise are left out of the likelihood, if enough others remain.
_FAR_ABOVE_NOISE, _ENOUGH = 1e3, 12


def _ratios(squares: Array, corner: Array, slope: Array) -> Array:
    """Signal over noise, with a row for each hypothesis."""
    return np.exp(np.clip(slope[:, None] * (np.log(squares) - corner[:, None]), -300, 80))


def _log_likelihood(
    spectrum: Spectrum, corner: Array, slope: Array, top: float
) -> tuple[Array, Array]:
    """With the noise variance of each hypothesis. Components above `top` count for little."""
    say, node_say = (1 / (1 + (values / top) ** 2) for values in (spectrum.squares, spectrum.nodes))
    misfit = 1 / (1 + _ratios(spectrum.squares, corner, slope)) @ (say * spectrum.power)
    misfit += spectrum.outside + 1e-300
    volume = np.log1p(_ratios(spectrum.nodes, corner, slope)) @ (node_say * spectrum.counts)
    if spectrum.known:
        return -(misfit + volume) / 2, np.ones(len(corner))
    count = max(spectrum.n_outside + node_say @ spectrum.counts, 1)
    return -(count * np.log(misfit) + volume) / 2, misfit / count


@dataclass
class Evidence:
    """The likeliest hypotheses. `corner` is the logarithm of a squared singular value."""

    spectrum: Spectrum
    corner: Array
    slope: Array
    noise: Array
    weight: Array

    @classmethod
    def of(cls, spectrum: Spectrum) -> Self:
        spectrum = spectrum.binned(_N_BINS)
        first = cls._weigh(spectrum, np.inf)
        # Real spectra bend, and only their course near the corner matters.
        best = first.weight.argmax()
        order = np.argsort(spectrum.nodes)
        nodes, counts = spectrum.nodes[order], spectrum.counts[order]
        above = np.cumsum(counts * (np.log(nodes) > first.corner[best]))
        if above[-1] <= _ENOUGH:
            return first
        top = np.exp(first.corner[best] + np.log(_FAR_ABOVE_NOISE) / first.slope[best])
        return cls._weigh(spectrum, max(top, nodes[np.argmax(above >= _ENOUGH)]))

    @classmethod
    def _weigh(cls, spectrum: Spectrum, top: float) -> Self:
        rough = np.ptp(np.log(spectrum.gain)) > 1
        slopes = np.r_[_ROUGH_SLOPES, _SLOPES] if rough else _SLOPES
        logs = np.log(np.r_[spectrum.squares, spectrum.nodes])
        # Corners far below the least value are for data with next to no noise.
        corners = np.r_[
            logs.min() - np.arange(70.0, 7, -2), np.arange(logs.min() - 7, logs.max() + 3, 0.5)
        ]
        corner, slope = np.tile(corners, (len(slopes), 1)), np.repeat(slopes, len(corners))
        score = _log_likelihood(spectrum, corner.ravel(), slope, top)[0].reshape(corner.shape)
        # Many data make the likelihood narrow, so each slope gets a finer grid over its peak.
        for _ in range(2):
            likely = score > score.max(axis=1, keepdims=True) - 8
            margin = np.gradient(corner, axis=1)
            low = np.where(likely, corner - margin, np.inf).min(axis=1)
            high = np.where(likely, corner + margin, -np.inf).max(axis=1)
            corner, slope = np.linspace(low, high, 40, axis=1), np.repeat(slopes, 40)
            score, noise = _log_likelihood(spectrum, corner.ravel(), slope, top)
            score = score.reshape(corner.shape)
        weight = (np.exp(score - score.max()) * (high - low)[:, None]).ravel()
        # Without this, the endless range of "no noise" corners would outweigh any evidence.
        weight *= np.exp(np.minimum(corner.ravel() - logs.min(), 0) * 0.2)
        kept = np.argsort(-weight)[:_MOST_HYPOTHESES]
        weight = weight[kept] / weight[kept].sum()
        return cls(spectrum, corner.ravel()[kept], slope[kept], noise[kept], weight)

    @property
    def noise_variance(self) -> float:
        return float(np.exp(self.weight @ np.log(self.noise)))

    @property
    def least_noise_variance(self) -> float:
        """Hypotheses with less noise than this have 1% of the weight."""
        order = np.argsort(self.noise)
        return float(self.noise[order][np.argmax(np.cumsum(self.weight[order]) > 0.01)])

    def filters(self, squares: Array) -> Array:
        """The share of the data along each singular value that is expected to be signal."""
        return 1 - self.weight @ (1 / (1 + _ratios(squares, self.corner, self.slope)))

    def noise_power(self) -> float:
        """The squared norm that the noise in these very data is expected to have."""
        spectrum = self.spectrum
        dropped = 1 / (1 + _ratios(spectrum.squares, self.corner, self.slope))
        kept = 1 - 1 / (1 + _ratios(spectrum.nodes, self.corner, self.slope))
        power = dropped**2 @ spectrum.power + self.noise * (kept @ spectrum.counts)
        return float(self.weight @ power + spectrum.outside)

    def regret(self, alphas: Array, damping: Damping = smooth_damping) -> Array:
        """The expected model error of each alpha, over that of the best among them."""
        spectrum = self.spectrum
        ideal = 1 / (1 + _ratios(spectrum.squares, self.corner, self.slope))
        # Measured from the likeliest filter, the expanded squares do not cancel.
        ideal, actual = ideal - ideal[0], damping(alphas[:, None], spectrum.squares) - ideal[0]
        size = spectrum.power * spectrum.gain / spectrum.squares
        miss = (ideal**2 @ size)[:, None] - 2 * (ideal * size) @ actual.T + actual**2 @ size
        order = np.argsort(spectrum.squares)
        gain = np.exp(
            np.interp(
                np.log(spectrum.nodes),
                np.log(spectrum.squares[order]),
                np.log(spectrum.gain[order]),
            )
        )
        ratios = _ratios(spectrum.nodes, self.corner, self.slope)
        unknown = self.noise * (ratios / (1 + ratios) @ (spectrum.counts * gain / spectrum.nodes))
        error = np.maximum(miss, 0) + unknown[:, None] + 1e-300
        excess = np.sqrt(error / error.min(axis=1, keepdims=True)) - 1
        # Large ratios count by their logarithm, or one unlikely hypothesis could decide alone.
        return 1 + self.weight @ (_LARGE_RATIO * np.log1p(excess / _LARGE_RATIO))
