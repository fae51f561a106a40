"""Bayesian model averaging over the models of the noise, and the regret of each alpha.

There are some eighty models, and integrating over the signal's laws for each would be slow. So all
are screened by their best likelihood, and only the leaders and white noise are weighed in full.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skinv._core.typing import Array

from .evidence import Evidence, log_likelihood, range_of_corners, slopes_for
from .noise_models import CORRELATED, WHITE
from .spectrum import Coloured, Damping, Spectrum, smooth_damping

# The power law is smooth, so this many bins of singular values resolve it.
N_BINS = 250
# This many models are weighed in full beside white noise. With one alone, alpha is a little worse.
_MOST_RIVALS = 3
# A model that trails the best by this log likelihood has odds of 1 in 8,000, and is dropped.
_NEGLIGIBLE = 9.0
# The noise is reported as white unless the chance of that is below this.
_CHANCE_OF_WHITE = 0.02
# An excess error beyond this counts by its logarithm. Otherwise one unlikely hypothesis with a huge
# error could decide alone, which makes some fits ten times worse.
_LARGE_EXCESS = 10.0


def _screening_scores(models: Coloured, cutoff: Array | float) -> Array:
    """The log likelihood of each model at its best corner and slope, plus its log prior."""
    slopes = slopes_for(models.spectrum)[0][::2]
    least, most = range_of_corners(models.spectrum)
    # For each model and slope, a grid of corners shrinks about its best point. It starts lower
    # than the components lie, to take in data with little noise.
    centre = np.full((len(models.models), len(slopes), 1), (most + least) / 2 - 3)
    reach = (most - least) / 2 + 5
    for count in (9, 4, 4, 4):
        corner = centre + reach * np.linspace(-1, 1, count)
        flat = corner.reshape(len(corner), -1)
        score = log_likelihood(models, flat, slopes.repeat(count)[None], cutoff)[0]
        score = score.reshape(corner.shape)
        centre = np.take_along_axis(corner, score.argmax(axis=2)[..., None], 2)
        reach /= count - 1
    return score.max(axis=(1, 2)) + np.log([model.prior for model in models.models])


def _shared_cutoff(colours: Coloured, white_cutoff: Array | float) -> Array | float:
    """One cutoff for all models, since likelihoods compare only over the same components.

    If the noise is correlated, white noise is fitted far too low, and so is its cutoff. The
    components that show the correlation would then be left out, and the errors under smoothed noise
    would be 12% larger.
    """
    if white_cutoff == np.inf:
        return white_cutoff
    leader = colours.take(int(_screening_scores(colours, np.inf).argmax()))
    return np.maximum(white_cutoff, Evidence.weigh(leader, np.inf).cutoff)


@dataclass
class Weighing:
    """The evidence under each model of the noise that matters, likeliest first.

    `weights` are their posterior probabilities. `cutoff` and `colours` are what they came from.
    """

    parts: list[Evidence]
    weights: Array
    cutoff: Array | float
    colours: Coloured | None = None

    @classmethod
    def under_white_noise(cls, spectrum: Spectrum) -> Self:
        """Fit the law to all components, and then again to those near its corner."""
        model = Coloured.white(spectrum.binned(N_BINS))
        evidence = Evidence.weigh(model, np.inf)
        cutoff = evidence.cutoff
        if (cutoff < np.inf).any():
            evidence = Evidence.weigh(model, cutoff)
        return cls([evidence], np.ones(1), cutoff)

    @classmethod
    def among(cls, colours: Coloured, cutoff: Array | float) -> Self:
        """Weigh these models, and white noise if that is allowed."""
        scores = _screening_scores(colours, cutoff)
        best = scores.max()
        rivals = []
        if WHITE in colours.spectrum.kinds:
            white = Coloured.white(colours.spectrum)
            best = max(best, _screening_scores(white, cutoff)[0])
            rivals.append(white)
        leaders = np.argsort(-scores)[:_MOST_RIVALS]
        rivals += [colours.take(index) for index in leaders if scores[index] > best - _NEGLIGIBLE]

        parts = [Evidence.weigh(model, cutoff) for model in rivals]
        parts.sort(key=lambda part: -part.score)
        weights = np.exp([part.score - parts[0].score for part in parts])
        n_kept = int(np.sum(weights > np.exp(-_NEGLIGIBLE)))
        return cls(parts[:n_kept], weights[:n_kept] / weights[:n_kept].sum(), cutoff, colours)

    @classmethod
    def of(cls, spectrum: Spectrum, white: Self | None = None) -> Self:
        """The posterior with the size of the noise estimated, whatever sigma says.

        `white` is that under white noise, if it is known already.
        """
        white = white or cls.under_white_noise(replace(spectrum, known=False))
        if spectrum.colours is None:
            return white
        # The other models are built from a first, rough fit under white noise.
        alphas = np.geomspace(1e-2 * spectrum.squares.min(), spectrum.squares.max(), 40)
        first_alpha = float(alphas[white.regret(alphas).argmin()])
        tilted = spectrum.colours(first_alpha).of_kinds(spectrum.kinds).with_spectrum(known=False)
        untilted = tilted.with_spectrum(tilt=None, node_tilt=None)
        found = cls.among(untilted, _shared_cutoff(untilted, white.cutoff))
        if found.kind == WHITE:
            # A tempered likelihood serves to compare the kinds, but is too wide to choose alpha.
            is_tempered = np.any(untilted.spectrum.tempering != 1)
            return white if is_tempered else found
        if CORRELATED not in spectrum.kinds:
            return found
        # Correlated noise has more power at low frequencies, but so do most true models, even where
        # the singular values do not fall. Before the noise is blamed, the signal gets a law in
        # frequency too. Without this, the error on images is 2.1 times the least instead of 1.2.
        rival = cls.among(tilted, found.cutoff)
        if rival.score <= found.score:
            return found
        return white if rival.kind == WHITE else rival

    def of_set(self, row: int, spectrum: Spectrum) -> Self:
        """That of one among many data sets that were weighed under white noise."""
        (whole,) = self.parts
        if whole.spectrum.known != spectrum.known:
            spectrum = replace(spectrum, known=whole.spectrum.known)
        part = whole.of_set(row, Coloured.white(spectrum))
        return type(self)([part], self.weights, np.asarray(self.cutoff)[row])

    def with_known_noise(self) -> Self:
        """The same components weighed again, with the noise as large as sigma says."""
        if self.colours is not None:
            return self.among(self.colours.with_spectrum(known=True), self.cutoff)
        model = self.parts[0].model.with_spectrum(known=True)
        return type(self)([Evidence.weigh(model, self.cutoff)], np.ones(1), self.cutoff)

    @property
    def score(self) -> float:
        """The log marginal likelihood of all the parts together."""
        return self.parts[0].score - float(np.log(self.weights[0]))

    @property
    def kind(self) -> str:
        """The likeliest kind of noise."""
        return self.parts[0].noise_model.kind

    @property
    def may_be_white(self) -> bool:
        is_white = [part.noise_model.kind == WHITE for part in self.parts]
        return bool(self.weights @ is_white > _CHANCE_OF_WHITE)

    # The next five average or gather the methods of `Evidence` that have the same names.

    @property
    def noise_variance(self) -> float:
        return math.prod(p.noise_variance**w for p, w in zip(self.parts, self.weights.tolist()))

    def effective_variance(self, alpha: float, damping: Damping) -> float:
        variances = [part.effective_variance(alpha, damping) for part in self.parts]
        return float(self.weights @ variances)

    def filters(self, squares: Array) -> Array:
        return self.weights @ [part.filters(squares) for part in self.parts]

    def noise_power(self) -> float:
        return float(self.weights @ [part.noise_power() for part in self.parts])

    def excess(self, alphas: Array, damping: Damping) -> tuple[Array, Array]:
        """Each hypothesis' weight, and by what share each alpha's error is above its least."""
        weights = [share * part.weight for share, part in zip(self.weights, self.parts)]
        excesses = [part.excess(alphas, damping) for part in self.parts]
        return np.concatenate(weights, axis=-1), np.concatenate(excesses, axis=-2)

    def regret(self, alphas: Array, damping: Damping = smooth_damping) -> Array:
        """The posterior mean of each alpha's model error over that of the best among them."""
        weight, excess = self.excess(alphas, damping)
        tamed = np.log1p(excess / _LARGE_EXCESS)
        return 1 + _LARGE_EXCESS * (weight[..., None, :] @ tamed)[..., 0, :]
