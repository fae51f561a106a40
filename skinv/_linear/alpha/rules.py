"""Rules that choose alpha, or a rank, from a Spectrum."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import brentq

from skinv._core.reasons import Reason
from skinv._core.typing import EPS, Array
from skinv._core.warnings import Notice

from .noise_models import WHITE
from .spectrum import Damping, Spectrum, filter_factors, sharp_damping, smooth_damping
from .weighing import Weighing

RULES = ("auto", "discrepancy", "lcurve", "gcv")
_N_BINS, _N_CANDIDATES, _MOST_RANKS = 2000, 150, 600
# A rule is overruled if its alpha is expected to let in this many times the error of 'auto'.
_MOST_REGRET = 10.0
_FITTED_SHARE = 0.25
# The log likelihood by which another noise level must beat that of sigma.
_REFUTED = 6.0
# A model is modest if meeting sigma raises its squared norm by no more than this factor.
_MODEST_GROWTH = 1.5
# A choice is in doubt if its error has this chance of being so many times the least.
_DOUBT_IF_WHITE, _DOUBT, _FAR_OFF = 0.06, 0.015, 3.0

NOISE_ATTRIBUTES = ("noise_model_", "noise_params_", "noise_level_")
PRIOR_ALONE_FITS = (
    "The discrepancy principle has no root: the prior model alone fits the data within sigma, and "
    "is returned. sigma may be too large."
)


class NoAnswerError(Exception):
    """A rule has no answer for these data."""


@dataclass
class Choice:
    alpha: float
    notices: list[Notice] = field(default_factory=list)
    fitted: dict[str, Any] = field(default_factory=dict)  # what the rule took the noise to be


def default_factor(n_data: float) -> float:
    """The noise's own chi-square scatters about n; a target below it would mean fitting noise."""
    return min(1 + 1.5 * np.sqrt(2 / max(n_data, 1)), 1.2)


