"""Fitting the resamples of one fit, and its jackknife."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skinv._core.many.clones import CloneFitter, parameters_of
from skinv._core.many.protocol import Errors, FitCall, Fits
from skinv._core.many.running import Draw, fit_many
from skinv._core.pipelines import last_step
from skinv._core.progress import Progress
from skinv._meta.inner import Foreign, ForeignFitter, core_call

from .clusters import OwnParameters, read_clusters
from .point_resampling import resampler_of_points
from .resampling import DRAW_ROWS, Jackknife, in_parts, make_resampler
from .sandwich import Sandwich, suits_sandwich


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
    groups: Any = None  # a label for each row, for the scheme "cluster"

    def __post_init__(self) -> None:
        self.core, self.call = core_call(self.fitted, self.call)
        self.values = self.core._fitted_values(self.call)
        noise = self.values.noise_filter
        if self.scheme == "pairs" and noise is not None and noise.correlation.any():
            # Rows of a series cannot be drawn apart. Flipping the signs of its independent parts
            # assumes no more than pairs would.
            self.scheme = "wild"
        self.clusters = self.own = None
        if self.scheme == "cluster":
            self.clusters = read_clusters(self.groups, self.values)
            if self.values.strata is not None:
                self.own = OwnParameters(self.core, self.clusters)
        n_params = len(parameters_of(self.fitted))
        self.resampler = make_resampler(
            self.scheme,
            self.block_size,
            self.seed,
            self.values,
            n_params,
            self.call.y,
            self.clusters,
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
        counts = self.scheme in DRAW_ROWS
        if self.values.adjusted is not None and not counts:
            draw = resampler_of_points(self.resampler, self.values, self.call).draw
        fits = self._run(draw, count, counts, errors, at)
        if self.own is not None:
            fits.params = self.own.with_own_noise(fits.params, self.seed)
        return fits

    def allow_for_uneven_noise(self, own: Fits, fits: Fits) -> bool:
        """Give all fits sandwich errors, if the scheme keeps uneven noise. Say whether it did."""
        if self.scheme not in ("pairs", "wild") or isinstance(self.core, Foreign):
            return False
        if not suits_sandwich(self.values) or fits.covariance is None:
            return False
        samples = fits.params[fits.converged]
        sandwich = Sandwich(self.core, self.call.X, self.values, own.params, samples)
        sandwich.revise(own, fits, self.resampler.draw)
        return True

    def jackknife(self, groups: Jackknife, at: Any = None) -> Fits:
        return self._run(groups.draw, groups.size, True, Errors.NONE, at)

    def _count_repeats(self, fits: Fits, draw: Draw) -> None:
        """A clone takes counts for weights, so a repeated row gave it no degree of freedom."""
        data = self.values.data
        dof = self.values.dof()
        if data.noise.known or not self.values.loss.is_squared or not dof > 0:
            return
        for part in in_parts(len(fits.params), len(data.values)):
            counts = draw(part).counts
            assert counts is not None
            n_absent = (counts[:, data.row_of_value] == 0).sum(axis=1)
            share = np.maximum(dof - n_absent, 1) / dof
            fits.stderr[part] *= np.sqrt(share)[:, None]
            if fits.covariance is not None:
                fits.covariance[part] *= share[:, None, None]

    def _run(self, draw: Draw, count: int, counts: bool, errors: Errors, at: Any) -> Fits:
        fitter = self.core._refitter(self.call, counts, errors)
        if at is not None:
            assert isinstance(fitter, ForeignFitter)
            fitter = replace(fitter, at=at, width=np.size(self.fitted.predict(at)))
        complete = draw if self.own is None else partial(self.own.with_all_groups, draw)
        with Progress("BootstrapCI", count, self.verbose) as progress:
            fits = fit_many(fitter, complete, count, errors, self.n_jobs, progress)
        if counts and errors and type(fitter) is CloneFitter:
            self._count_repeats(fits, draw)
        if self.own is not None:
            self.own.blank_absent(fits.params, draw)
        # A resample fails if it leaves open a parameter that the data determine.
        fits.converged &= self.degenerate | ~fits.degenerate
        return fits
