"""Rules that choose alpha, or a rank, from a Spectrum.

"auto" takes the alpha with the least regret: the posterior mean of its model error over the least
error that any alpha gives. The classical rules are the discrepancy principle, generalised
cross-validation (GCV) and the L-curve. "auto" steps in, with a warning, where one of those fails.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import brentq

from skinv._core.parallel import split
from skinv._core.reasons import Reason
from skinv._core.typing import EPS, Array
from skinv._core.warnings import Notice

from .noise_models import WHITE
from .spectrum import Damping, Spectrum, filter_factors, sharp_damping, smooth_damping
from .weighing import N_BINS, Weighing

RULES = ("auto", "discrepancy", "lcurve", "gcv")
# The rules' curves are smooth, so these many singular values, alphas and ranks resolve them.
_N_BINS = 2000
_N_CANDIDATES = 150
_MOST_RANKS = 600
_LOG_STEP = 0.5
# The hypotheses of this many data sets stay in the cache.
_SETS_AT_A_TIME = 64
# "auto" looks this far below the least squared singular value, for data with next to no noise.
_AUTO_BELOW = 1e-14
# A rule is overruled if its alpha is expected to let in this many times the error of "auto".
_MOST_REGRET = 10.0
# The share of the noise that Tikhonov's model fits, which a sparse or positive model fits too.
_FITTED_SHARE = 0.25
# Another noise level must beat that of sigma by this log likelihood, which is odds of 400 to 1.
_REFUTED = 6.0
# A model is modest if meeting sigma raises its squared norm by no more than this factor.
_MODEST_GROWTH = 1.5
# A choice is in doubt if its error has some chance of being this many times the least. The chance
# must be larger if white noise is the likeliest, so that ordinary fits seldom warn.
_FAR_OFF = 3.0
_DOUBT = 0.015
_DOUBT_IF_WHITE = 0.06
# An L-curve whose curvature stays below this has no corner.
_LEAST_CURVATURE = 0.1
# Squared singular values span about this many decades in double precision.
_MOST_DECADES = 30
# A chi-square whose logarithm misses the target's by less than this is not worth a warning.
_NEAR_MISS = 0.3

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
    """The discrepancy principle's target for chi-square, over the number of data.

    The noise's own chi-square is n with a standard deviation of sqrt(2 n). A target below it would
    mean fitting noise, so this is 1.5 deviations above n. The cap is for few data.
    """
    return min(1 + 1.5 * np.sqrt(2 / max(n_data, 1)), 1.2)


def _excess_scatter(variance: float, is_believed: bool) -> Notice:
    excess = f"{np.sqrt(variance):.2g} times as much as sigma says"
    if is_believed:
        message = (
            f"The data seem to scatter {excess}. sigma can be met, so it is believed; but "
            "if it is too small, the model holds noise. Check sigma, or leave it out."
        )
    else:
        message = (
            f"The data scatter {excess}, so the errors are too small. Check sigma and the kernel."
        )
    return Notice(message, reason=Reason.BEYOND_NOISE)


def _least_regret(weighing: Weighing, squares: Array) -> Array:
    """Tikhonov's alpha for each data set, from a grid and a parabola through its best point."""
    least = np.log(max(squares.min(), EPS**2 * squares.max()))
    # Far below the least square every alpha gives nearly the same model, so the grid is coarse.
    below = least + np.arange(np.log(_AUTO_BELOW), -5, 4 * _LOG_STEP)
    # The fine grid hangs from the top, since the least square may be made of rounding errors.
    logs = np.r_[below, np.arange(np.log(100 * squares.max()), least - 4.5, -_LOG_STEP)[::-1]]
    regret = weighing.regret(np.exp(logs))
    best = regret.argmin(axis=-1)
    around = np.clip(best, 1, len(logs) - 2)[..., None] + [-1, 0, 1]
    steps = np.diff(logs[around])
    slopes = np.diff(np.take_along_axis(regret, around, -1)) / steps
    # The slope of a parabola is linear, and is known half way along each step.
    share = np.nan_to_num(slopes[..., 0] / (slopes[..., 0] - slopes[..., 1]), nan=0.5)
    vertex = logs[around[..., 1]] - steps[..., 0] / 2 + share * steps.mean(axis=-1)
    return np.exp(np.where(best == around[..., 1], vertex, logs[best]))


