"""Many data sets at once, on the Newton engine."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._arrays import as_numbers, as_table, mask_of
from .._data.flat import flatten, unflatten
from .._data.noise import Noise
from .._data.observations import Data, read_data
from .._data.sigma import check_weights, is_covariance, read_noise_terms
from .._model.parameters import Origin, is_extreme, read_start
from .._newton.checks import check_jacobian, linear_mask
from .._newton.differences import best_slopes
from .._newton.engine import Settings
from .._newton.fitting import fit, robust_std, with_absolute_loss
from .._newton.solution import Solution, Status
from .._newton.uncertainty import Uncertainty, assess
from .._newton.verdict import judge
from .._nonlinear.objective import Objective
from .._nonlinear.problem import Problem
from .._nonlinear.statement import Statement
from .._results.report import NO_FREEDOM, STOP_MESSAGES, UNDETERMINED, VERDICTS
from .._results.stored_fit import StoredFit
from .._starts.batch import starts_for_batch
from .._starts.local import MOST_SEARCHED, search_starts
from .._typing import Array
from .clones import CloneFitter
from .protocol import DataSets, Errors, FitCall, Fits, Fitter

RESAMPLE_TOL = 1e-5
_VALUES_PER_TASK, _LOOPED_SETS_PER_TASK = 400_000, 32
_COVARIANCE_VALUES_PER_TASK = 2_000_000
NOT_FINITE = "The data hold NaN or inf that is not masked."
NO_DATA = "Every value is masked."
_BAD_SIGMA = "sigma is zero, negative, NaN or inf at a value that is not masked."
_FAULTS_OF_DATA = (NOT_FINITE, NO_DATA, _BAD_SIGMA, NO_FREEDOM)


def flat_sets(y: Array) -> tuple[Array, Array | None]:
    """Data sets as rows of real values, with zeros under the mask; and the mask."""
    values, mask = as_numbers("D", y, allow_complex=True), mask_of(y)
    return flatten(values if mask is None else np.where(mask, 0, values), 1), mask


def has_mask_of(mask: Array | None, y: Any) -> Array:
    """Which sets are masked just where y is; one flag for all if none of them has a mask."""
    own = mask_of(y)
    if mask is None:
        return np.array([own is None])
    return np.asarray((flatten(mask, 1) == (False if own is None else own.ravel())).all(axis=1))


@dataclass
class EngineFitter:
    """`problem` is that of the call `base`. Sets take its start, unless p0 is a callable."""

    statement: Statement
    problem: Problem
    base: FitCall
    settings: Settings
    alone: Fitter | None = None  # makes single fits

    def __post_init__(self) -> None:
        problem = self.problem
        # Workers share out the data sets, so they must not start workers of their own.
        problem.model.n_jobs = 1
        with np.errstate(all="ignore"):
            objective, start = problem.objective(), problem.start
            if len(start):
                # This settles whether the model can be batched.
                best_slopes(replace(objective, jacobian=None), start, objective.values(start))
                if problem.jac is not None:
                    check_jacobian(problem, start)
            self.linear = linear_mask(problem)

    @classmethod
    def fresh(cls, estimator: Any, example: FitCall, settings: Settings) -> Self:
        statement = estimator._statement()
        problem = statement.problem(_read_call(statement, example))
        space = problem.space
        if space.origin is not None and problem.objective().energy(problem.start)[0] == np.inf:
            # The checks of the model need a point at which it is finite.
            found = search_starts(problem, space.not_given(), None).params
            problem.space = replace(space, start=found[0]) if found else space
        if is_extreme(problem.start):
            problem.space = replace(space.started_at(problem.space.start), origin=space.origin)
        problem.check_start()
        alone = CloneFitter(estimator, example, space.names, len(space.names))
        return cls(statement, problem, example, settings, alone)

    @classmethod
    def near(cls, fit: StoredFit, call: FitCall, settings: Settings) -> Self:
        """For resamples, which start from the solution for the data."""
        return cls(replace(fit.statement, p0=None), fit.problem(), call, settings)

    @property
    def names(self) -> list[str]:
        return self.problem.space.names

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def sets_per_task(self) -> int:
        model = self.problem.model
        most = min(_VALUES_PER_TASK // model.size, _COVARIANCE_VALUES_PER_TASK // self.width**2)
        return max(most if model.vectorized else min(most, _LOOPED_SETS_PER_TASK), 1)

    @property
    def _searches(self) -> bool:
        guessed = self.problem.space.not_given(Origin.GUESSED)
        return bool(guessed.any()) and len(guessed) <= MOST_SEARCHED

    def __call__(self, sets: DataSets, errors: Errors) -> Fits:
        fits = self._fit_all(sets, errors)
        searched_together = self.problem.model.vectorized and self.problem.has_curve
        if self.alone is not None and self._searches and not searched_together:
            # Candidates cannot be shared, so a set in doubt gets the search of a single fit.
            rows = [row for row, why in fits.reasons.items() if why not in _FAULTS_OF_DATA]
            found = self.alone(sets.take(np.array(rows, int)), errors)
            fits.reasons = {row: why for row, why in fits.reasons.items() if why in _FAULTS_OF_DATA}
            fits.put(np.array(rows, int), found)
        return fits

    def _fit_all(self, sets: DataSets, errors: Errors) -> Fits:
        problem = self.problem
        if sets.y is None:
            assert sets.counts is not None
            counts = sets.counts.take(problem.data.row_of_value, axis=1)
            return self._fit(problem, problem.objective(None, counts), problem.start, errors)
        flat, mask = flat_sets(sets.y)
        if sets.sigma is None and has_mask_of(mask, self.base.y).all():
            return self._fit_with_one_noise(problem, flat, errors)
        own_covariance = sets.sigma is not None and is_covariance(sets.sigma[0], problem.data.y)
        # A covariance mixes the values of a set, and a callable loss may do so.
        if own_covariance or problem.data.noise.is_correlated or callable(self.statement.loss):
            return self._fit_noise_by_noise(sets, flat, mask, errors)
        return self._fit_with_own_noise(sets, flat, mask, errors)

    def _fit_with_one_noise(self, problem: Problem, flat: Array, errors: Errors) -> Fits:
        data = problem.data
        each = (replace(data, y=unflatten(row, data.y)) for row in flat)
        fits = self._start_and_fit(problem, lambda p: p.objective(flat), each, errors)
        if not fits.converged.all():
            fits.discard(~np.isfinite(data.noise.select(flat)).all(axis=1), NOT_FINITE)
        return fits

    def _fit_noise_by_noise(
        self, sets: DataSets, flat: Array, mask: Array | None, errors: Errors
    ) -> Fits:
        """Sets with the same mask and sigma are fitted together."""
        alike: dict[bytes, list[int]] = {}
        for row in range(len(sets)):
            parts = [] if mask is None else [mask[row]]
            if sets.sigma is not None:
                parts += [np.asarray(sets.sigma[row]), np.ma.getmaskarray(sets.sigma[row])]
            alike.setdefault(b"".join(part.tobytes() for part in parts), []).append(row)
        fits, shared = Fits.failed(len(sets), self.width), self.problem
        for rows in map(np.array, alike.values()):
            if mask is not None and mask[rows[0]].all():
                fits.put(rows, Fits.failed(len(rows), self.width, NO_DATA))
                continue
            call = sets.call(rows[0], self.base)
            zeros = np.ma.array(0 * shared.data.y, mask=np.ma.getmask(call.y))
            data = _read_call(self.statement, call._replace(y=zeros))
            problem = self.statement.assemble(data, shared.model.convention, shared.space)
            problem.model = shared.model
            fits.put(rows, self._fit_with_one_noise(problem, flat[rows], errors))
        return fits

    def _fit_with_own_noise(
        self, sets: DataSets, flat: Array, mask: Array | None, errors: Errors
    ) -> Fits:
        data, arguments = self.problem.data, self.base.arguments
        missing = np.zeros((len(sets), *data.y.shape), bool)
        if mask is not None:
            missing = mask.reshape(missing.shape)
        if (rows := as_table("X", self.base.X)[1]) is not None:
            missing = missing | rows.reshape((-1,) + (1,) * (data.y.ndim - 1))
        weight = arguments.get("sample_weight")
        own = read_noise_terms(
            data.y,
            missing,
            None if weight is None else check_weights(weight, len(data.y)),
            arguments.get("sigma") if sets.sigma is None else sets.sigma,
            self.statement.theory_cov,
            sigma_by_set=sets.sigma is not None,
        )
        used = own.used
        assert used is not None
        each = (
            Data(data.X, unflatten(row, data.y), Noise(own.known, np.flatnonzero(kept)))
            for row, kept in zip(flat, used)
        )
        problem = replace(self.problem, data=replace(data, noise=Noise(own.known)))
        terms = replace(own, used=None) if used.all() else own
        fits = self._start_and_fit(problem, lambda p: p.objective(flat, own=terms), each, errors)
        if own.std is not None:
            fits.discard(np.isnan(own.std + 0 * used).any(axis=1), _BAD_SIGMA)
        fits.discard((used & ~np.isfinite(flat)).any(axis=1), NOT_FINITE)
        fits.discard(~used.any(axis=1), NO_DATA)
        return fits

    def _start_and_fit(
        self,
        problem: Problem,
        objective_of: Callable[[Problem], Objective],
        each: Iterator[Data],
        errors: Errors,
    ) -> Fits:
        start = problem.start
        if callable(self.statement.p0):
            start = self._users_starts(each)
        elif self._searches and problem.model.vectorized and problem.has_curve:
            start = starts_for_batch(problem, objective_of)
        return self._fit(problem, objective_of(problem), start, errors)

    def _users_starts(self, each: Iterator[Data]) -> Array:
        space, starts = self.problem.space, []
        for data in each:
            start = np.full(self.width, np.nan)
            with suppress(ArithmeticError, ValueError):
                if len(data.values) and np.isfinite(data.values).all():
                    given = read_start(self.statement.start_for(data), space.names)
                    start = np.where(np.isnan(given), space.start, given)
            starts.append(np.clip(start, space.lower, space.upper))
        return space.to_theta(np.array(starts).T)

    def _fit(self, problem: Problem, objective: Objective, start: Array, errors: Errors) -> Fits:
        def run() -> tuple[Objective, Solution]:
            scaled, origin = objective, start
            if problem.loss_scale is None:
                pilot = with_absolute_loss(objective)
                origin = fit(pilot, start, self.settings, linear=self.linear).theta
                scaled = replace(objective, scale=robust_std(pilot, origin))
            return scaled, fit(scaled, origin, self.settings, linear=self.linear)

        space = problem.space
        scaled, solution = problem.model.confirmed(
            run, lambda result: space.to_params(np.hstack([result[1].theta, start[:, :1]]))
        )
        found = assess(scaled, solution, problem.noise_is_known) if errors else None
        return describe_fits(problem, scaled, solution, found, errors)


def _read_call(statement: Statement, call: FitCall) -> Data:
    weight, sigma = map(call.arguments.get, ("sample_weight", "sigma"))
    return read_data(call.X, call.y, weight, sigma, statement.theory_cov)


def describe_fits(
    problem: Problem,
    objective: Objective,
    solution: Solution,
    found: Uncertainty | None,
    errors: Errors,
) -> Fits:
    space = problem.space
    params = space.to_params(solution.theta)
    fits = Fits.failed(params.shape[1], len(params))
    fits.params, fits.converged, fits.degenerate = params.T, solution.converged, solution.degenerate
    for status in np.unique(solution.status[~solution.converged]):
        fits.explain(solution.status == status, STOP_MESSAGES[status])
    if found is not None:
        fits.stderr[:], fits.misfit = 0, found.misfit
        fits.stderr[:, space.free] = (found.stderr * space.slopes(params)).T
        if errors == Errors.COVARIANCE:
            root = np.zeros((len(params), *found.root.shape[1:]))
            root[space.free] = found.root * space.slopes(params)[:, None]
            fits.covariance = np.einsum("ijb,kjb,b->bik", root, root, found.dispersion)
        fits.explain(np.isinf(found.dispersion), NO_FREEDOM)
        fits.degenerate = np.asarray(found.undetermined.any(axis=0))
        verdict = judge(problem, objective, solution.theta, found.misfit, found.dof)
        for kind in np.unique(verdict[verdict > 0]):
            fits.explain(verdict == kind, VERDICTS[kind])
    fits.explain(fits.degenerate, UNDETERMINED)
    fits.discard(np.isinf(solution.cost), STOP_MESSAGES[Status.BAD_START])
    return fits
