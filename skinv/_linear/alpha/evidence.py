"""The posterior over laws for the signal, under one model of the noise.

The coefficient of the data along a singular vector with value s is taken to be Gaussian, with a
mean of zero and the variance

    noise * (level + (s^2 / exp(corner)) ^ slope).

The first term is the noise, whose `level` is 1 if it is white. The second is the signal, which
falls as a power of s (the discrete Picard condition) and sinks into white noise at the `corner`.
Under uneven weights, `Spectrum.strength` takes the place of s^2.

A *hypothesis* is one pair of corner and slope. A grid of them is weighed by likelihood, each with
the `noise` that suits it best, or with 1 if sigma is known. Under each, the true model has a
Gaussian posterior, so the expected error of any alpha has a closed form.

A slope of 1 alone would give the usual marginal likelihood of ridge regression, which undersmooths
smooth models. Cross-validation differs too: it judges the fitted data, and this judges the model.

Many data sets can be weighed at once. The spectrum's `power` then has a row for each, and so has
every array of the hypotheses.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from skinv._core.reductions import row_dot
from skinv._core.typing import Array

from .noise_models import WHITE, NoiseModel
from .spectrum import Coloured, Damping, Spectrum

# A slope of 1 is a model with equal power along every singular vector. Steeper ones are smoother.
_SLOPES = np.array([1.0, 1.15, 1.35, 1.6, 2.0, 2.5, 3.2, 4.0])
# Under a penalty on derivatives, the penalty's share can grow as s falls while the model is finite.
# Without these, a model with edges gets 2.3 times the error under a curvature penalty.
_ROUGH_SLOPES = np.array([0.4, 0.55, 0.7, 0.85])
# These are for a very smooth model under a mild kernel, whose singular values hardly fall.
# Without them, 1 of 36 such problems gets twice the error.
_STEEP_SLOPES = np.array([5.5, 8, 12, 20])
_STEEP_PRIOR = 0.1
# Each slope gets this many corners, over the range where its log likelihood is this near its peak.
# With 12 corners, the errors on mild kernels rise by 7%.
_N_CORNERS = 30
_PEAK_DEPTH = 8
_COARSE_STEP = 0.75
# Beyond this many components the likelihood is too narrow for one finer grid.
_MOST_FOR_ONE_GRID = 300
# The rest of the hypotheses have too little weight to be worth their cost. With 100, the errors
# under correlated noise are under 1% smaller.
_MOST_HYPOTHESES = 60
# Every corner below the least singular value says that no noise shows, and there is no end of them.
# So their log prior falls at this rate. At half of it, noisy data from mild kernels go
# unregularised, and at 0.6 exact data begin to be smoothed.
_NO_NOISE_DECAY = 0.4
# Where signal can pass for noise, the prior falls as this power of the noise's share of the data,
# from this share on. With half the power, narrow blurs under uneven weights are smoothed away.
_MUCH_NOISE_POWER = 4.0
_MUCH_NOISE = 0.05
# The likelihood is cut off at this ratio of signal to noise, if enough components remain between.
_FAR_ABOVE_NOISE = 1e3
_ENOUGH_COMPONENTS = 12


def signal_to_noise(
    strength: Array, corner: Array, slope: Array, tilt: Array | None = None
) -> Array:
    """The signal's variance over that of white noise, with a last axis over the components.

    The signal is the kernel's strength times the model's power. That power goes as the strength to
    the power of slope - 1; or, given a `tilt`, as exp(tilt) to that power.
    """
    logs = np.log(strength)
    if tilt is None:
        log_ratio = slope[..., None] * (logs - corner[..., None])
    else:
        log_ratio = slope[..., None] * (tilt - corner[..., None]) + logs - tilt
    # The limits keep later products within the range of floats.
    return np.exp(np.clip(log_ratio, -300, 200))


def range_of_corners(spectrum: Spectrum) -> tuple[float, float]:
    """The least and the largest corner that lie among the components."""
    logs = np.log(np.r_[spectrum.strength, spectrum.node_strength])
    if spectrum.tilt is not None:
        logs = np.r_[logs, spectrum.tilt]
    return logs.min(), logs.max()


def slopes_for(spectrum: Spectrum) -> tuple[Array, Array]:
    """The slopes to try, and the prior weight of each."""
    slopes = np.r_[_SLOPES, _STEEP_SLOPES]
    penalises_derivatives = np.ptp(np.log(spectrum.gain)) > 1
    if penalises_derivatives:
        slopes = np.r_[_ROUGH_SLOPES, slopes]
    return slopes, np.where(slopes > _SLOPES[-1], _STEEP_PRIOR, 1.0)


def _log_prior_of_noise(models: Coloured, noise: Array) -> Array | float:
    """Data are seldom mostly noise, which must be said wherever the likelihood cannot tell.

    Smooth noise could pass for all of the data. So could any noise, once uneven weights have
    levelled the signal. The prior counts once for each of the two.
    """
    spectrum = models.spectrum
    n_risks = sum([models.models[0].kind != WHITE, spectrum.unweighted is not None])
    if not n_risks:
        return 0.0
    share = noise * spectrum.n_data / np.reshape(spectrum.total_power, (-1, 1))
    return -n_risks * _MUCH_NOISE_POWER * np.log1p(share / _MUCH_NOISE)


def log_likelihood(
    models: Coloured, corner: Array, slope: Array, cutoff: Array | float
) -> tuple[Array, Array]:
    """The Gaussian log likelihood of each hypothesis, and its noise variance.

    `corner` has a row for each model of the noise or for each data set, and a column for each
    hypothesis. Components that are stronger than `cutoff` fade out of the likelihood. An unknown
    variance is profiled out.
    """
    spectrum = models.spectrum
    cutoff = np.reshape(cutoff, (-1, 1))
    weight = spectrum.tempering / (1 + (spectrum.strength / cutoff) ** 2) * spectrum.power
    counts = spectrum.tempering / (1 + (spectrum.node_strength / cutoff) ** 2) * spectrum.counts

    # Data sets have most of their hypotheses in common, so each is computed once.
    places = None
    if len(weight) > 1 and len(corner) > 1:
        _, first, places = np.unique(corner + 1e4 * slope, return_index=True, return_inverse=True)
        places = places.reshape(corner.shape)
        corner, slope = corner.ravel()[None, first], slope[:, first % slope.size]

    def summed(terms: Array, weights: Array) -> Array:
        sums = terms @ weights[0] if len(weights) == 1 else weights @ terms[0].T
        return sums if places is None else np.take_along_axis(sums, places, 1)

    signal = signal_to_noise(spectrum.strength, corner, slope, spectrum.tilt)
    variance = signal + models.levels[:, None]
    misfit = summed(1 / variance, weight)
    misfit += spectrum.outside_tempering * models.outside[:, None] + 1e-300

    if spectrum.nodes is not spectrum.squares:
        signal = signal_to_noise(spectrum.node_strength, corner, slope, spectrum.node_tilt)
        variance = signal + models.node_levels[:, None]
    log_det = summed(np.log(variance), counts)
    log_det += spectrum.outside_tempering * models.log_det[:, None]

    if spectrum.known:
        return -(misfit + log_det) / 2, np.ones(misfit.shape)
    count = spectrum.outside_tempering * spectrum.n_outside + counts.sum(axis=1, keepdims=True)
    count = np.maximum(count, 1)
    noise = np.minimum(misfit / count, models.ceiling[:, None])
    score = -(count * np.log(noise) + misfit / noise + log_det) / 2
    return score + _log_prior_of_noise(models, noise), noise


def _finer_grid(place: Array, score: Array, anchor: float) -> tuple[Array, Array]:
    """Corners over the peak of each slope's scores, and their spacing.

    They lie on one of a few fixed lattices, so that different data sets share them. All pass
    through the `anchor`, the largest value, since the least may be made of rounding errors.
    """
    likely = score > score.max(axis=2, keepdims=True) - _PEAK_DEPTH
    gaps = np.gradient(place, axis=2)
    low = np.where(likely, place - gaps, np.inf).min(axis=2, keepdims=True)
    high = np.where(likely, place + gaps, -np.inf).max(axis=2, keepdims=True)
    spacing = 2 ** (np.ceil(2 * np.log2((high - low) / (_N_CORNERS - 2))) / 2)
    return anchor + spacing * (np.floor((low - anchor) / spacing) + np.arange(_N_CORNERS)), spacing


@dataclass
class Evidence:
    """The posterior under one model of the noise.

    The arrays run over the hypotheses, likeliest first, and `weight` is their probability. `score`
    is the log of the marginal likelihood of the noise's model times its prior.
    """

    model: Coloured
    corner: Array
    slope: Array
    noise: Array
    weight: Array
    score: Any

    @classmethod
    def weigh(cls, model: Coloured, cutoff: Array | float) -> Self:
        """Integrate over corners and slopes, on a grid that adapts to the likelihood."""
        spectrum = model.spectrum
        slopes, priors = slopes_for(spectrum)
        least, most = range_of_corners(spectrum)
        n_sets = len(model.outside)
        cutoff = np.broadcast_to(cutoff, n_sets)

        def evaluate(corner: Array) -> tuple[Array, Array]:
            """For corners of shape (n_sets or 1, n_slopes, n_corners)."""
            slope = slopes.repeat(corner.shape[2])[None]
            score, noise = log_likelihood(model, corner.reshape(len(corner), -1), slope, cutoff)
            return score.reshape(n_sets, *corner.shape[1:]), noise

        # Corners are measured from the least value. Those far below are for next to no noise.
        # The grid passes through the largest, as the finer ones do.
        steps = np.r_[-92:-9:4, -9 : (most - least + 3) / _COARSE_STEP]
        place = np.tile(_COARSE_STEP * steps + (most - least) % _COARSE_STEP, (1, len(slopes), 1))
        score = evaluate(least + place)[0]
        # Many data make the likelihood narrow, so each slope gets a finer grid over its peak.
        for _ in range(1 + (spectrum.counts.sum() > _MOST_FOR_ONE_GRID)):
            place, spacing = _finer_grid(place, score, most - least)
            score, noise = evaluate(least + place)

        # A hypothesis stands for a stretch of corners in proportion to the spacing of its grid.
        top = score.max(axis=(1, 2), keepdims=True)
        weight = np.exp(score - top + np.minimum(place, 0) * _NO_NOISE_DECAY)
        # Higher corners all say that there is no signal, and must not count again and again.
        weight *= place <= np.maximum(most - least + 3.5, place[..., :1])
        weight = (weight * priors[:, None] * spacing).reshape(n_sets, -1)
        kept = np.argsort(-weight, axis=1)[:, :_MOST_HYPOTHESES]
        rows = np.arange(n_sets)[:, None]
        found = cls(
            model=model,
            corner=least + place.reshape(n_sets, -1)[rows, kept],
            slope=slopes[kept // _N_CORNERS],
            noise=noise[rows, kept],
            weight=weight[rows, kept] / weight[rows, kept].sum(axis=1, keepdims=True),
            score=top.ravel() + np.log(weight.sum(axis=1) * model.models[0].prior),
        )
        return found if spectrum.power.ndim > 1 else found.of_set(0, model)

    def of_set(self, row: int, model: Coloured) -> Self:
        """That of one among many data sets, whose own `model` this is."""
        arrays = (self.corner, self.slope, self.noise, self.weight)
        corner, slope, noise, weight = (array[row] for array in arrays)
        return type(self)(model, corner, slope, noise, weight, float(self.score[row]))

    @property
    def spectrum(self) -> Spectrum:
        return self.model.spectrum

    @property
    def noise_model(self) -> NoiseModel:
        return self.model.models[0]

    @cached_property
    def noise_variance(self) -> float:
        """The posterior's geometric mean."""
        return float(np.exp(self.weight @ np.log(self.noise)))

    @property
    def least_noise_variance(self) -> float:
        """The posterior's first percentile."""
        order = np.argsort(self.noise)
        return float(self.noise[order][np.argmax(np.cumsum(self.weight[order]) > 0.01)])

    @cached_property
    def _ratios(self) -> Array:
        """Signal over noise, for each hypothesis at each of the spectrum's squares."""
        spectrum = self.spectrum
        signal = signal_to_noise(spectrum.strength, self.corner, self.slope, spectrum.tilt)
        return signal / self.model.levels[0]

    def node_ratios(self) -> Array:
        spectrum = self.spectrum
        if spectrum.nodes is spectrum.squares:
            return self._ratios
        signal = signal_to_noise(
            spectrum.node_strength, self.corner, self.slope, spectrum.node_tilt
        )
        return signal / self.model.node_levels[0]

    @property
    def cutoff(self) -> Array:
        """The strength above which components should not count when the law is fitted again.

        No real signal follows one power law throughout. Alpha depends only on its course near the
        corner, so components far above the noise would mislead. Infinite if too few would be left.
        """
        spectrum = self.spectrum
        corner, slope = self.corner[..., 0], self.slope[..., 0]
        order = np.argsort(spectrum.node_strength)
        strength = spectrum.node_strength[order]
        levels = np.broadcast_to(self.model.node_levels[0], strength.shape)[order]
        signal = signal_to_noise(spectrum.node_strength, corner, slope, spectrum.node_tilt)
        n_signal = np.cumsum(spectrum.counts[order] * (signal[..., order] > levels), axis=-1)
        level_at_corner = levels[np.argmax(n_signal > 0, axis=-1)]
        far_above = np.exp(corner + np.log(_FAR_ABOVE_NOISE * level_at_corner) / slope)
        leaves_enough = strength[np.argmax(n_signal >= _ENOUGH_COMPONENTS, axis=-1)]
        has_enough = n_signal[..., -1] > _ENOUGH_COMPONENTS
        return np.where(has_enough, np.maximum(far_above, leaves_enough), np.inf)

    def _interpolated(self, values: Array, squares: Array) -> Array:
        """Positive values at the spectrum's own squares, carried to others on log scales."""
        own = self.spectrum.squares
        order = np.argsort(own)
        logs = np.log(np.broadcast_to(values, own.shape)[order])
        return np.exp(np.interp(np.log(squares), np.log(own[order]), logs))

    def filters(self, squares: Array) -> Array:
        """The posterior mean of Wiener's filter: the share of each component that is signal."""
        level = self._interpolated(self.model.levels[0], squares)
        unweighted = self.spectrum.unweighted
        strength = squares if unweighted is None else self._interpolated(unweighted, squares)
        ratios = signal_to_noise(strength, self.corner, self.slope) / level
        return 1 - self.weight @ (1 / (1 + ratios))

    def noise_power(self) -> float:
        """The squared norm that the noise in these very data is expected to have."""
        spectrum = self.spectrum
        # This is the square of the noise's posterior mean, plus its posterior variance.
        noise_share = 1 / (1 + self._ratios)
        signal_share = 1 - 1 / (1 + self.node_ratios())
        squared_mean = noise_share**2 @ spectrum.power
        variance = self.noise * (signal_share @ (spectrum.counts * self.model.node_levels[0]))
        return float(self.weight @ (squared_mean + variance) + spectrum.outside)

    def amplification(self) -> Array:
        """The squared error that unit white noise at each node causes in an undamped model."""
        spectrum = self.spectrum
        gain = spectrum.gain
        if spectrum.nodes is not spectrum.squares:
            gain = self._interpolated(gain, spectrum.nodes)
        return spectrum.counts * gain / spectrum.nodes

    def effective_variance(self, alpha: float, damping: Damping) -> float:
        """The variance of the white noise that would disturb this alpha's model as much."""
        kept = 1 - damping(np.array(alpha), self.spectrum.nodes)
        passed = kept**2 * self.amplification() + 1e-300
        mean_level = float(np.sum(passed * self.model.node_levels[0]) / passed.sum())
        return self.noise_variance * mean_level

    def excess(self, alphas: Array, damping: Damping) -> Array:
        """For each hypothesis and alpha, by what share the model error is above the least.

        Under a hypothesis, the posterior mean of the model is Wiener's. An alpha's expected squared
        error is its squared distance from that mean, plus the posterior variance.
        """
        spectrum = self.spectrum
        ideal = 1 / (1 + self._ratios)
        actual = damping(alphas[:, None], spectrum.squares)
        # The square of the distance is expanded, to get all pairs from one matrix product. Both
        # dampings are measured from the likeliest, or the terms would cancel to rounding errors.
        root_size = np.sqrt(spectrum.power * spectrum.gain / spectrum.squares)[..., None, :]
        actual = (actual - ideal[..., :1, :]) * root_size
        ideal = (ideal - ideal[..., :1, :]) * root_size
        error = ideal @ (-2 * actual.swapaxes(-1, -2))
        error += row_dot(ideal, ideal)[..., None]
        error += row_dot(actual, actual)[..., None, :]

        ratios = self.node_ratios()
        undamped = self.amplification() * self.model.node_levels[0]
        variance = self.noise * (ratios / (1 + ratios) @ undamped)
        np.maximum(error, 0, out=error)
        error += variance[..., None] + 1e-300
        error /= error.min(axis=-1, keepdims=True)
        return np.sqrt(error, out=error) - 1