class _Shared(NamedTuple):
    """A data set's part of the work done for many, all under white noise."""

    estimated: Weighing
    stated: Weighing | None  # if sigma is known
    alpha: float  # under the last of the two


class Chooser:
    """Applies the rules to one spectrum.

    With `truncate`, components are kept whole or dropped, and alpha is the least square kept.
    """

    def __init__(self, spectrum: Spectrum, truncate: bool = False, shared: _Shared | None = None):
        self.shared = shared
        self.spectrum = spectrum if truncate else spectrum.binned(_N_BINS)
        self.truncate = truncate
        self.damping: Damping = sharp_damping if truncate else smooth_damping
        self.notices: list[Notice] = []

    @classmethod
    def for_each(cls, spectra: list[Spectrum]) -> Iterator[Self]:
        """For data sets on one kernel. What white noise implies is found for many at once."""
        for part in split(len(spectra), _SETS_AT_A_TIME):
            some = spectra[part]
            is_unbinned = len(some[0].squares) <= N_BINS
            if len(some) == 1 or not is_unbinned or not all(one.power.any() for one in some):
                yield from map(cls, some)
                continue
            whole = Spectrum.stacked(some)
            estimated = Weighing.under_white_noise(replace(whole, known=False))
            stated = estimated.with_known_noise() if whole.known else None
            alphas = _least_regret(stated or estimated, whole.squares)
            for row, one in enumerate(some):
                parts = estimated.of_set(row, one), stated and stated.of_set(row, one)
                yield cls(one, shared=_Shared(*parts, float(alphas[row])))

    def candidates(self, below: float = 1e-4, above: float = 100.0) -> Array:
        """Rising alphas, from `below` times the least square to `above` times the largest."""
        squares = np.sort(self.spectrum.squares)
        if not self.truncate:
            least = max(below * squares[0], EPS**2 * squares[-1])
            return np.geomspace(least, above * squares[-1], _N_CANDIDATES)
        count = len(squares)
        ranks = np.r_[np.geomspace(1, count, _MOST_RANKS), np.linspace(1, count, _MOST_RANKS)]
        return squares[count - np.unique(np.rint(ranks).astype(int))[::-1]]

    def _minimum_near(self, curve: Callable[[Array], Array], alphas: Array, index: int) -> float:
        """The minimum of the curve beside `alphas[index]`, from two finer grids."""
        if not self.truncate:
            for _ in range(2):
                low = alphas[max(index - 1, 0)]
                high = alphas[min(index + 1, len(alphas) - 1)]
                alphas = np.geomspace(low, high, 31)
                index = int(curve(alphas).argmin())
        return float(alphas[index])

    @cached_property
    def evidence(self) -> Weighing:
        """The posterior, with the noise as large as sigma says unless the data refute that."""
        shared = self.shared
        estimated = Weighing.of(self.spectrum, shared and shared.estimated)
        if not self.spectrum.known:
            return estimated
        stated = shared.stated if shared and estimated is shared.estimated else None
        stated = stated or estimated.with_known_noise()
        # Only too small a sigma is dangerous, since it would have noise taken for signal.
        may_be_enough = estimated.parts[0].least_noise_variance < 1
        if may_be_enough or stated.score > estimated.score - _REFUTED:
            return stated
        return self._settle_conflict(stated, estimated)

    def _settle_conflict(self, stated: Weighing, estimated: Weighing) -> Weighing:
        """Decide between sigma and data that seem to hold more noise than it says.

        The estimate rests on a power law for the signal, which may itself be wrong. So sigma is
        believed as long as a modest model can meet it.
        """
        spectrum = self.spectrum
        stated_alpha = self._best_under(stated)
        estimated_alpha = self._best_under(estimated)
        dof = spectrum.dof(stated_alpha)[0]
        # Chi-square may exceed its mean by three standard deviations.
        is_met = spectrum.residual(stated_alpha)[0] <= dof + 3 * np.sqrt(2 * dof)
        unexplained = spectrum.residual(estimated_alpha)[0]
        if is_met and unexplained > spectrum.total_power / 2:
            # An estimate that calls most of the data noise has no claim against sigma.
            return stated
        growth = spectrum.model_size(stated_alpha[0]) / spectrum.model_size(estimated_alpha[0])
        is_modest = is_met and growth <= _MODEST_GROWTH
        # The warning needs both the posterior and the plain chi-square to show a clear excess.
        is_twice_as_noisy = estimated.parts[0].least_noise_variance > 2
        if is_twice_as_noisy and unexplained > 1.5 * spectrum.dof(estimated_alpha)[0]:
            self.notices.append(_excess_scatter(estimated.noise_variance, is_believed=is_modest))
        return stated if is_modest else estimated

    def _best_under(self, weighing: Weighing) -> Array:
        """The best alpha, as an array of one value."""
        alphas = self.candidates()
        return alphas[[weighing.regret(alphas).argmin()]]

    def regret(self, alphas: Array) -> Array:
        """The curve that "auto" minimises."""
        return self.evidence.regret(alphas, self.damping)

    def filters(self, squares: Array) -> Array:
        """The share of the data along each singular value that is expected to be signal."""
        tikhonov = filter_factors(squares, self._auto[0])
        if self.evidence.parts[0].spectrum.tilt is not None:
            # The share then depends on frequency too, so it is no function of the singular value.
            return tikhonov
        # A posterior mean would keep much of a lone strong component that may well be noise.
        # Alpha allows for that risk, so its filter sets a cap.
        return np.minimum(self.evidence.filters(squares), 2 * tikhonov)

    def gcv(self, alphas: Array) -> Array:
        """The generalised cross-validation score of Golub, Heath and Wahba."""
        residual = self.spectrum.residual(alphas, self.damping)
        dof = self.spectrum.dof(alphas, self.damping)
        score = self.spectrum.n_data * residual / np.maximum(dof, 1e-150) ** 2
        return np.where(dof > 0, score, np.inf)

    def curvature(self, alphas: Array) -> Array:
        """The curvature of log penalty norm against log residual norm; positive at a corner."""
        spectrum = self.spectrum
        residual = spectrum.residual(alphas)
        weighted_penalty = alphas * spectrum.penalty(alphas)
        dropped = smooth_damping(alphas[:, None], spectrum.squares)
        # With log alpha, the residual rises at this rate. The penalty falls at the same over alpha.
        rate = 2 * (dropped**2 * (1 - dropped)) @ spectrum.power
        across = rate / residual
        down = rate / weighted_penalty
        slope = residual / weighted_penalty
        return np.nan_to_num(2 * slope * (1 - down - across) / across / (1 + slope**2) ** 1.5)

    def target(self, factor: float | None) -> float:
        """The chi-square that the discrepancy principle asks for."""
        n_data = self.spectrum.n_data
        variance = 1.0 if self.spectrum.known else self.evidence.noise_variance
        return (factor or default_factor(n_data)) * n_data * variance

    def convex_target(self) -> float:
        """The chi-square to expect of the best model under a penalty that is not quadratic.

        It fits some of the noise, but less than Tikhonov's model, which has more freedom.
        """
        noise = self.evidence.noise_power()
        misfit = self.spectrum.residual(np.array([self._auto[0]]))[0]
        return float(noise - _FITTED_SHARE * max(noise - misfit, 0))

    @cached_property
    def _auto(self) -> tuple[float, list[Notice]]:
        """The alpha with the least regret, and what the user should know of it."""
        spectrum = self.spectrum
        largest = spectrum.squares.max()
        if not spectrum.known and spectrum.n_outside < 0.5 and largest < 2 * spectrum.squares.min():
            message = (
                "The kernel's singular values are all alike and there are no spare data, so signal "
                "cannot be told from noise, and nothing is regularised. Pass sigma or alpha."
            )
            return float(self.candidates(below=_AUTO_BELOW)[0]), [Notice(message)]

        shared = self.shared
        if self.truncate:
            alphas = self.candidates()
            alpha = float(alphas[self.regret(alphas).argmin()])
        elif shared and self.evidence is (shared.stated or shared.estimated):
            alpha = shared.alpha
        else:
            alpha = float(_least_regret(self.evidence, spectrum.squares))
        if alpha > 10 * largest:
            message = (
                "The best alpha is at the upper end of the range: the data show nothing above the "
                "noise beyond what the penalty leaves free. Check the kernel, and fit_intercept."
            )
            return alpha, [Notice(message)]
        return alpha, self.doubts(alpha)

    def doubts(self, alpha: float) -> list[Notice]:
        """A notice if noise that is not white leaves a real chance that this alpha is far off."""
        evidence = self.evidence
        if len(evidence.parts) == 1 and evidence.kind == WHITE:
            return []
        alphas = np.r_[alpha, self.candidates(below=_AUTO_BELOW)]
        weight, excess = evidence.excess(alphas, self.damping)
        chance = weight @ (excess[:, 0] > _FAR_OFF - 1)
        if chance < (_DOUBT_IF_WHITE if evidence.kind == WHITE else _DOUBT):
            return []
        message = (
            "The data cannot tell signal from noise that is not white, so the regularisation is "
            "uncertain, and may be far off. Pass sigma or its covariance, or set it yourself."
        )
        return [Notice(message)]

    def assumed(self, alpha: float) -> dict[str, Any]:
        """The fitted attributes that tell what the noise was taken to be."""
        kind = WHITE
        level = 0.0
        # NaN leaves it to the errors to estimate white noise from the residual.
        effective = np.nan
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
        index = int(curve.argmin())
        finite = curve[np.isfinite(curve)]
        if not finite.size or (finite.size > 1 and finite.max() < 1.001 * finite.min()):
            raise NoAnswerError("The GCV curve is flat, so it has no minimum")
        at_end = index in (0, len(alphas) - 1) or curve[0] < (1 + 1e-9) * curve[index]
        if at_end and not self.truncate:
            side = "upper" if index == len(alphas) - 1 else "lower"
            raise NoAnswerError(f"GCV is least at the {side} end of the range of alpha")
        return self._minimum_near(self.gcv, alphas, index)

    def _by_corner(self) -> float:
        # The L-curve of a truncation is a staircase, so Tikhonov's stands in for it.
        smooth = Chooser(self.spectrum) if self.truncate else self
        alphas = smooth.candidates(below=0.1, above=1.0)
        curve = smooth.curvature(alphas)
        peaks = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
        if not peaks.size or curve[peaks].max() < _LEAST_CURVATURE:
            raise NoAnswerError("The L-curve has no corner")
        sharpest = peaks[curve[peaks].argmax()]
        return smooth._minimum_near(lambda near: -smooth.curvature(near), alphas, sharpest)

    def alpha_for_misfit(self, target: float) -> tuple[float | None, bool]:
        """The largest alpha whose chi-square is within the target, or None; and whether all are."""
        alphas = self.candidates(below=1e-8, above=1e8)
        met = self.spectrum.residual(alphas, self.damping) <= target
        if not met.any():
            return None, False
        last = int(np.flatnonzero(met)[-1])
        if self.truncate or met.all():
            return float(alphas[last]), not self.truncate

        # brentq leaves its function in a reference cycle, and `colours` holds the solver's vectors.
        spectrum = replace(self.spectrum, colours=None)

        def excess(log_alpha: float) -> float:
            return float(spectrum.residual(np.exp([log_alpha]))[0] - target)

        # The bracket is widened a little, in case rounding puts the root at one of its ends.
        low, high = np.log(alphas[last : last + 2]) + [-1e-9, 1e-9]
        return float(np.exp(brentq(excess, low, high))), False

    def _by_discrepancy(self, factor: float | None) -> float:
        alpha, always = self.alpha_for_misfit(self.target(factor))
        if alpha is None:
            raise NoAnswerError(
                "The discrepancy principle has no root: no model fits the data as closely as "
                "sigma asks, so sigma may be too small"
            )
        if always:
            self.notices.append(Notice(PRIOR_ALONE_FITS))
        return alpha

    def choose(self, rule: str, factor: float | None = None) -> Choice:
        """Apply one of `RULES`. `factor` is for the discrepancy principle."""
        choice = self._choose(rule, factor)
        return replace(choice, fitted=self.assumed(choice.alpha))

    def _by_classical_rule(self, rule: str, factor: float | None) -> float:
        if rule == "discrepancy":
            alpha = self._by_discrepancy(factor)
        elif rule == "gcv":
            alpha = self._by_gcv()
        else:
            alpha = self._by_corner()
        # Too large an alpha only blurs the model, but too small a one has no limit to its error.
        automatic = self._auto[0]
        regret = self.regret(np.r_[alpha, automatic, self.candidates()])
        if alpha < automatic and regret[0] > _MOST_REGRET * regret[1]:
            raise NoAnswerError(f"The {rule} rule's choice would let noise swamp the model")
        return alpha

    def _choose(self, rule: str, factor: float | None) -> Choice:
        spectrum = self.spectrum
        if not spectrum.squares.size or not spectrum.power.any():
            # Every alpha gives the same model.
            return Choice(float(spectrum.squares.min()) if spectrum.squares.size else 1.0)
        if rule == "auto":
            return Choice(self._auto[0], self.notices + self._auto[1])
        try:
            alpha = self._by_classical_rule(rule, factor)
        except NoAnswerError as reason:
            flag = Reason.BEYOND_NOISE if rule == "discrepancy" else Reason.OTHER
            notice = Notice(f"{reason}. The 'auto' rule chose instead.", reason=flag)
            return Choice(self._auto[0], [notice, *self.notices])
        return Choice(alpha, self.notices)


