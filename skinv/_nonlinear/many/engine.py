"""Many data sets at once, on the Newton engine."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from skinv._core.data.arrays import flatten, mask_of, unflatten
from skinv._core.data.censoring import with_censoring
from skinv._core.data.noise import Noise
from skinv._core.data.observations import Data
from skinv._core.data.sigma import check_weights, is_covariance, read_noise_terms
from skinv._core.many.clones import CloneFitter
from skinv._core.many.protocol import (
    NO_DATA,
    NOT_FINITE,
    DataSets,
    Errors,
    FitCall,
    Fits,
    Fitter,
    flat_sets,
)
from skinv._core.model.looping import values_for_workers
from skinv._core.model.parameters import Origin, is_extreme, read_start
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._nonlinear.local.checks import check_jacobian, linear_mask
from skinv._nonlinear.local.differences import best_slopes
from skinv._nonlinear.local.fitting import fit, fit_pilot
from skinv._nonlinear.local.solution import Settings, Solution
from skinv._nonlinear.problem.objective import Objective
from skinv._nonlinear.problem.problem import Problem
from skinv._nonlinear.problem.statement import Statement
from skinv._nonlinear.results.errors import assess
from skinv._nonlinear.results.noise_fit import fit_noise, with_noise_of_the_data
from skinv._nonlinear.results.stored_fit import StoredFit
from skinv._nonlinear.starts.batch import starts_for_batch
from skinv._nonlinear.starts.borrowing import borrowed_starts
from skinv._nonlinear.starts.local import MOST_SEARCHED, search_starts
from skinv._nonlinear.starts.peaks import has_peaks

from .describing import describe_fits

# Resamples scatter by a standard error, so they need fewer digits than the fit to the data.
RESAMPLE_TOL = 1e-5
# Up to this many sets, each can afford the search for a start that a single fit makes.
FEW_SETS = 12
# The arrays of a task take a few megabytes each, which spreads the cost of Python's calls.
VALUES_PER_TASK = 400_000
# The cost of a search is mostly fixed, so it is shared by as many sets as can be.
_VALUES_PER_SEARCH = 5_000_000
# A compiled fit is so quick that the checks of such a task would be a third of its time.
_TIMES_IF_COMPILED = 4
_COVARIANCE_VALUES_PER_TASK = 2_000_000
# A model that is called once for each set gains nothing from large tasks.
LOOPED_SETS_PER_TASK = 32
_BAD_SIGMA = Notice(
    "sigma is zero, negative, NaN or inf at a value that is not masked.", reason=Reason.BAD_DATA
)
_BAD_FIXED = Notice("A value in fixed is NaN or inf.", reason=Reason.BAD_DATA)


def has_mask_of(mask: Array | None, y: Any) -> Array:
    """Which sets are masked just where y is; one flag for all if none of them has a mask."""
    own = mask_of(y)
    if mask is None:
        return np.array([own is None])
    return np.asarray((flatten(mask, 1) == (False if own is None else own.ravel())).all(axis=1))


def _sets_with_equal_noise(sets: DataSets, mask: Array | None) -> list[Array]:
    """The rows of the sets, grouped by their mask and their sigma."""
    alike: dict[bytes, list[int]] = {}
    for row in range(len(sets)):
        parts = [] if mask is None else [mask[row]]
        if sets.sigma is not None:
            parts += [np.asarray(sets.sigma[row]), np.ma.getmaskarray(sets.sigma[row])]
        alike.setdefault(b"".join(part.tobytes() for part in parts), []).append(row)
    return [np.array(rows) for rows in alike.values()]


class _Job(NamedTuple):
    sets: DataSets
    errors: Errors
    search: bool  # whether to search for the starts that were not given


def refit_alone(
    fits: Fits, alone: Fitter, sets: DataSets, errors: Errors, wanted: Iterable[int]
) -> Fits:
    """Give these sets the search of a single fit, unless their data are to blame."""
    of_data = Reason.NO_DATA | Reason.BAD_DATA
    hopeless = {row for row, notice in fits.reasons.items() if notice.reason & of_data}
    rows = np.array([row for row in wanted if row not in hopeless], int)
    for row in rows.tolist():
        fits.reasons.pop(row, None)
    fits.put(rows, alone(sets.take(rows), errors))
    return fits


@dataclass
class EngineFitter:
    """Fits many data sets as one batch of problems.

    The sets are sorted by the noise that they share, given their starts, and solved. `problem` is
    that of the call `base`. Sets take its start, unless p0 is a callable or a search is needed.
    """

    statement: Statement
    problem: Problem
    base: FitCall
    settings: Settings
    alone: Fitter | None = None  # makes single fits, with their full search for a start

    def __post_init__(self) -> None:
        problem = self.problem
        # Workers share out the data sets, so they must not start workers of their own.
        problem.model.n_jobs = 1
        with np.errstate(all="ignore"):
            objective = problem.objective()
            start = problem.start
            if len(start) and not (problem.model.integrates and problem.jac is None):
                # Taking finite differences once settles whether the model can be batched.
                plain = replace(objective, jacobian=None, calculus=None)
                best_slopes(plain, start, objective.values(start))
                if problem.jac is not None:
                    problem.jac_error = check_jacobian(problem, start)
            self.linear = linear_mask(problem)

    @classmethod
    def fresh(cls, estimator: Any, problem: Problem, example: FitCall, settings: Settings) -> Self:
        """For new data sets, of which `example` is one and has this `problem`."""
        statement = estimator._statement()
        space = problem.space
        if space.origin is not None and problem.objective().energy(problem.start)[0] == np.inf:
            # The checks of the model need a point at which it is finite.
            found = search_starts(problem, space.not_given(), None).params
            if found:
                problem.space = replace(space, start=found[0])
        if is_extreme(problem.start):
            # Rescale the parameters to the size of their start.
            problem.space = replace(space.started_at(problem.space.start), origin=space.origin)
        problem.check_start()
        alone = CloneFitter(estimator, example, space.names, len(space.names))
        return cls(statement, problem, example, settings, alone)

    @classmethod
    def near(cls, fit: StoredFit, call: FitCall, settings: Settings) -> Self:
        """For resamples, which start from the solution for the data."""
        problem = replace(fit.problem(), noise_filter=None)
        return cls(replace(fit.statement, p0=None), problem, call, settings)

    @property
    def names(self) -> list[str]:
        return self.problem.space.names

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def sets_per_task(self) -> int:
        model = self.problem.model
        values = VALUES_PER_TASK
        if self.searches_together:
            values = _VALUES_PER_SEARCH
        elif model.tracer.compiles:
            values *= _TIMES_IF_COMPILED
        most = min(values // model.size, _COVARIANCE_VALUES_PER_TASK // self.width**2)
        return max(most if model.vectorized else min(most, LOOPED_SETS_PER_TASK), 1)

    def expect(self, count: int) -> bool:
        """Settle how to run the trace, for this many data sets like the problem's."""
        objective = self.problem.objective()
        start = self.problem.start
        if objective.exact and len(start):
            with np.errstate(all="ignore"):
                objective.exact.plan(objective, start, count * objective.n_data)
            if count > LOOPED_SETS_PER_TASK:
                self.problem.model.batch_by_trace()
        return bool(self.problem.model.tracer.compiles)

    def sample(self, fit_one: Callable[[Fitter], Array]) -> Array:
        """The model at the start, and at a point where no parameter has a special value."""
        space = self.problem.space
        params = np.column_stack([space.start, space.generic_point()])
        return values_for_workers(params, self.problem.model)

    @property
    def searches(self) -> bool:
        """Whether some start is only a guess, and a search for a better one is affordable."""
        guessed = self.problem.space.not_given(Origin.GUESSED)
        return bool(guessed.any()) and (len(guessed) <= MOST_SEARCHED or has_peaks(self.problem))

    @property
    def searches_together(self) -> bool:
        """Whether that search can run for all sets at once."""
        return self.searches and self.problem.model.vectorized and self.problem.has_curve

    def __call__(self, sets: DataSets, errors: Errors) -> Fits:
        if self.alone is None or not self.searches:
            return self._fit_all(sets, errors)
        if len(sets) <= FEW_SETS:
            fits = self._fit_all(sets, errors, search=False)
            return refit_alone(fits, self.alone, sets, errors, range(len(sets)))
        fits = self._fit_all(sets, errors)
        if self.searches_together and not has_peaks(self.problem):
            return fits
        return refit_alone(fits, self.alone, sets, errors, list(fits.reasons))

    def _fit_all(self, sets: DataSets, errors: Errors, search: bool = True) -> Fits:
        """Choose the largest batches that the masks and sigmas of the sets allow."""
        problem = self.problem
        job = _Job(sets, errors, search)
        if sets.y is None:
            assert sets.counts is not None
            counts = sets.counts.take(problem.data.row_of_value, axis=1)
            return self.solve(problem, problem.objective(None, counts), problem.start, errors)
        flat, mask = flat_sets(sets.y)
        if sets.sigma is None and has_mask_of(mask, self.base.y).all():
            return self._fit_with_one_noise(problem, flat, job)
        own_covariance = sets.sigma is not None and is_covariance(sets.sigma[0], problem.data.y)
        # A covariance mixes the values of a set, and a callable loss may do so.
        if own_covariance or problem.data.noise.is_correlated or not problem.loss.is_deviance:
            return self._fit_noise_by_noise(job, flat, mask)
        return self._fit_with_own_noise(job, flat, mask)

    def _fit_with_one_noise(self, problem: Problem, flat: Array, job: _Job) -> Fits:
        data = problem.data
        each = (replace(data, y=unflatten(row, data.y)) for row in flat)
        fits = self._start_and_fit(problem, lambda p: p.objective(flat), each, job)
        if not fits.converged.all():
            fits.discard(~np.isfinite(data.noise.select(flat)).all(axis=1), NOT_FINITE)
        return fits

    def _fit_noise_by_noise(self, job: _Job, flat: Array, mask: Array | None) -> Fits:
        """Sets with the same mask and sigma are fitted together."""
        sets = job.sets
        fits = Fits.failed(len(sets), self.width)
        for rows in _sets_with_equal_noise(sets, mask):
            if mask is not None and mask[rows[0]].all():
                found = Fits.failed(len(rows), self.width, NO_DATA)
            else:
                problem = self._problem_with_noise_of(sets.call(rows[0], self.base))
                part = job._replace(sets=sets.take(rows))
                found = self._fit_with_one_noise(problem, flat[rows], part)
            fits.put(rows, found)
        return fits

    def _problem_with_noise_of(self, call: FitCall) -> Problem:
        """Its y is zero, so that NaN in one set does not stop the others with the same noise."""
        shared = self.problem
        zeros = np.ma.array(0 * shared.data.y, mask=np.ma.getmask(call.y))
        data = read_call(self.statement, call._replace(y=zeros))
        problem = self.statement.assemble(data, shared.model.convention, shared.space)
        problem.model = shared.model
        return problem

    def _fit_with_own_noise(self, job: _Job, flat: Array, mask: Array | None) -> Fits:
        """One batch in which each set has its own mask and standard deviations."""
        sets = job.sets
        data = self.problem.data
        arguments = self.base.arguments
        missing = np.zeros((len(sets), *data.y.shape), bool)
        if mask is not None:
            missing = mask.reshape(missing.shape)
        if (rows := data.masked_rows) is not None:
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
        fits = self._start_and_fit(problem, lambda p: p.objective(flat, own=terms), each, job)
        if own.std is not None:
            is_invalid = np.broadcast_to(np.isnan(own.std), used.shape)
            fits.discard(is_invalid.any(axis=1), _BAD_SIGMA)
        fits.discard((used & ~np.isfinite(flat)).any(axis=1), NOT_FINITE)
        fits.discard(~used.any(axis=1), NO_DATA)
        return fits

    def _start_and_fit(
        self,
        problem: Problem,
        objective_of: Callable[[Problem], Objective],
        each: Iterator[Data],
        job: _Job,
    ) -> Fits:
        """`each` yields the data of every set, which only a callable p0 needs."""
        sets = job.sets
        has_rule = callable(self.statement.p0)
        start = self.users_starts(each) if has_rule else problem.start
        if sets.p0 or sets.fixed:
            problem, start = _with_own_values(problem, start, sets)
        may_search = job.search and not has_rule and self.searches_together
        if may_search and problem.space.not_given(Origin.GUESSED).any():
            start = self._searched_starts(problem, objective_of, start, sets)
        fits = self.solve(problem, objective_of(problem), start, job.errors)
        for values in (sets.fixed or {}).values():
            fits.discard(~np.isfinite(values), _BAD_FIXED)
        return fits

    def _searched_starts(
        self,
        problem: Problem,
        objective_of: Callable[[Problem], Objective],
        start: Array,
        sets: DataSets,
    ) -> Array:
        """From one search for all sets, or else from the single fits of a few of them."""
        if not (sets.p0 or sets.fixed or has_peaks(problem)):
            return starts_for_batch(problem, objective_of)
        assert self.alone is not None
        alone = partial(found_alone, self.alone, sets)
        return borrowed_starts(problem, objective_of, start, alone, problem.data.X)

    def users_starts(self, each: Iterator[Data]) -> Array:
        """Theta from the callable p0, for each set. It is NaN where that or the data fail."""
        space = self.problem.space
        starts = []
        for data in each:
            start = np.full(self.width, np.nan)
            with suppress(ArithmeticError, ValueError):
                if len(data.values) and np.isfinite(data.values).all():
                    p0 = self.statement.by_name(self.statement.start_for(data)).p0
                    given = read_start(p0, space.names)
                    start = np.where(np.isnan(given), space.start, given)
            starts.append(np.clip(start, space.lower, space.upper))
        return space.to_theta(np.array(starts).T)

    def solve(self, problem: Problem, objective: Objective, start: Array, errors: Errors) -> Fits:
        """A fit that goes wrong after the model has raised an error has no result."""
        model = problem.model
        before = model.n_failures
        model.failures = {}
        fits = self._solve(problem, objective, start, errors)
        if model.n_failures == before:
            return fits
        if len(fits.params) == 1:
            if fits.reasons:
                why = next(iter(model.failures.values()))
                message = f"{fits.reasons[0].message} The model failed for some trials ({why})."
                fits.discard([True], fits.reasons[0]._replace(message=message))
            return fits
        # Only a fit of its own tells whether the model raised for this set or for another.
        starts = np.broadcast_to(start, (len(start), len(fits.params)))
        for row in list(fits.reasons):
            del fits.reasons[row]
            alone = np.array([row])
            fits.put(alone, self.solve(problem, objective.take(alone), starts[:, alone], errors))
        return fits

    def _solve(self, problem: Problem, objective: Objective, start: Array, errors: Errors) -> Fits:
        count = start.shape[1] if objective.sets is None else len(objective.sets)
        start = np.broadcast_to(start, (len(start), count))
        if objective.keeps_noise:
            each = np.broadcast_to(start, (len(start), len(objective.target)))
            objective = with_noise_of_the_data(problem, objective, each)

        def run() -> tuple[Objective, Solution]:
            if problem.loss_scale is not None:
                return objective, fit(objective, start, self.settings, linear=self.linear)
            # A pilot fit estimates the scale of the robust loss.
            pilot, scale = fit_pilot(objective, start, self.settings, linear=self.linear)
            scaled = replace(objective, scale=scale)
            return scaled, fit(scaled, pilot, self.settings, linear=self.linear)

        def points_to_confirm(result: tuple[Objective, Solution]) -> Array:
            return problem.space.to_params(np.hstack([result[1].theta, start[:, :1]]))

        scaled, solution = problem.model.confirmed(run, points_to_confirm)
        found = None
        if problem.fits_noise and not objective.keeps_noise:
            noise, found = fit_noise(problem, scaled, solution, self.settings)
            scaled = scaled.filtered(noise)
        elif errors or problem.loss.may_separate:
            # Only its errors show that a fit has run off to infinity.
            found = assess(scaled, solution, problem.noise_is_known)
        return describe_fits(problem, scaled, solution, found, errors)


def found_alone(alone: Fitter, sets: DataSets, rows: Array) -> Array:
    """The parameters from single fits of these sets, with a column for each."""
    return alone(sets.take(rows), Errors.NONE).params.T


def _with_own_values(problem: Problem, start: Array, sets: DataSets) -> tuple[Problem, Array]:
    """The problem with each set's fixed values, and their starts."""
    space = problem.space
    params = space.to_params(start) + np.zeros(len(sets))
    for name, values in (sets.p0 or {}).items():
        index = space.names.index(name)
        params[index] = np.where(np.isnan(values), params[index], values)
    held = {space.names.index(name): values for name, values in (sets.fixed or {}).items()}
    if held and space.constraints:
        problem = replace(problem, space=space.without_constraints("fixed values for each set"))
    return replace(problem, held=held or None), space.to_theta(params)


def read_call(statement: Statement, call: FitCall) -> Data:
    data = statement.read(call.X, call.y, *map(call.arguments.get, ("sample_weight", "sigma")))
    return with_censoring(data, call.arguments.get("censored"))
