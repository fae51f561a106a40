"""Fitting the resamples of one fit, and its jackknife."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skinv._core.many.clones import parameters_of
from skinv._core.many.protocol import Errors, FitCall, Fits
from skinv._core.many.running import Draw, fit_many
from skinv._core.pipelines import last_step
from skinv._core.progress import Progress
from skinv._meta.inner import ForeignFitter, core_call

from .point_resampling import resampler_of_points
from .resampling import Jackknife, make_resampler


@dataclass
class Refitting:
    """All that fixes the resamples, so that they can be drawn again."""

    fitted: Any
    call: FitCall
    scheme: str
    block_size: int | None
    seed: int
    n_jobs: int | None = None
    verbose: bool = False

    def __post_init__(self) -> None:
        self.core, self.call = core_call(self.fitted, self.call)
        self.values = self.core._fitted_values(self.call)
        noise = self.values.noise_filter
        if self.scheme == "pairs" and noise is not None and noise.correlation.any():
            # Rows of a series cannot be drawn apart. Flipping the signs of its independent parts
            # assumes no more than pairs would.
            self.scheme = "wild"
        n_params = len(parameters_of(self.fitted))
        self.resampler = make_resampler(
            self.scheme, self.block_size, self.seed, self.values, n_params, self.call.y
        )
        self.degenerate = bool(self.core._as_fits(Errors.NONE).degenerate[0])

    def original(self, errors: Errors, n_params: int) -> Fits:
        """The fit to the data, which must have standard errors if the resamples need theirs."""
        fits = self.core._as_fits(errors)
        if errors and np.isnan(fits.stderr[0, :n_params]).any():
            raise ValueError(
                "method='studentized' needs the stderr_ of each fit, and "
                f"{type(last_step(self.fitted)).__name__} gives none here. Use method='bca'."
            )
        return fits

    def resamples(self, count: int, errors: Errors = Errors.NONE, at: Any = None) -> Fits:
        """With `at`, the predictions of a foreign estimator stand for its parameters."""
        draw = self.resampler.draw
        pairs = self.scheme == "pairs"
        if self.values.adjusted is not None and not pairs:
            draw = resampler_of_points(self.resampler, self.values, self.call).draw
        return self._run(draw, count, pairs, errors, at)

    def jackknife(self, groups: Jackknife, at: Any = None) -> Fits:
        return self._run(groups.draw, groups.size, True, Errors.NONE, at)

    def _run(self, draw: Draw, count: int, counts: bool, errors: Errors, at: Any) -> Fits:
        fitter = self.core._refitter(self.call, counts, errors)
        if at is not None:
            assert isinstance(fitter, ForeignFitter)
            fitter = replace(fitter, at=at, width=np.size(self.fitted.predict(at)))
        with Progress("BootstrapCI", count, self.verbose) as progress:
            fits = fit_many(fitter, draw, count, errors, self.n_jobs, progress)
        # A resample fails if it leaves open a parameter that the data determine.
        fits.converged &= self.degenerate | ~fits.degenerate
        return fits
