"""What estimators with a row of results for each of many fits share."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skinv._core.arguments import check_confidence
from skinv._core.data.fitted_noise import NoiseShape, describe_noise
from skinv._core.data.observations import Data
from skinv._core.data.tables import omits_nan
from skinv._core.many.protocol import Errors, FitCall, Fits
from skinv._core.many.running import list_reasons
from skinv._core.model.calling import Convention
from skinv._core.model.failures import is_failure
from skinv._core.model.forward import ForwardModel
from skinv._core.model.parameters import ParameterSpace
from skinv._core.notebook import MOST_ROWS
from skinv._core.pipelines import innermost
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import FitWarning, Notice
from skinv._nonlinear.estimators.base import ForwardInverter, Inverter
from skinv._nonlinear.many.engine import EngineFitter, read_call
from skinv._nonlinear.problem.errors_in_variables import DistanceStatement
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.results.intervals import reach_of, wald_intervals
from skinv._nonlinear.results.likelihood import Likelihood
from skinv._nonlinear.results.messages import CONVERGED
from skinv._nonlinear.results.named import CurveResults
from skinv._nonlinear.results.spread import Linearised
from skinv._nonlinear.results.stored_fit import critical_value

# An error that this many data sets all raise is put down to the arguments.
_MOST_EXAMPLES = 20
# Beyond these, the covariances of all fits would take too much memory, and are not kept.
_MOST_WITH_COVARIANCE = 40
_MOST_COVARIANCE_BYTES = 2**30


def set_up(
    make: Callable[[FitCall], Any], examples: Iterable[FitCall]
) -> tuple[Any, FitCall] | None:
    """Call `make` on the first example for which it works, and return that example too.

    So a wrong argument raises, but one bad data set does not. Without examples it gives None.
    """
    errors: list[Exception] = []
    for example in itertools.islice(examples, _MOST_EXAMPLES):
        try:
            return make(example), example
        except Exception as error:
            if not is_failure(error):
                raise
            errors.append(error)
    if errors:
        raise errors[0]
    return None


def affordable_errors(count: int, width: int) -> Errors:
    small = width <= _MOST_WITH_COVARIANCE and 8 * count * width**2 <= _MOST_COVARIANCE_BYTES
    return Errors.COVARIANCE if small else Errors.STDERR


def notices_of(fits: Fits, kind: str, which: Callable[[list[int]], str]) -> list[Notice]:
    """One warning for the failed fits and one for the doubtful; `which` names their rows.

    A set that is wholly masked was left out on purpose, and is in neither.
    """
    notices = []
    count = len(fits.params)
    for converged, what, category in (
        (False, "failed or did not converge; converged_ tells which", ConvergenceWarning),
        (True, "converged, but should not be trusted; trusted_ tells which", FitWarning),
    ):
        reasons = {
            row: notice.message
            for row, notice in fits.reasons.items()
            if fits.converged[row] == converged and notice.reason != Reason.NO_DATA
        }
        if reasons:
            message = (
                f"{len(reasons)} of {count} {kind} ({which(sorted(reasons))}) {what}, and "
                f"message_ why.{list_reasons(reasons.values())}"
            )
            notices.append(Notice(message, category))
    return notices


def attributes_of(
    fits: Fits, names: list[str], shape: tuple[int, ...], example: Problem | None
) -> dict[str, Any]:
    """The fitted attributes, laid out in `shape`, for the named parameters alone."""
    size = len(names)
    trusted = fits.converged.copy()
    trusted[list(fits.reasons)] = False
    by_row = {
        "params_": fits.params[:, :size],
        "stderr_": fits.stderr[:, :size],
        "covariance_": None if fits.covariance is None else fits.covariance[:, :size, :size],
        "misfit_": fits.misfit,
        "dof_": fits.dof,
        "converged_": fits.converged,
        "trusted_": trusted,
        "_error_dof": fits.error_dof,
        "_n_used": fits.n_used,
        "_noise_level": fits.noise_level,
        "_deviance": fits.deviance,
        "_noise_shape": fits.optional.get("noise_shape"),
        "_response_levels": fits.optional.get("response_levels"),
    }
    laid_out = {
        name: None if rows is None else rows.reshape(shape + rows.shape[1:])
        for name, rows in by_row.items()
    }
    return laid_out | {
        "param_names_": names,
        "evaluation_": fits.evaluation,
        "_reasons": {row: notice.message for row, notice in fits.reasons.items()},
        "_space_state": example and example.space.to_state(),
        "_convention_state": example and dict(vars(example.model.convention)),
    }


def problem_of(estimator: Any, fitter: Any, example: FitCall) -> Problem | None:
    """As an inverter states it for one data set; None for any other estimator."""
    if isinstance(fitter, EngineFitter):
        return fitter.problem
    if not isinstance(estimator, Inverter):
        return None
    statement = estimator._statement()
    data = read_call(statement, example)
    data.x_variance = np.zeros(data.X.shape) if isinstance(statement, DistanceStatement) else None
    return statement.problem(data)


class ManyFits(CurveResults):
    """Arrays have leading axes over the fits. The estimators explain the public ones."""

    estimator: Any
    covariance_: Array | None
    misfit_: Array
    dof_: Array
    converged_: Array
    trusted_: Array
    evaluation_: str
    # The fields of `Fits`.
    _error_dof: Array
    _n_used: Array
    _noise_level: Array
    _deviance: Array
    _response_levels: Array | None = None
    _noise_shape: Array | None = None
    _reasons: dict[int, str]
    # These are None unless the estimator is an inverter.
    _space_state: dict[str, Any] | None
    _convention_state: dict[str, Any] | None

    @property
    def message_(self) -> Array:
        """For each fit: that it converged, or why it should not be trusted."""
        self._check_fitted()
        messages = np.empty(self.converged_.size, dtype=object)
        messages[:] = CONVERGED
        messages[list(self._reasons)] = np.array(list(self._reasons.values()), dtype=object)
        return messages.reshape(self.converged_.shape)

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        """Confidence intervals from the standard errors, as for a single fit.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The probability that an interval holds the truth.

        Returns
        -------
        ndarray of shape (..., n_params, 2)
            The lower and upper ends, for each fit.
        """
        self._warn_of_noise()
        critical = critical_value(check_confidence(confidence_level), self._error_dof)
        reach = reach_of(critical[..., None], self.stderr_)
        return wald_intervals(self.params_, reach, self._space())

    def _overview(self) -> list[list[str]]:
        """How each parameter is spread over the trusted fits."""
        size = len(self.param_names_)
        trusted = self.trusted_.ravel()
        params, stderr = (part.reshape(-1, size)[trusted] for part in (self.params_, self.stderr_))
        rows = [["parameter", "median", "5% of fits below", "5% above", "median std. error"]]
        for name, values, errors in zip(self.param_names_[:MOST_ROWS], params.T, stderr.T):
            if trusted.any():
                numbers = [*np.quantile(values, [0.5, 0.05, 0.95]), np.median(errors)]
                rows.append([name, *(f"{number:.5g}" for number in numbers)])
        return rows

    def _space(self) -> ParameterSpace | None:
        """For its bounds and its log parameters."""
        return ParameterSpace.from_state(self._space_state) if self._space_state else None

    def _omits_nan(self) -> bool:
        return omits_nan(innermost(self))

    def _spread(self) -> Linearised:
        self._check_fitted()
        if self.covariance_ is None:
            raise ValueError(
                "These fits keep no covariance_: they are too many or too large, their estimator "
                "has none, or an earlier release made them. Fit fewer at a time, or use "
                "BootstrapCI."
            )
        size = len(self.param_names_)
        return Linearised(
            names=self.param_names_,
            shape=self.params_.shape[:-1],
            params=self.params_.reshape(-1, size),
            covariance=self.covariance_.reshape(-1, size, size),
            dof=self._error_dof.ravel(),
            space=self._space(),
        )

    def _likelihood(self) -> Likelihood:
        self._check_fitted()
        # An estimated noise level counts as a parameter.
        n_params = self._n_used - self.dof_ + np.isfinite(self._error_dof)
        n_params += self._shapes().n_params().reshape(n_params.shape)
        return Likelihood(self._deviance, n_params, self._n_used)

    def _shapes(self, n_responses: int = 1) -> NoiseShape:
        """Of the noise of each fit."""
        return NoiseShape.from_stored(self._noise_shape, self.dof_.size, n_responses)

    def _described_noise(self) -> tuple[Any, dict[str, Any]]:
        if self._convention_state is None:
            raise AttributeError("This needs an inverter inside, fitted by a recent release.")
        return describe_noise(self._noise_shape, self._noise_level)

    def _space_at(self, params: Array) -> ParameterSpace:
        """With its start at these parameters."""
        assert self._space_state is not None
        state: dict[str, Any] = self._space_state | {"start": params, "origin": None}
        return ParameterSpace.from_state(state, self.estimator._statement().tied)

    def _problem_at(self, data: Data, params: Array) -> Problem:
        """One of the fits, stated again at its solution."""
        assert self._convention_state is not None
        convention = Convention(**self._convention_state)
        with np.errstate(all="ignore"):
            return self.estimator._statement().assemble(data, convention, self._space_at(params))

    def _may_check_noise(self) -> bool:
        """Whether the fits could be made again with a `noise_model`."""
        if self._convention_state is None or not isinstance(self.estimator, ForwardInverter):
            return False
        return not isinstance(getattr(self.estimator.prior, "alpha", None), str)

    def _model_at(self, table: Array) -> ForwardModel:
        if self._convention_state is None:
            raise ValueError(
                f"This needs the forward model of an inverter, and {type(self.estimator).__name__} "
                "has none, or was fitted by an earlier release."
            )
        given = self.estimator._statement()
        return ForwardModel(
            given.function, table, Convention(**self._convention_state), given.vectorized
        )

    def _curves_on(self, table: Array, params: Array) -> Array:
        model = self._model_at(table)
        with np.errstate(all="ignore"):
            return model.confirmed(lambda: model(params.T), lambda _: params.T)

    def _curves_at(self, x: Array, params: Array) -> Array:
        return self._curves_on(x[:, None], params)
