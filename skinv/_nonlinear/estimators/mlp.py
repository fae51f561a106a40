"""Inversion by a neural network."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from skinv._core.arguments import check_count, check_option, make_generator
from skinv._core.data.arrays import as_finite, as_numbers, as_table, check_finite, flatten, mask_of
from skinv._core.data.observations import read_data
from skinv._core.data.tables import as_model_reads, column_names, take_columns
from skinv._core.many.clones import fit_inner
from skinv._core.many.protocol import Errors, FitCall, Fitter
from skinv._core.progress import Progress
from skinv._core.typing import Array, Seed
from skinv._core.warnings import Notice, warn
from skinv._nonlinear.local.fitting import fit
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.many.engine import EngineFitter
from skinv._nonlinear.many.network import NetworkFitter
from skinv._nonlinear.network.inversion import REMEDY, Inversion, matches_least_squares
from skinv._nonlinear.network.network import Network
from skinv._nonlinear.network.simulation import simulate
from skinv._nonlinear.problem.prior import GaussianPrior
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.attributes import stated_attributes
from skinv._nonlinear.results.single import BATCH_TOL, NonlinearFit
from skinv._nonlinear.results.stored_fit import StoredFit

from .base import Inverter
from .docstrings import document

_HELD_OUT_SHARE = 0.1
# The held-out simulations on which the network is compared with least squares.
_COMPARED = 200


def _mean_square_errors(inversion: Inversion, noisy: Array, truth: Array) -> Array:
    """Of each parameter, in the user's units, over simulations with the true theta as rows."""
    space = inversion.problem.space
    errors = space.to_params(inversion.estimate(noisy)) - space.to_params(truth.T)
    return np.mean(errors**2, axis=1)


def _with_best_correction(plain: Inversion, noisy: Array, truth: Array) -> tuple[Inversion, Array]:
    """The inversion, corrected if that lowers its held-out errors, and those errors."""
    squares = _mean_square_errors(plain, noisy, truth)
    if len(plain.network.weights) > 1:
        corrected = replace(plain, corrects=True)
        corrected_squares = _mean_square_errors(corrected, noisy, truth)
        if np.mean((corrected_squares / squares)[plain.problem.space.free]) < 1:
            return corrected, np.sqrt(corrected_squares)
    return plain, np.sqrt(squares)


