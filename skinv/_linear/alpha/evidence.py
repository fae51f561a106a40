"""The default rule: the alpha whose model error is expected to be least.

Along the singular vector with value s the data are taken to be Gaussian, with variance
``noise * (level + (s / corner)^(2 * slope))``. Each pair of corner and slope is a hypothesis about
how fast the signal sinks into the noise. It is weighed by its likelihood, and it predicts the
error of every alpha. Slope 1 alone would be the usual marginal likelihood, which undersmooths
smooth models; and unlike cross-validation this looks at the model, not at the fitted data.
The level is 1 for white noise. Under uneven weights, s in this law is `Spectrum.strength`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skinv._core.typing import Array

from .noise_models import WHITE, NoiseModel
from .spectrum import Coloured, Damping, Spectrum

_N_CORNERS = 30
_SLOPES = np.array([1.0, 1.15, 1.35, 1.6, 2.0, 2.5, 3.2, 4.0])
# Under a penalty on derivatives, the model's share can grow as s falls and yet stay finite.
_ROUGH_SLOPES = np.array([0.4, 0.55, 0.7, 0.85])
# For a very smooth model under a mild kernel, whose singular values hardly fall.
_STEEP_SLOPES, _STEEP_PRIOR = np.array([5.5, 8, 12, 20]), 0.1
_MOST_HYPOTHESES = 250
_NO_NOISE_DECAY = 0.4
_MUCH_NOISE, _DOUBT_OF_MUCH_NOISE = 0.05, 4.0
# Components this far above the noise are left out of the likelihood, if enough others remain.
_FAR_ABOVE_NOISE, _ENOUGH = 1e3, 12


def _ratios(squares: Array, corner: Array, slope: Array, tilt: Array | None = None) -> Array:
    """Signal over white noise, with a last axis over the squares."""
    logs = np.log(squares)
    above = slope[..., None] * ((logs if tilt is None else tilt) - corner[..., None])
    return np.exp(np.clip(above if tilt is None else above + logs - tilt, -300, 200))


def range_of_corners(spectrum: Spectrum) -> tuple[float, float]:
    logs = np.log(np.r_[spectrum.strength, spectrum.node_strength])
    logs = logs if spectrum.tilt is None else np.r_[logs, spectrum.tilt]
    return logs.min(), logs.max()


def log_likelihood(
    models: Coloured, corner: Array, slope: Array, top: float
) -> tuple[Array, Array]:
    """With the noise variance of each hypothesis. Components above `top` count for little.

    The hypotheses have a row for each model of the noise.
    """
    spectrum = models.spectrum
    say, node_say = (
        spectrum.trust / (1 + (values / top) ** 2)
        for values in (spectrum.strength, spectrum.node_strength)
    )
    variance = _ratios(spectrum.strength, corner, slope, spectrum.tilt) + models.levels[:, None]
    outside = spectrum.outer_trust * models.outside[:, None]
    misfit = 1 / variance @ (say * spectrum.power) + outside + 1e-300
    if spectrum.nodes is not spectrum.squares:
        variance = (
            _ratios(spectrum.node_strength, corner, slope, spectrum.node_tilt)
            + models.node_levels[:, None]
        )
    volume = (
        np.log(variance) @ (node_say * spectrum.counts)
        + spectrum.outer_trust * models.volume[:, None]
    )
    if spectrum.known:
        return -(misfit + volume) / 2, np.ones(corner.shape)
    count = max(spectrum.outer_trust * spectrum.n_outside + node_say @ spectrum.counts, 1)
    noise = np.minimum(misfit / count, models.ceiling[:, None])
    score = -(count * np.log(noise) + misfit / noise + volume) / 2
    # Smooth noise could pass for all of the data, and so could any noise once uneven weights have
    # levelled the signal. But data are seldom mostly noise, so each of the two adds doubt.
    n_doubts = (models.models[0].kind != WHITE) + (spectrum.unweighted is not None)
    if n_doubts:
        share = noise * spectrum.n_data / (spectrum.power.sum() + spectrum.outside)
        score -= n_doubts * _DOUBT_OF_MUCH_NOISE * np.log1p(share / _MUCH_NOISE)
    return score, noise


def slopes_for(spectrum: Spectrum) -> tuple[Array, Array]:
    """With the prior weight of each."""
    rough = _ROUGH_SLOPES[: 4 * bool(np.ptp(np.log(spectrum.gain)) > 1)]
    slopes = np.r_[rough, _SLOPES, _STEEP_SLOPES]
    return slopes, np.where(slopes > _SLOPES[-1], _STEEP_PRIOR, 1.0)


@dataclass
class Evidence:
    """The likeliest hypotheses under one model of the noise, and its marginal log likelihood.

    `corner` is the logarithm of a squared singular value.
    """

    model: Coloured
    corner: Array
    slope: Array
    noise: Array
    weight: Array
    score: float

    @property
    def spectrum(self) -> Spectrum:
        return self.model.spectrum

    @property
    def noise_model(self) -> NoiseModel:
        return self.model.models[0]

    def _ratios(self, at_nodes: bool = False) -> Array:
        spectrum, model = self.spectrum, self.model
        squares, levels, tilt = (
            (spectrum.node_strength, model.node_levels, spectrum.node_tilt)
            if at_nodes
            else (spectrum.strength, model.levels, spectrum.tilt)
        )
        return _ratios(squares, self.corner, self.slope, tilt) / levels[0]

    @property
    def top(self) -> float:
        """Real spectra bend, and only their course near the corner matters."""
        ratios, order = self._ratios(True)[0], np.argsort(self.spectrum.node_strength)
        nodes, counts, ratios = (
            self.spectrum.node_strength[order],
            self.spectrum.counts[order],
            ratios[order],
        )
        above = np.cumsum(counts * (ratios > 1))
        if above[-1] <= _ENOUGH:
            return np.inf
        level = np.broadcast_to(self.model.node_levels[0], nodes.shape)[order][np.argmax(above > 0)]
        top = np.exp(self.corner[0] + np.log(_FAR_ABOVE_NOISE * level) / self.slope[0])
        return float(max(top, nodes[np.argmax(above >= _ENOUGH)]))

    @classmethod
    def weigh(cls, model: Coloured, top: float) -> Self:
        spectrum = model.spectrum
        (slopes, priors), (least, most) = slopes_for(spectrum), range_of_corners(spectrum)

        def scores(corner: Array) -> tuple[Array, Array]:
            score, noise = log_likelihood(
                model, corner.reshape(1, -1), slopes.repeat(corner.shape[1])[None], top
            )
            return score.reshape(corner.shape), noise[0]

        # Corners far below the least value are for data with next to no noise.
        corners = np.r_[least - np.arange(70.0, 7, -3), np.arange(least - 7, most + 3, 0.7)]
        corner = np.tile(corners, (len(slopes), 1))
        score = scores(corner)[0]
        # Many data make the likelihood narrow, so each slope gets a finer grid over its peak.
        for _ in range(2):
            likely = score > score.max(axis=1, keepdims=True) - 8
            margin = np.gradient(corner, axis=1)
            low = np.where(likely, corner - margin, np.inf).min(axis=1)
            high = np.where(likely, corner + margin, -np.inf).max(axis=1)
            corner = np.linspace(low, high, _N_CORNERS, axis=1)
            score, noise = scores(corner)
        weight = (np.exp(score - score.max()) * (priors * (high - low))[:, None]).ravel()
        # Without this, the endless range of "no noise" corners would outweigh any evidence.
        weight *= np.exp(np.minimum(corner.ravel() - least, 0) * _NO_NOISE_DECAY)
        kept, total = (
            np.argsort(-weight)[:_MOST_HYPOTHESES],
            score.max() + np.log(weight.sum() * model.models[0].prior),
        )
        slope = slopes.repeat(_N_CORNERS)
        return cls(
            model,
            corner.ravel()[kept],
            slope[kept],
            noise[kept],
            weight[kept] / weight[kept].sum(),
            float(total),
        )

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
        level = self._interpolated(self.model.levels[0], squares)
        unweighted = self.spectrum.unweighted
        strength = squares if unweighted is None else self._interpolated(unweighted, squares)
        return 1 - self.weight @ (1 / (1 + _ratios(strength, self.corner, self.slope) / level))

    def _interpolated(self, values: Array, squares: Array) -> Array:
        own = self.spectrum.squares
        order = np.argsort(own)
        return np.exp(
            np.interp(
                np.log(squares),
                np.log(own[order]),
                np.log(np.broadcast_to(values, own.shape)[order]),
            )
        )

    def noise_power(self) -> float:
        """The squared norm that the noise in these very data is expected to have."""
        spectrum, dropped, kept = (
            self.spectrum,
            1 / (1 + self._ratios()),
            1 - 1 / (1 + self._ratios(True)),
        )
        power = dropped**2 @ spectrum.power + self.noise * (
            kept @ (spectrum.counts * self.model.node_levels[0])
        )
        return float(self.weight @ power + spectrum.outside)

    def effective_variance(self, alpha: float, damping: Damping) -> float:
        """That of white noise which would disturb this alpha's model as much."""
        spectrum = self.spectrum
        passed = (
            1 - damping(np.array(alpha), spectrum.nodes)
        ) ** 2 * self._size_at_nodes() + 1e-300
        return self.noise_variance * float(
            np.sum(passed * self.model.node_levels[0]) / passed.sum()
        )

    def _size_at_nodes(self) -> Array:
        spectrum = self.spectrum
        gain = (
            spectrum.gain
            if spectrum.nodes is spectrum.squares
            else self._interpolated(spectrum.gain, spectrum.nodes)
        )
        return spectrum.counts * gain / spectrum.nodes

    def excess(self, alphas: Array, damping: Damping) -> Array:
        """For each hypothesis, by what share each alpha's model error is above the least."""
        spectrum, ideal = self.spectrum, 1 / (1 + self._ratios())
        # Measured from the likeliest filter, the expanded squares do not cancel.
        ideal, actual = ideal - ideal[0], damping(alphas[:, None], spectrum.squares) - ideal[0]
        size = spectrum.power * spectrum.gain / spectrum.squares
        miss = (ideal**2 @ size)[:, None] - 2 * (ideal * size) @ actual.T + actual**2 @ size
        ratios = self._ratios(True)
        unknown = self.noise * (
            ratios / (1 + ratios) @ (self._size_at_nodes() * self.model.node_levels[0])
        )
        error = np.maximum(miss, 0) + unknown[:, None] + 1e-300
        return np.sqrt(error / error.min(axis=1, keepdims=True)) - 1
