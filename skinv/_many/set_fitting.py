"""Fitting one chunk of BatchInverter's data sets."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from .._arrays import as_numbers, mask_of
from .._data.noise import flatten
from .._data.observations import Data
from .._fitters.engine import BatchFit
from .._model.parameters import read_start
from .._network.inversion import Inversion
from .._newton.uncertainty import assess
from .._typing import Array
from .inner import fit_quietly, last_step, parameters_of

Chunk = tuple[Array, Array | None]  # data sets, and a sigma of their shape if each has its own


class SetFits(NamedTuple):
    """A row for each data set."""

    params: Array
    stderr: Array
    misfit: Array
    converged: Array

    @classmethod
    def failed(cls, count: int, n_params: int) -> "SetFits":
        params, stderr = np.full((count, n_params), np.nan), np.full((count, n_params), np.nan)
        return cls(params, stderr, np.full(count, np.nan), np.zeros(count, dtype=bool))

    def put(self, rows: Array | slice, other: "SetFits") -> None:
        for mine, theirs in zip(self, other):
            mine[rows] = theirs


@dataclass
class EngineSets:
    """All sets of a chunk at once, on the Newton engine."""

    estimator: Any
    batch: BatchFit

    @property
    def sets_per_task(self) -> int:
        return self.batch.sets_per_task

    def __call__(self, chunk: Chunk) -> SetFits:
        sets, sigma = chunk
        try:
            with np.errstate(all="ignore"):
                return self._fit(sets, sigma)
        except Exception:
            # The model raised for some set. Halving finds it, and spares the others.
            fits = SetFits.failed(len(sets), len(self.batch.problem.space.names))
            if len(sets) > 1:
                for half in (slice(len(sets) // 2), slice(len(sets) // 2, None)):
                    fits.put(half, self((sets[half], None if sigma is None else sigma[half])))
            return fits

    def _starts(self, sets: Array) -> Array:
        problem = self.batch.problem
        space, data = problem.space, problem.data
        if not callable(self.estimator.p0):
            return problem.start
        starts = np.full((len(space.names), len(sets)), np.nan)
        for column, y in enumerate(sets):
            try:
                p0 = self.estimator._statement().start_for(Data(data.X, y, data.noise))
                start = read_start(p0, space.names)
            except (ArithmeticError, ValueError):
                continue
            start = np.where(np.isnan(start), space.start, start)
            starts[:, column] = np.clip(start, space.lower, space.upper)
        return space.to_theta(starts)

    def _fit(self, sets: Array, sigma: Array | None) -> SetFits:
        problem = self.batch.problem
        space, noise = problem.space, problem.data.noise
        values, mask = as_numbers("D", sets, allow_complex=True), mask_of(sets)

        def by_value(array: Array) -> Array:
            parts = 1 + problem.model.convention.is_complex
            return noise.select(np.repeat(flatten(array, 1), parts, axis=1))

        counts = None if mask is None else by_value(1.0 * ~mask)
        std = None if sigma is None else by_value(np.where(sigma > 0, sigma, np.nan))
        filled = values if mask is None else np.where(mask, 0, values)
        objective = problem.objective(flatten(filled, 1), counts, std)
        objective, solution = self.batch(objective, self._starts(filled))
        errors = assess(objective, solution, problem.noise_is_known)
        params = space.to_params(solution.theta)
        stderr = np.zeros(params.shape)
        stderr[space.free] = errors.stderr * space.slopes(params)
        fits = SetFits(params.T, stderr.T, errors.misfit, solution.converged)
        empty = False if counts is None else ~counts.any(axis=1)
        unusable = np.flatnonzero(np.isinf(solution.cost) | empty)
        fits.put(unusable, SetFits.failed(len(unusable), len(params)))
        return fits


@dataclass
class NetworkSets:
    """All sets of a chunk through one trained network, which gives no standard errors."""

    inversion: Inversion
    sets_per_task: int = 50_000

    def __call__(self, chunk: Chunk) -> SetFits:
        values = as_numbers("D", chunk[0], allow_complex=True)
        flat = flatten(np.where(np.ma.getmaskarray(chunk[0]), np.nan, values), 1)
        params, misfit, reproduces = self.inversion(flat)
        return SetFits(params, np.full(params.shape, np.nan), misfit, reproduces)


@dataclass
class CloneSets:
    """One set at a time, each with a fresh clone."""

    estimator: Any
    x: Any
    sigma: Any
    n_params: int
    sets_per_task: int = 10

    def __call__(self, chunk: Chunk) -> SetFits:
        sets, sigmas = chunk
        fits = SetFits.failed(len(sets), self.n_params)
        for row, y in enumerate(sets):
            sigma = self.sigma if sigmas is None else sigmas[row]
            arguments = {} if sigma is None else {"sigma": sigma}
            if (fit := fit_quietly(clone(self.estimator), self.x, y, arguments)) is None:
                continue
            inner = last_step(fit)
            fits.params[row] = parameters_of(fit)
            # A linear estimator refuses errors that would not fit in memory.
            with suppress(AttributeError, ValueError):
                fits.stderr[row] = inner.stderr_
            fits.misfit[row] = getattr(inner, "misfit_", np.nan)
            fits.converged[row] = getattr(inner, "converged_", True)
        return fits
