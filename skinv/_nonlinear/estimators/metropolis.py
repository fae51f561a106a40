"""Sampling the posterior."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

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
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.bands import new_noise_variance
from skinv._nonlinear.results.errors import Uncertainty, assess
from skinv._nonlinear.results.noise_fit import fit_noise
from skinv._nonlinear.results.single import NonlinearFit
from skinv._nonlinear.results.spread import Sampled, Spread
from skinv._nonlinear.sampling.metropolis import Chains, Sampler, diagnose
from skinv._nonlinear.sampling.posterior import (
    Energy,
    around_modes,
    energy_function,
    energy_over_noise,
    find_modes,
    scatter_chains,
)
from skinv._nonlinear.sampling.tempering import cool_from_box

from .base import ForwardInverter
from .docstrings import document

_MOST_R_HAT = 1.05
_LEAST_ESS = 100
_DRAWS_FOR_BANDS = 8000
# In more dimensions a population of a thousand cannot cover the box.
_MOST_COOLED = 15

_UNEQUAL_NOISE = (
    "The responses differ in their noise, but the posterior has one level for all, so its widths "
    "do not hold. Pass a sigma for each response."
)
_POOR_MEAN = (
    "The posterior is curved or has several modes, so its mean, params_, fits worse than the "
    "draws do. Use samples_ and predict_interval."
)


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


def _moments(draws: Array) -> tuple[Array, Array]:
    """The mean and covariance of the columns. A fixed parameter keeps its value exactly."""
    shifted = draws - draws[:, :1]
    return draws[:, 0] + shifted.mean(axis=1), np.atleast_2d(np.cov(shifted, ddof=0))


def _noise_of_draws(
    problem: Problem, energies: Array, noise_level: float, rng: np.random.Generator
) -> Array:
    """The noise of a new datum for each draw, in units of the estimated noise level."""
    levels = np.ones(len(energies))
    if not problem.noise_is_known and problem.loss.is_squared:
        # Given the parameters, an unknown variance is the cost over a chi-square variable.
        count = problem.objective().target.shape[1]
        cost = np.exp(energies / count)
        levels = np.sqrt(cost / rng.chisquare(count, len(energies))) / (noise_level or 1)
    return levels * rng.standard_normal(len(energies))


def _summarise(
    problem: Problem,
    best: Solution,
    errors: Uncertainty,
    energy: Energy,
    chains: Chains,
    rng: np.random.Generator,
) -> NonlinearFit:
    """The fitted attributes and warnings that follow from the chains."""
    space = problem.space
    draws = space.to_params(chains.theta.transpose(1, 2, 0).reshape(len(space.free), -1))
    n_params, n_draws = draws.shape
    mean, covariance = _moments(draws)
    r_hat = np.ones(n_params)
    ess = np.full(n_params, float(n_draws))
    r_hat[space.free], ess[space.free] = diagnose(chains.theta)

    notices = _mixing_notices(space.names, r_hat, ess)
    if errors.response_levels is not None and (errors.response_levels != 1).any():
        notices.append(Notice(_UNEQUAL_NOISE))
    if not notices:
        energy_at_mean = energy(space.to_theta(mean[:, None]))[0]
        if energy_at_mean > np.quantile(chains.energy, 0.999) + 1:
            notices.append(Notice(_POOR_MEAN))

    # A box makes the posterior proper, and the draws then show what the data leave open.
    lower, upper = space.box
    errors.undetermined &= ~np.isfinite(upper - lower)
    stderr = np.sqrt(np.diag(covariance))
    stderr[space.free[errors.undetermined[:, 0]]] = np.inf

    band_draws = rng.permutation(n_draws)[:_DRAWS_FOR_BANDS]
    band_energies = chains.energy.T.ravel()[band_draws]
    if problem.fits_noise:
        # These energies are sums over the kinds of noise, and the band has the likeliest one.
        band_energies[:] = energy_function(problem, errors.noise_level[0])(best.theta)
    fitted = {
        "params_": mean,
        "covariance_": covariance,
        "stderr_": stderr,
        "samples_": np.ascontiguousarray(draws.T),
        "r_hat_": r_hat,
        "ess_": ess,
        "acceptance_rate_": chains.acceptance,
        "_band_draws": band_draws,
        "_band_noise": _noise_of_draws(problem, band_energies, errors.noise_level[0], rng),
    }
    return NonlinearFit(problem, best, fitted, notices, errors, draws)


@document
@dataclass(eq=False, repr=False, kw_only=True)
class MetropolisInverter(ForwardInverter):
    """Sample the posterior ``exp(-(misfit + penalty) / 2)`` with many Metropolis chains.

    Nothing is minimised. The posterior is highest where `NewtonInverter`'s objective is least.

    Before any prior, parameters are uniform within their bounds, and `log_params` have density
    1/m. Without sigma the noise level is integrated out; as in the other estimators it then
    scales the penalty too.

    Inside bounds, a search for minima and a population that cools from the whole box find where the
    probability lies. The warm-up fits a mixture to that. The chains then alternate between
    independent proposals from the mixture, which cross between modes, and a random walk.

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

    See Also
    --------
    NewtonInverter : The default for a model with a few parameters.
    BootstrapCI : Intervals from refitting resampled data.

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

    if TYPE_CHECKING:
        samples_: Array
        r_hat_: Array
        ess_: Array
        acceptance_rate_: float
        _band_draws: Array
        _band_noise: Array

    def _pilot(self, problem: Problem, progress: Progress) -> NonlinearFit:
        rng = make_generator(self.random_state)
        return NonlinearFit(problem, find_modes(problem, linear_mask(problem), rng)[0])

    def _step_counts(self) -> tuple[int, int]:
        total = check_count("max_iter", self.max_iter)
        warmup = total // 3 if self.n_warmup is None else check_count("n_warmup", self.n_warmup, 0)
        if warmup >= total:
            raise ValueError(f"n_warmup={warmup} leaves no draws. Make max_iter larger than it.")
        return warmup, total - warmup

    def _check_problem(self, problem: Problem, n_kept: int, n_chains: int) -> None:
        if self.callback is not None:
            raise ValueError("MetropolisInverter takes no callback. Use verbose=True to follow it.")
        if not len(problem.space.free):
            raise ValueError("Every parameter is fixed, so there is nothing to sample.")
        samples_shape = (n_kept * n_chains, len(problem.space.names))
        check_fits_in_memory("samples_", samples_shape, "Lower max_iter or n_chains.")
        curves_shape = (n_chains, problem.model.size)
        check_fits_in_memory("The chains' curves", curves_shape, "Lower n_chains.")

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        n_warmup, n_kept = self._step_counts()
        n_chains = check_count("n_chains", self.n_chains)
        rng = make_generator(self.random_state)
        self._check_problem(problem, n_kept, n_chains)

        best, minima = find_modes(problem, linear_mask(problem), rng)
        if problem.jac is not None:
            check_jacobian(problem, best.theta)
        if problem.fits_noise:
            noise, errors = fit_noise(problem, problem.objective(), best, Settings())
            energy = energy_over_noise(problem, best.theta)
            problem = replace(problem, noise_filter=noise)
            minima[:, :1] = best.theta
        else:
            errors = assess(problem.objective(), best, problem.noise_is_known)
            energy = energy_function(problem, errors.noise_level[0])
        modes = around_modes(problem, energy, minima, errors)

        lower, upper = problem.space.box
        population = None
        if np.isfinite(upper - lower).any() and modes.size <= _MOST_COOLED:
            # The population grows with the warm-up, so that a short run stays short.
            count = int(np.clip(n_warmup * n_chains // 40, 50, 1000))
            population = cool_from_box(energy, rng, (lower, upper), modes, count)
        starts = scatter_chains(energy, modes, population, n_chains, rng)
        sampler = Sampler(energy, rng, starts, modes, progress)
        sampler.warm_up(n_warmup, population)
        chains = sampler.sample(n_kept)

        solution = Solution.at(best.theta, best.cost, n_iter=self.max_iter)
        solution.path, solution.history = best.path, best.history
        return _summarise(problem, solution, errors, energy, chains, rng)

    def _wald_warning(self) -> None:
        """The draws follow the misfit, whatever its shape."""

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
        self._warn_of_noise()
        return np.quantile(self.samples_, [tail, 1 - tail], axis=0).T

    def predict_interval(
        self, X: Any, confidence_level: float = 0.95, kind: str = "confidence", sigma: Any = None
    ) -> Array:
        """A credible band, from the curves of the draws.

        Parameters
        ----------
        X, confidence_level, kind, sigma : various
            As for `NewtonInverter`.

        Returns
        -------
        ndarray of shape (n, 2) or (n, k, 2)
            Lower and upper ends.
        """
        check_option("kind", kind, ("confidence", "prediction"))
        table, masked = self._read_table(X)
        tail = check_confidence(confidence_level)
        self._warn_of_noise()
        predicted = self._stored().model_at(table).predict(self.params_)
        check_curves_fit(len(self._band_draws), flatten(predicted).size)
        curves = self._predict_many(X, self.samples_[self._band_draws])
        loss = read_loss(self.loss)
        if kind == "prediction" and loss.can_draw and sigma is None:
            curves = loss.draw(np.random.default_rng(0), curves)
        elif kind == "prediction":
            variance = new_noise_variance(self._stored(), table, predicted, sigma)
            curves += self._band_noise[:, None] * np.sqrt(variance)
        ends = np.quantile(curves, [tail, 1 - tail], axis=0)
        return as_prediction(np.moveaxis(unflatten(ends, predicted), 0, -1), X, masked)