class Chooser:
    """With `truncate`, components are kept whole or dropped, and alpha is the least square kept."""

    def __init__(self, spectrum: Spectrum, truncate: bool = False):
        self.spectrum = spectrum if truncate else spectrum.binned(_N_BINS)
        self.truncate = truncate
        self.damping: Damping = sharp_damping if truncate else smooth_damping
        self.notices: list[Notice] = []

    def candidates(self, below: float = 1e-4, above: float = 100.0) -> Array:
        squares = np.sort(self.spectrum.squares)
        if not self.truncate:
            least = max(below * squares[0], EPS**2 * squares[-1])
            return np.geomspace(least, above * squares[-1], _N_CANDIDATES)
        count = len(squares)
        ranks = np.r_[np.geomspace(1, count, _MOST_RANKS), np.linspace(1, count, _MOST_RANKS)]
        return squares[count - np.unique(np.rint(ranks).astype(int))[::-1]]

    def _least(self, curve: Callable[[Array], Array], alphas: Array, index: int) -> float:
        """Zoom in on the minimum beside `index`."""
        if not self.truncate:
            for _ in range(2):
                alphas = np.geomspace(
                    alphas[max(index - 1, 0)], alphas[min(index + 1, len(alphas) - 1)], 31
                )
                index = int(curve(alphas).argmin())
        return float(alphas[index])

    @cached_property
    def evidence(self) -> Weighing:
        spectrum = self.spectrum
        free = Weighing.of(spectrum)
        if not spectrum.known:
            return free
        # Trusting a sigma that is too small would mean taking noise for signal.
        stated, least = free.with_known_noise(), free.parts[0].least_noise_variance
        if least < 1 or stated.score > free.score - _REFUTED:
            return stated
        believed, guessed = self._best_under(stated), self._best_under(free)
        dof, left_over = spectrum.dof(believed)[0], spectrum.residual(guessed)[0]
        is_met = spectrum.residual(believed)[0] <= dof + 3 * np.sqrt(2 * dof)
        if is_met and left_over > (spectrum.power.sum() + spectrum.outside) / 2:
            # A guess that leaves most of the data unexplained has no claim against sigma.
            return stated
        growth = spectrum.model_size(believed[0]) / spectrum.model_size(guessed[0])
        is_modest = is_met and growth <= _MODEST_GROWTH
        if least > 2 and left_over > 1.5 * spectrum.dof(guessed)[0]:
            excess = f"{np.sqrt(free.noise_variance):.2g} times as much as sigma says"
            if is_modest:
                message = (
                    f"The data seem to scatter {excess}. sigma can be met, so it is believed; but "
                    "if it is too small, the model holds noise. Check sigma, or leave it out."
                )
            else:
                message = (
                    f"The data scatter {excess}, so the errors are too small. Check sigma and "
                    "the kernel."
                )
            self.notices.append(Notice(message, reason=Reason.BEYOND_NOISE))
        return stated if is_modest else free

    def _best_under(self, weighing: Weighing) -> Array:
        """The best alpha, as an array of one value."""
        alphas = self.candidates()
        return alphas[[weighing.regret(alphas).argmin()]]

    def regret(self, alphas: Array) -> Array:
        return self.evidence.regret(alphas, self.damping)

    def filters(self, squares: Array) -> Array:
        """The share of the data along each singular value that is expected to be signal."""
        plain = filter_factors(squares, self._auto[0])
        if self.evidence.parts[0].spectrum.tilt is not None:
            return plain
        # Alpha allows for the chance that a lone strong component is noise, as a mean does not.
        return np.minimum(self.evidence.filters(squares), 2 * plain)

    def gcv(self, alphas: Array) -> Array:
        residual, dof = (
            self.spectrum.residual(alphas, self.damping),
            self.spectrum.dof(alphas, self.damping),
        )
        return np.where(
            dof > 0, self.spectrum.n_data * residual / np.maximum(dof, 1e-150) ** 2, np.inf
        )

    def curvature(self, alphas: Array) -> Array:
        """Of the L-curve, log penalty norm against log residual norm; positive at a corner."""
        spectrum = self.spectrum
        residual, penalty = spectrum.residual(alphas), spectrum.penalty(alphas)
        dropped = smooth_damping(alphas[:, None], spectrum.squares)
        fall = 2 * (dropped**2 * (1 - dropped)) @ spectrum.power
        across, down, steepness = (
            fall / residual,
            fall / (alphas * penalty),
            residual / (alphas * penalty),
        )
        return np.nan_to_num(
            2 * steepness * (1 - down - across) / across / (1 + steepness**2) ** 1.5
        )

    def target(self, factor: float | None) -> float:
        """The chi-square that the discrepancy principle asks for."""
        n_data = self.spectrum.n_data
        variance = 1.0 if self.spectrum.known else self.evidence.noise_variance
        return (factor or default_factor(n_data)) * n_data * variance

    def convex_target(self) -> float:
        """The chi-square to expect of the best model under a penalty that is not quadratic.

        It fits some of the noise, but less than Tikhonov's model, which has more freedom.
        """
        noise, misfit = (
            self.evidence.noise_power(),
            self.spectrum.residual(np.array([self._auto[0]]))[0],
        )
        return float(noise - _FITTED_SHARE * max(noise - misfit, 0))

    @cached_property
    def _auto(self) -> tuple[float, list[Notice]]:
        spectrum, alphas = self.spectrum, self.candidates(below=1e-14)
        flat = spectrum.squares.max() < 2 * spectrum.squares.min()
        if flat and not spectrum.known and spectrum.n_outside < 0.5:
            message = (
                "The kernel's singular values are all alike and there are no spare data, so signal "
                "cannot be told from noise, and nothing is regularised. Pass sigma or alpha."
            )
            return float(alphas[0]), [Notice(message)]
        index = int(self.regret(alphas).argmin())
        # The regret is relative to the best candidate, so the zoom keeps the whole range in view.
        alpha = self._least(
            lambda near: self.regret(np.r_[near, alphas[::4]])[: len(near)], alphas, index
        )
        if alpha > 10 * spectrum.squares.max():
            message = (
                "The best alpha is at the upper end of the range: the data show nothing above the "
                "noise beyond what the penalty leaves free. Check the kernel, and fit_intercept."
            )
            return alpha, [Notice(message)]
        return alpha, self.doubts(alpha)

    def doubts(self, alpha: float) -> list[Notice]:
        evidence = self.evidence
        if len(evidence.parts) == 1 and evidence.name == WHITE:
            return []
        weight, excess = evidence.excess(np.r_[alpha, self.candidates(below=1e-14)], self.damping)
        if weight @ (excess[:, 0] > _FAR_OFF - 1) < (
            _DOUBT_IF_WHITE if evidence.name == WHITE else _DOUBT
        ):
            return []
        message = (
            "The data cannot tell signal from noise that is not white, so the regularisation is "
            "uncertain, and may be far off. Pass sigma or its covariance, or set it yourself."
        )
        return [Notice(message)]

    def assumed(self, alpha: float) -> dict[str, Any]:
        """The fitted attributes that tell what the noise was taken to be."""
        kind, level, effective = WHITE, 0.0, np.nan
        params: dict[str, float] = {}
        if self.spectrum.power.any():
            evidence = self.evidence
            level = float(np.sqrt(evidence.noise_variance))
            if not evidence.may_be_white:
                kind, _, params = evidence.parts[0].noise_model
                effective = evidence.effective_variance(alpha, self.damping)
        return {
            "noise_model_": kind,
            "noise_params_": {"level": level} | params,
            "noise_level_": level,
            "_noise_variance": effective,
        }

    def _by_gcv(self) -> float:
        alphas = self.candidates()
        curve = self.gcv(alphas)
        index, finite = int(curve.argmin()), curve[np.isfinite(curve)]
        if not finite.size or (finite.size > 1 and finite.max() < 1.001 * finite.min()):
            raise NoAnswerError("The GCV curve is flat, so it has no minimum")
        at_end = index in (0, len(alphas) - 1) or curve[0] < (1 + 1e-9) * curve[index]
        if at_end and not self.truncate:
            side = "upper" if index == len(alphas) - 1 else "lower"
            raise NoAnswerError(f"GCV is least at the {side} end of the range of alpha")
        return self._least(self.gcv, alphas, index)

    def _by_corner(self) -> float:
        smooth = Chooser(self.spectrum) if self.truncate else self
        alphas = smooth.candidates(below=0.1, above=1.0)
        curve = smooth.curvature(alphas)
        peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
        if not peaks.size or curve[peaks].max() < 0.1:
            raise NoAnswerError("The L-curve has no corner")
        return smooth._least(
            lambda near: -smooth.curvature(near), alphas, peaks[curve[peaks].argmax()]
        )

    def alpha_for_misfit(self, target: float) -> tuple[float | None, bool]:
        """The largest alpha that meets it, if any does; and whether all do."""
        alphas = self.candidates(below=1e-8, above=1e8)
        met = self.spectrum.residual(alphas, self.damping) <= target
        if not met.any():
            return None, False
        last = int(np.flatnonzero(met)[-1])
        if self.truncate or met.all():
            return float(alphas[last]), not self.truncate

        # SciPy keeps this function in a cycle, which must not keep the solver's vectors too.
        spectrum = replace(self.spectrum, colours=None)

        def excess(log_alpha: float) -> float:
            return float(spectrum.residual(np.exp([log_alpha]))[0] - target)

        return float(
            np.exp(brentq(excess, *(np.log(alphas[last : last + 2]) + [-1e-9, 1e-9])))
        ), False

    def _by_discrepancy(self, factor: float | None) -> float:
        alpha, always = self.alpha_for_misfit(self.target(factor))
        if alpha is None:
            raise NoAnswerError(
                "The discrepancy principle has no root: no model fits the data as closely as "
                "sigma asks, so sigma may be too small"
            )
        self.notices += [Notice(PRIOR_ALONE_FITS)] * always
        return alpha

    def choose(self, rule: str, factor: float | None = None) -> Choice:
        choice = self._choose(rule, factor)
        return replace(choice, fitted=self.assumed(choice.alpha))

    def _choose(self, rule: str, factor: float | None) -> Choice:
        spectrum = self.spectrum
        if not spectrum.squares.size or not spectrum.power.any():
            # Every alpha gives the same model.
            return Choice(float(spectrum.squares.min()) if spectrum.squares.size else 1.0)
        if rule == "auto":
            return Choice(self._auto[0], self.notices + self._auto[1])
        try:
            if rule == "discrepancy":
                alpha = self._by_discrepancy(factor)
            else:
                alpha = self._by_gcv() if rule == "gcv" else self._by_corner()
            safe = self._auto[0]
            regret = self.regret(np.r_[alpha, safe, self.candidates()])
            if alpha < safe and regret[0] > _MOST_REGRET * regret[1]:
                raise NoAnswerError(f"The {rule} rule's choice would let noise swamp the model")
        except NoAnswerError as reason:
            flag = Reason.BEYOND_NOISE if rule == "discrepancy" else Reason.OTHER
            notice = Notice(f"{reason}. The 'auto' rule chose instead.", reason=flag)
            return Choice(self._auto[0], [notice, *self.notices])
        return Choice(alpha, self.notices)