def _own_error(inversion: Inversion, noisy: Array) -> Array:
    """The root mean square distance of the estimates from those of least squares, in theta."""
    problem = replace(inversion.problem, prior=None)
    some = noisy[: _COMPARED if problem.model.vectorized else _COMPARED // 10]
    objective = replace(problem.objective(), target=some)
    distances = inversion.distance_from_least_squares(objective, inversion.estimate(some))
    return np.sqrt(np.mean(distances**2, axis=1))


@document
@dataclass(eq=False, repr=False)
class MLPInverter(Inverter):
    """Learn the map from data to parameters on simulations, then invert new data sets at once.

    Training minimises the error of the parameters that the network gives for simulated data sets.

    Parameters are drawn from the prior, if it covers them all, or else evenly within the bounds.
    A network returns the mean of all parameter sets that fit, which may itself fit badly, so
    every estimate is checked against its data.

    Parameters
    ----------
    forward : callable or None
        As for `NewtonInverter`. `fit_pairs` needs none.
    p0 : sequence or dict, optional
        Only needed to give the length or the names of a parameter vector.
    {parameters}
    hidden_layer_sizes : tuple of int, default=(48, 48, 48)
        Of scikit-learn's ``MLPRegressor``. With ``()``, least squares finds the linear inverse.
    n_simulations : int, default=50000
        A tenth of them are held out, to stop the training and to measure its error.
    noise_range : pair of float, optional
        Train on noise levels spread log-evenly over this range; they multiply sigma, if that is
        given. By default sigma alone, or else the level that a least-squares fit to y leaves.
    polish : bool, default=False
        Refine each estimate with the Newton engine.
    max_iter : int, default=300
        The most passes over the simulations. Training stops early when the held-out error stalls,
        or comes within 3% of that of least squares.
    vectorized, n_jobs, verbose : optional
        As for `NewtonInverter`.
    {seed}

    Attributes
    ----------
    {attributes}
    held_out_error_ : ndarray of shape (n_params,)
        The root mean square error on simulations that were not trained on, before any polish.
        ``stderr_`` adds the network's distance from least squares to the error of least squares.
    inverse_matrix_ : ndarray of shape (n_free_params, n_values)
        With no hidden layer: the change of the parameters for a change of the data.

    See Also
    --------
    BatchInverter : Many data sets at the same x.

    Examples
    --------
    >>> import numpy as np
    >>> from skinv import MLPInverter
    >>> x = np.linspace(0, 1, 10)
    >>> line = MLPInverter(lambda x, a, b: a + b * x, bounds=(-5, 5), hidden_layer_sizes=())
    >>> line.set_params(random_state=0).fit(x, sigma=0.01).invert([1 + 2 * x]).round(2)
    array([[1., 2.]])
    """

    forward: Any = None
    p0: Any = None
    _: KW_ONLY
    bounds: Any = None
    fixed: Any = None
    log_params: Any = None
    prior: GaussianPrior | None = None
    hidden_layer_sizes: Any = (48, 48, 48)
    n_simulations: int = 50_000
    noise_range: Any = None
    polish: bool = False
    max_iter: int = 300
    vectorized: bool | str = "auto"
    n_jobs: int | None = None
    verbose: bool = False
    random_state: Seed = None
    tied: Any = None
    nan_policy: str = "raise"

    if TYPE_CHECKING:
        held_out_error_: Array
        inverse_matrix_: Array
        _network_state: dict[str, Any]
        _inversion_state: dict[str, Any]

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, sigma: Any = None) -> Self:
        """Train for data measured at X, and invert y.

        Parameters
        ----------
        X, sample_weight, sigma : array-like
            As for `NewtonInverter`. They hold for every data set given to `invert`.
        y : array-like, optional
            One data set. Without it only `invert` and ``held_out_error_`` are available, and
            sigma or `noise_range` is needed.

        Returns
        -------
        self
            The fitted estimator.
        """
        if y is not None:
            return super().fit(X, y, sample_weight, sigma)
        if sigma is None and self.noise_range is None:
            raise ValueError(
                "Without sigma or noise_range, fit requires y to be passed, but the target y is "
                "None."
            )
        with np.errstate(all="ignore"), Progress("MLPInverter", verbose=self.verbose) as progress:
            statement = self._statement()
            columns = statement.columns_for(X, np.zeros(len(X)))
            inputs = as_model_reads(self.forward, take_columns(X, columns) if columns else X)
            table = as_table("X", inputs)[0]
            convention, space = statement.read_model(
                table, None, self.p0, columns, names=column_names(X)
            )
            data = read_data(inputs, convention.zeros(len(table)), sample_weight, sigma)
            problem = statement.assemble(data, convention, space)
            fitted = self._train(problem, progress)[1]
        fitted.update(
            stated_attributes(problem),
            _optimum=space.start,
            _space_state=space.to_state(),
            param_names_=space.names,
        )
        self._commit(X, fitted, [])
        return self

    def fit_pairs(self, D: Any, params: Any) -> Self:
        """Train on pairs of your own, with no forward model. Estimates cannot then be checked.

        Parameters
        ----------
        D : array-like of shape (n_pairs, n)
            Data sets, with the noise that new ones will have.
        params : array-like of shape (n_pairs, n_params)
            The parameters of each.

        Returns
        -------
        self
            Ready for `invert`.
        """
        inputs, outputs = as_table("D", D)[0], as_table("params", params)[0]
        if len(inputs) != len(outputs) or len(inputs) < 10 or self.polish:
            raise ValueError(
                "fit_pairs needs as many rows of D as of params, at least 10, and polish=False; "
                f"got {len(inputs)} and {len(outputs)} rows."
            )
        rng = make_generator(self.random_state)
        order = rng.permutation(len(inputs))
        with Progress("MLPInverter", verbose=self.verbose) as progress:
            network, held = self._learn(
                inputs[order], outputs[order], lambda clean: clean, rng, progress
            )
        error = np.sqrt(np.mean((network(held[0]) - held[1]) ** 2, axis=0))
        fitted = {
            "_network_state": vars(network),
            "held_out_error_": error,
            "n_iter_": network.n_epochs,
        }
        if len(network.weights) == 1:
            fitted["inverse_matrix_"] = network.weights[0].T
        self._commit(None, fitted, [])
        return self

    def _learn(
        self,
        clean: Array,
        outputs: Array,
        add_noise: Callable[[Array], Array],
        rng: np.random.Generator,
        progress: Progress,
        problem: Problem | None = None,
    ) -> tuple[Network, tuple[Array, Array]]:
        """The trained network, and the noisy inputs and the outputs that were held out."""
        sizes = np.ravel(self.hidden_layer_sizes).tolist()
        layers = tuple(check_count("Each of hidden_layer_sizes", size) for size in sizes)
        cut = max(round(_HELD_OUT_SHARE * len(clean)), 1)
        epochs = check_count("max_iter", self.max_iter)
        held = add_noise(clean[-cut:]), outputs[-cut:]
        enough = matches_least_squares(problem, *held) if problem and layers else lambda _: False
        network = Network.train(
            clean[:-cut], outputs[:-cut], add_noise, held, enough, layers, epochs, rng, progress
        )
        return network, held

    def _noise_levels(self, problem: Problem, theta: Array, clean: Array) -> Array:
        """The range to train for: as stated, or else what a least-squares fit leaves of y."""
        if self.noise_range is not None:
            levels = as_finite("noise_range", self.noise_range)
            if levels.shape != (2,) or not 0 < levels[0] <= levels[1]:
                raise ValueError(
                    f"noise_range must be (low, high) above 0; got {self.noise_range!r}."
                )
            return levels
        if problem.data.noise.known:
            return np.ones(2)
        objective = replace(problem, prior=None).objective()
        nearest = np.argsort(objective.cost(clean))[:8]
        settings = Settings(max_iter=100, tol=1e-4, exact=False)
        cost = fit(objective, theta[nearest].T, settings, persist=False).cost.min()
        dof = clean.shape[1] - theta.shape[1]
        spread = float(np.sqrt(clean.var(axis=0).mean()))
        # Exact data still leave the network's own error.
        return np.full(2, max(np.sqrt(cost / dof) if dof > 0 else 0, 0.003 * spread))

    def _train(self, problem: Problem, progress: Progress) -> tuple[Inversion, dict[str, Any]]:
        check_option("polish", self.polish, (True, False))
        if problem.fits_noise:
            raise ValueError(
                "MLPInverter is trained for one kind of noise, so it takes no noise_model but "
                "'white'. Pass the noise as sigma, or use NewtonInverter."
            )
        rng = make_generator(self.random_state)
        theta, clean = simulate(problem, rng, check_count("n_simulations", self.n_simulations, 20))
        low, high = self._noise_levels(problem, theta, clean)

        def add_noise(values: Array) -> Array:
            levels = low * (high / (low or 1)) ** rng.random((len(values), 1))
            return values + levels * rng.standard_normal(values.shape)

        network, (noisy, truth) = self._learn(clean, theta, add_noise, rng, progress, problem)
        plain = Inversion(network, problem, float(high))
        inversion, held_out_error = _with_best_correction(plain, noisy, truth)
        inversion.own_error = _own_error(inversion, noisy)
        fitted = {
            "_network_state": vars(network),
            "_inversion_state": {
                "noise": float(high),
                "corrects": inversion.corrects,
                "own_error": inversion.own_error,
            },
            "held_out_error_": held_out_error,
            "n_iter_": network.n_epochs,
        }
        if len(network.weights) == 1:
            size = problem.model.size
            fitted["inverse_matrix_"] = np.array(
                [problem.data.noise.whiten_adjoint(w, size) for w in network.weights[0].T]
            )
        return inversion, fitted

    def _solve(self, problem: Problem, progress: Progress) -> NonlinearFit:
        inversion, fitted = self._train(problem, progress)
        objective = problem.objective()
        theta = inversion.estimate(objective.target[:, : objective.n_data])
        if self.polish:
            solution = inversion.refine(objective, theta, Settings())
        else:
            solution = Solution.at(theta, objective.energy(theta))
        result = NonlinearFit(problem, solution, fitted)
        if not self.polish:
            result.errors = inversion.errors(objective, solution)
        if not inversion.reproduces(objective.misfit(objective.values(solution.theta)))[0]:
            message = f"Not converged: the network's estimate does not reproduce the data. {REMEDY}"
            result.notices.append(Notice(message, ConvergenceWarning))
        return result

    def _check_fitted(self) -> None:
        super()._check_fitted()
        if not hasattr(self, "params_"):
            raise NotFittedError(
                "This network was trained without y. Use invert, or pass y to fit."
            )

    def _inversion(self) -> Inversion:
        polish = Settings(tol=BATCH_TOL, exact=False) if self.polish else None
        network = Network(**self._network_state)
        return Inversion(
            network,
            StoredFit(self._statement(), self).problem(),
            **self._inversion_state,
            polish=polish,
        )

    def invert(self, D: Any) -> Array:
        """The parameters of new data sets. A warning counts estimates that do not fit their data.

        Parameters
        ----------
        D : array-like of shape (n_sets, n) or (n,)
            Data sets measured at the X of `fit`, each shaped like y; or a single one.

        Returns
        -------
        ndarray of shape (n_sets, n_params) or (n_params,)
            The estimates.
        """
        super()._check_fitted()
        simulated = hasattr(self, "_inversion_state")
        network = Network(**self._network_state)
        like = self._data_state["y"] if simulated else network.centre
        sets = as_numbers("D", D, allow_complex=like.dtype.kind == "c").astype(
            like.dtype, copy=False
        )
        if like.shape not in (sets.shape, sets.shape[1:]) or mask_of(D) is not None:
            raise ValueError(
                f"D has shape {sets.shape}, but the network needs whole, unmasked data sets of "
                f"shape {like.shape}, one a row. BatchInverter with NewtonInverter takes gaps."
            )
        check_finite("D", sets, remedy="Remove that data set, or fill it in.")
        flat = flatten(sets.reshape(-1, *like.shape), 1)
        if simulated:
            params, _, good = self._inversion()(flat)
            if not good.all():
                warn(
                    f"For {np.sum(~good)} of {len(good)} data sets (first in row {good.argmin()}) "
                    f"the estimate does not reproduce the data. {REMEDY}",
                    ConvergenceWarning,
                )
        else:
            params = network(flat)
        return params[0] if sets.shape == like.shape else params

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        if own_sigma:
            raise ValueError("MLPInverter is trained for one sigma. Pass that, and a noise_range.")
        return NetworkFitter(fit_inner(clone(self), example)._inversion(), example)

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        if not counts:
            return NetworkFitter(self._inversion(), call)
        # The network needs every row, so drawn rows go to least squares.
        return EngineFitter.near(self._stored(), call, Settings(tol=BATCH_TOL, exact=False))
