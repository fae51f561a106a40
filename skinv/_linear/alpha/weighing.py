"""Weighing the models of the noise against each other, by the same evidence as alpha."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skinv._core.typing import Array

from .evidence import Evidence, log_likelihood, range_of_corners, slopes_for
from .noise_models import CORRELATED, WHITE
from .spectrum import Coloured, Damping, Spectrum, smooth_damping

_CHANCE_OF_WHITE = 0.02
_N_BINS, _MOST_RIVALS, _NEGLIGIBLE, _LARGE_RATIO = 250, 3, 9.0, 10.0


def _rough_scores(models: Coloured, top: float) -> Array:
    """The log likelihood of each model at its best corner and slope, with its prior."""
    slopes, (least, most) = slopes_for(models.spectrum)[0], range_of_corners(models.spectrum)
    slopes = slopes[:12] if models.spectrum.tilt is not None else slopes[::2]
    centre, reach = (
        np.full((len(models.models), len(slopes), 1), (most + least) / 2 - 3),
        (most - least) / 2 + 5,
    )
    for count in (9, 4, 4, 4):
        corner = centre + reach * np.linspace(-1, 1, count)
        score = log_likelihood(
            models, corner.reshape(len(corner), -1), slopes.repeat(count)[None], top
        )[0].reshape(corner.shape)
        centre, reach = (
            np.take_along_axis(corner, score.argmax(axis=2)[..., None], 2),
            reach / (count - 1),
        )
    return score.max(axis=(1, 2)) + np.log([model.prior for model in models.models])


@dataclass
class Weighing:
    """The evidence under each model of the noise that matters, likeliest first."""

    parts: list[Evidence]
    weights: Array
    top: float
    colours: Coloured | None = None

    @classmethod
    def under_white_noise(cls, spectrum: Spectrum) -> Self:
        model = Coloured.white(spectrum.binned(_N_BINS))
        first = Evidence.weigh(model, np.inf)
        top = first.top
        return cls([first if top == np.inf else Evidence.weigh(model, top)], np.ones(1), top)

    @classmethod
    def among(cls, colours: Coloured, top: float, moves_top: bool = True) -> Self:
        white = Coloured.white(colours.spectrum)
        may_be_white = WHITE in colours.spectrum.kinds
        if moves_top and top < np.inf:
            # White noise may have been put far too low, and its top with it.
            rival = colours.take(int(_rough_scores(colours, np.inf).argmax()))
            top = max(top, Evidence.weigh(rival, np.inf).top)
        for _ in range(3):
            scores = _rough_scores(colours, top)
            plain = _rough_scores(white, top)[0] if may_be_white else -np.inf
            order = np.argsort(-scores)[:_MOST_RIVALS]
            chosen = order[scores[order] > max(scores.max(), plain) - _NEGLIGIBLE]
            rivals = [white] * may_be_white + [colours.take(index) for index in chosen]
            parts = [Evidence.weigh(model, top) for model in rivals]
            parts.sort(key=lambda part: -part.score)
            used = top
            if not moves_top or parts[0].model is white or not (top := parts[0].top) > 3 * used:
                break
        weights = np.exp([part.score - parts[0].score for part in parts])
        kept = int(np.sum(weights > np.exp(-_NEGLIGIBLE)))
        return cls(parts[:kept], weights[:kept] / weights[:kept].sum(), used, colours)

    @classmethod
    def of(cls, spectrum: Spectrum) -> Self:
        """Whatever sigma says."""
        white = cls.under_white_noise(replace(spectrum, known=False))
        if spectrum.colours is None:
            return white
        alphas = np.geomspace(1e-2 * spectrum.squares.min(), spectrum.squares.max(), 40)
        colours = spectrum.colours(float(alphas[white.regret(alphas).argmin()]))
        colours = colours.of_kinds(spectrum.kinds)
        plain = replace(colours.spectrum, known=False, tilt=None, node_tilt=None)
        found = cls.among(replace(colours, spectrum=plain), white.top)
        if found.name == WHITE:
            # A tempered likelihood serves to compare the kinds, but is too wide to choose alpha.
            return found if np.all(plain.trust == 1) else white
        if CORRELATED not in spectrum.kinds:
            return found
        # A model's power may fall with frequency where the kernel's does not, as such noise does.
        tilted = replace(colours, spectrum=replace(colours.spectrum, known=False))
        rival = cls.among(tilted, found.top, False)
        if rival.score <= found.score:
            return found
        return white if rival.name == WHITE else rival

    def with_known_noise(self) -> Self:
        """The same components weighed again, with the noise as large as sigma says."""
        if self.colours is not None:
            return self.among(
                replace(self.colours, spectrum=replace(self.colours.spectrum, known=True)),
                self.top,
                False,
            )
        model = Coloured.white(replace(self.parts[0].spectrum, known=True))
        return type(self)([Evidence.weigh(model, self.top)], np.ones(1), self.top)

    @property
    def score(self) -> float:
        return self.parts[0].score - float(np.log(self.weights[0]))

    @property
    def name(self) -> str:
        return self.parts[0].noise_model.kind

    @property
    def may_be_white(self) -> bool:
        white = [part.noise_model.kind == WHITE for part in self.parts]
        return bool(self.weights @ white > _CHANCE_OF_WHITE)

    @property
    def noise_variance(self) -> float:
        return float(np.exp(self.weights @ np.log([part.noise_variance for part in self.parts])))

    def effective_variance(self, alpha: float, damping: Damping) -> float:
        return float(
            self.weights @ [part.effective_variance(alpha, damping) for part in self.parts]
        )

    def filters(self, squares: Array) -> Array:
        return self.weights @ [part.filters(squares) for part in self.parts]

    def noise_power(self) -> float:
        return float(self.weights @ [part.noise_power() for part in self.parts])

    def excess(self, alphas: Array, damping: Damping) -> tuple[Array, Array]:
        """Each hypothesis' weight, and by what share each alpha's error is above its least."""
        weight = np.concatenate(
            [share * part.weight for share, part in zip(self.weights, self.parts)]
        )
        return weight, np.vstack([part.excess(alphas, damping) for part in self.parts])

    def regret(self, alphas: Array, damping: Damping = smooth_damping) -> Array:
        """The expected model error of each alpha, over that of the best among them."""
        weight, excess = self.excess(alphas, damping)
        # Large ratios count by their logarithm, or one unlikely hypothesis could decide alone.
        return 1 + weight @ (_LARGE_RATIO * np.log1p(excess / _LARGE_RATIO))