def match_misfit(
    misfit_at: Callable[[float], float],
    target: float,
    alpha: float,
    slight: float,
    tol: float = 0.03,
) -> Choice:
    """The discrepancy principle where each alpha needs a solve of its own, starting from `alpha`.

    The search gives up when a tenfold change of alpha moves the misfit by less than `slight`.
    """
    misfit = misfit_at(alpha)
    factor, idle = (0.1 if misfit > target else 10.0), 0
    for _ in range(30):
        beyond = misfit_at(alpha * factor)
        if (beyond - target) * (misfit - target) <= 0:
            known = {np.log(alpha): misfit, np.log(alpha * factor): beyond}

            def excess(log_alpha: float, known: dict[float, float] = known) -> float:
                value = known[log_alpha] if log_alpha in known else misfit_at(np.exp(log_alpha))
                return float(np.log(max(value, 1e-300) / target))

            return Choice(float(np.exp(brentq(excess, *sorted(known), xtol=tol))))
        idle = idle + 1 if abs(beyond - misfit) < slight else 0
        # Far too large an alpha is flat as well, so going down gives up only near the target.
        if idle >= (1 if factor < 1 and misfit < 2 * target else 5):
            break
        alpha, misfit = alpha * factor, beyond
    side = "stays above" if factor < 1 else "stays below"
    message = (
        f"The discrepancy principle has no root: the misfit {side} the noise level for every "
        "alpha, so alpha is where the misfit stops changing. Check sigma and the kernel."
    )
    return Choice(
        alpha, [Notice(message)] if abs(np.log(max(misfit, 1e-300) / target)) > 0.3 else []
    )