def _log_ratio(misfit: float, target: float) -> float:
    return float(np.log(max(misfit, 1e-300) / target))


def _root_between(
    misfit_at: Callable[[float], float], target: float, ends: dict[float, float], tol: float
) -> float:
    """The alpha that meets the target, between two whose misfits are known, by Brent's method."""
    known = {np.log(alpha): misfit for alpha, misfit in ends.items()}

    def excess(log_alpha: float) -> float:
        misfit = known[log_alpha] if log_alpha in known else misfit_at(np.exp(log_alpha))
        return _log_ratio(misfit, target)

    return float(np.exp(brentq(excess, *sorted(known), xtol=tol)))


def match_misfit(
    misfit_at: Callable[[float], float],
    target: float,
    alpha: float,
    slight: float,
    tol: float = 0.03,
) -> Choice:
    """The discrepancy principle where each alpha needs a solve of its own, starting from `alpha`.

    It steps by decades until the target is bracketed. It gives up when such steps move the misfit
    by less than `slight`. `tol` is the relative precision of alpha.
    """
    misfit = misfit_at(alpha)
    is_falling = misfit > target
    step = 0.1 if is_falling else 10.0
    n_flat_steps = 0
    for _ in range(_MOST_DECADES):
        next_alpha = alpha * step
        next_misfit = misfit_at(next_alpha)
        if (next_misfit - target) * (misfit - target) <= 0:
            ends = {alpha: misfit, next_alpha: next_misfit}
            return Choice(_root_between(misfit_at, target, ends, tol))
        n_flat_steps = n_flat_steps + 1 if abs(next_misfit - misfit) < slight else 0
        # The misfit is flat at both extremes of alpha. Only on the way down, and near the target,
        # does one flat step show that the end has been reached.
        patience = 1 if is_falling and misfit < 2 * target else 5
        if n_flat_steps >= patience:
            break
        alpha, misfit = next_alpha, next_misfit
    if abs(_log_ratio(misfit, target)) <= _NEAR_MISS:
        return Choice(alpha)
    side = "stays above" if is_falling else "stays below"
    message = (
        f"The discrepancy principle has no root: the misfit {side} the noise level for every "
        "alpha, so alpha is where the misfit stops changing. Check sigma and the kernel."
    )
    return Choice(alpha, [Notice(message)])
