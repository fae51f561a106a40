"""Sampling the posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.arguments import (
    check_confidence,
    check_count,
    check_curves_fit,
    check_fits_in_memory,
    check_option,
    make_generator,
)
from skinv._core.data.arrays import flatten, unflatten
from skinv._core.data.observations import as_prediction
from skinv._core.losses import read_loss
from skinv._core.progress import Progress
from skinv._core.typing import Array, Seed
from skinv._core.warnings import Notice, list_names
from skinv._nonlinear.local.checks import check_jacobian, linear_mask
from skinv._nonlinear.local.solution import Solution
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.bands import new_noise_variance
from skinv._nonlinear.results.errors import assess
from skinv._nonlinear.results.single import NonlinearFit
from skinv._nonlinear.results.spread import Sampled, Spread
from skinv._nonlinear.sampling.metropolis import diagnose, sample
from skinv._nonlinear.sampling.posterior import (
    around_modes,
    energy_function,
    find_modes,
    scatter_chains,
)
from skinv._nonlinear.sampling.tempering import cool_from_box

from .base import ForwardInverter
from .docstrings import document

_MOST_R_HAT, _LEAST_ESS = 1.05, 100
_DRAWS_FOR_BANDS, _MOST_COOLED = 8000, 15


def _mixing_notices(names: list[str], r_hat: Array, ess: Array) -> list[Notice]:
    poor = ~(r_hat <= _MOST_R_HAT) | (ess < _LEAST_ESS)
    if not poor.any():
        return []
    message = (
        f"Not converged: the chains do not move or do not agree on {list_names(names, poor)} "
        f"(R-hat up to {r_hat.max():.3g}, effective sample size down to {ess.min():.0f}). Raise "
        "max_iter, or look for several minima with MultiStartInverter and choose one with bounds."
    )
    return [Notice(message, ConvergenceWarning)]


@document
@dataclass(eq=False, repr=False, kw_only=True)
class MetropolisInverter(ForwardInverter):
    """Sample the posterior ``exp(-(misfit + penalty) / 2)`` with many Metropolis chains.

    Before any prior, parameters are uniform within their bounds, and `log_params` have density
    1/m. Without sigma the noise level is integrated out; as in the other estimators it then
    scales the penalty too.

    Inside bounds, a search for minima and a population that cools from the whole box find where the
    probability lies. The warm-up fits a mixture to that. The chains then alternate between leaps
    drawn from the mixture, which cross between modes and round curves, and a random walk.

    Parameters
    ----------
    {problem}
    max_iter : int, default=3000
        Steps of each chain, with the warm-up.
    n_warmup : int, optional
        Steps that adapt the proposal and are then dropped; by default a third.
    n_chains : int, default=32
        Chains that advance together.
    {seed}

    Attributes
    ----------
    {attributes}
    samples_ : ndarray of shape (n_draws, n_params)
        The draws, one chain after another. ``params_``, ``stderr_`` and ``covariance_`` are
        their moments; ``misfit_`` is that of the most probable point.
    r_hat_ : ndarray of shape (n_params,)
        Split R-hat. Above 1.05 it gives a ``ConvergenceWarning``.
    ess_ : ndarray of shape (n_params,)
        The effective sample size. Below 100 it gives a ``ConvergenceWarning``.
    acceptance_rate_ : float
        The share of proposals accepted after the warm-up.

    Examples
    --------
    >>> from skinv import MetropolisInverter
    >>> sampler = MetropolisInverter(lambda x, c: c, random_state=0)
    >>> sampler.fit([0, 1], [0, 10], sigma=[1, 2]).stderr_.round(1)
    array([0.9])
    """

    max_iter: int = 3000
    n_warmup: int | None = None
    n_chains: int = 32
    random_state: Seed = None

    def _pilot(self, problem: Problem, progress: Progress) -> NonlinearFit:
        rng = make_generator(self.random_state)
        return NonlinearFit(problem, find_modes(problem, linear_mask(problem), rng)[0])

    def _step_counts(self) -> tuple[int, int]:
        total = check_count("max_iter", self.max_iter)
        warmup = total // 3 if self.n_warmup is None else check_count("n_warmup", self.n_warmup, 0)
        if warmup >= total:
            raise ValueError(f"n_warmup={warmup} leaves no draws. Make max_iter larger than it.")
        return warmup, total - warmup

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        (warmup, kept), n_chains = self._step_counts(), check_count("n_chains", self.n_chains)
        space, objective, rng = (
            problem.space,
            problem.objective(),
            make_generator(self.random_state),
        )
        if self.callback is not None:
            raise ValueError("MetropolisInverter takes no callback. Use verbose=True to follow it.")
        if not len(space.free):
            raise ValueError("Every parameter is fixed, so there is nothing to sample.")
        check_fits_in_memory(
            "samples_", (kept * n_chains, len(space.names)), "Lower max_iter or n_chains."
        )
        check_fits_in_memory(
            "The chains' curves", (n_chains, problem.model.size), "Lower n_chains."
        )
        best, modes = find_modes(problem, linear_mask(problem), rng)
        if problem.jac is not None:
            check_jacobian(problem, best.theta)
        errors = assess(objective, best, problem.noise_is_known)
        energy = energy_function(problem, errors.noise_level[0])
        near, scouts = around_modes(problem, energy, modes, errors), None
        if np.isfinite(objective.upper - objective.lower).any() and len(modes) <= _MOST_COOLED:
            count = int(np.clip(warmup * n_chains // 40, 50, 1000))
            scouts = cool_from_box(energy, rng, space.box, near, count)
        starts = scatter_chains(energy, near, n_chains, rng)
        if scouts is not None:
            starts[:, ::-3] = scouts[
                :, rng.integers(scouts.shape[1], size=starts[:, ::-3].shape[1])
            ]
        chains = sample(energy, rng, starts, near, scouts, warmup, kept, progress)

        draws = space.to_params(chains.theta.transpose(1, 2, 0).reshape(len(starts), -1))
        r_hat, ess = np.ones(len(draws)), np.full(len(draws), float(draws.shape[1]))
        r_hat[space.free], ess[space.free] = diagnose(chains.theta)
        notices = _mixing_notices(space.names, r_hat, ess)
        if errors.response_levels is not None and (errors.response_levels != 1).any():
            message = (
                "The responses differ in their noise, but the posterior has one level for all, so "
                "its widths do not hold. Pass a sigma for each response."
            )
            notices.append(Notice(message))
        # Shifted first, so that a fixed parameter keeps its value exactly.
        shifted = draws - draws[:, :1]
        mean, covariance = (
            draws[:, 0] + shifted.mean(axis=1),
            np.atleast_2d(np.cov(shifted, ddof=0)),
        )
        if (
            not notices
            and energy(space.to_theta(mean[:, None]))[0] > np.quantile(chains.energy, 0.999) + 1
        ):
            message = (
                "The posterior is curved or has several modes, so its mean, params_, fits worse "
                "than the draws do. Use samples_ and predict_interval."
            )
            notices.append(Notice(message))
        # A box makes the posterior proper, and the draws then show what the data leave open.
        errors.undetermined &= ~np.isfinite(objective.upper - objective.lower)
        stderr = np.sqrt(np.diag(covariance))
        stderr[space.free[errors.undetermined[:, 0]]] = np.inf

        picks = rng.permutation(draws.shape[1])[:_DRAWS_FOR_BANDS]
        levels = np.ones(len(picks))
        if not problem.noise_is_known and problem.loss.is_squared:
            count = objective.target.shape[1]
            cost = np.exp(chains.energy.T.ravel()[picks] / count)
            levels = np.sqrt(cost / rng.chisquare(count, len(picks))) / (errors.noise_level[0] or 1)
        solution = Solution.at(best.theta, best.cost, n_iter=self.max_iter)
        solution.path, solution.history = best.path, best.history
        fitted = {
            "params_": mean,
            "covariance_": covariance,
            "stderr_": stderr,
            "samples_": np.ascontiguousarray(draws.T),
            "r_hat_": r_hat,
            "ess_": ess,
            "acceptance_rate_": chains.acceptance,
            "_band_draws": picks,
            "_band_noise": levels * rng.standard_normal(len(picks)),
        }
        return NonlinearFit(problem, solution, fitted, notices, errors, draws)

    def _spread(self) -> Spread:
        self._check_fitted()
        draws = self.samples_[:, None]
        return Sampled(self.param_names_, (), self.params_[None], draws, averages=True)

    def conf_int(self, confidence_level: float = 0.95, method: str = "credible") -> Array:
        """Intervals of the parameters.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The posterior probability inside each interval.
        method : {"credible", "wald", "profile"}, default="credible"
            "credible" gives quantiles of the draws; the others are as for `NewtonInverter`.

        Returns
        -------
        ndarray of shape (n_params, 2)
            The lower and upper ends.
        """
        check_option("method", method, ("credible", "wald", "profile"))
        if method != "credible":
            return super().conf_int(confidence_level, method)
        self._check_fitted()
        tail = check_confidence(confidence_level)
        return np.quantile(self.samples_, [tail, 1 - tail], axis=0).T

    def predict_interval(
        self, X: Any, confidence_level: float = 0.95, kind: str = "confidence", sigma: Any = None
    ) -> Array:
        """A credible band, from the curves of the draws.

        Parameters
        ----------
        X, confidence_level, kind, sigma
            As for `NewtonInverter`.

        Returns
        -------
        ndarray of shape (n, 2) or (n, k, 2)
            Lower and upper ends.
        """
        check_option("kind", kind, ("confidence", "prediction"))
        (table, masked), tail = self._read_table(X), check_confidence(confidence_level)
        predicted = self._stored().model_at(table).predict(self.params_)
        check_curves_fit(len(self._band_draws), flatten(predicted).size)
        curves = self._predict_many(X, self.samples_[self._band_draws])
        loss = read_loss(self.loss)
        if kind == "prediction" and loss.can_draw and sigma is None:
            curves = loss.draw(np.random.default_rng(0), curves)
        elif kind == "prediction":
            variance = new_noise_variance(self._stored(), predicted, sigma)
            curves += self._band_noise[:, None] * np.sqrt(variance)
        ends = np.quantile(curves, [tail, 1 - tail], axis=0)
        return as_prediction(np.moveaxis(unflatten(ends, predicted), 0, -1), X, masked)
