"""The cluster bootstrap: whole groups of rows are drawn, since their rows are not independent."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.data.containers import bare
from skinv._core.data.labels import encode
from skinv._core.many.protocol import DataSets, FittedValues
from skinv._core.many.running import Draw
from skinv._core.model.bounds import mask_of_names
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._nonlinear.results.intervals import moved
from skinv._nonlinear.results.inverse import matrix_root

from .resampling import in_parts
from .statistic import Statistic, apply_statistic

# With fewer, the resamples take so few distinct values that their quantiles mean little.
_FEWEST_CLUSTERS = 5
# A group with this count keeps a fit of its own, and has no say in the shared parameters.
_NEGLIGIBLE_COUNT = 1e-8


def read_clusters(groups: Any, values: FittedValues) -> Array:
    """The cluster of each row, counted from 0. It is -1 for a row that holds no data."""
    data = values.data
    if groups is not None:
        column = bare(groups)
        column = np.asanyarray(column, dtype=object if isinstance(column, list) else None)
        if column.shape != (len(data.y),):
            raise ValueError(
                f"groups must be one label for each of the {len(data.y)} rows; got shape "
                f"{column.shape}."
            )
        codes = encode(column)[1]
    elif values.strata is not None:
        codes = values.strata
    else:
        raise ValueError("resample='cluster' needs a label for each row: fit(X, y, groups=...).")
    rows = np.unique(data.row_of_value)
    if (unlabelled := rows[codes[rows] < 0]).size:
        raise ValueError(
            f"groups contains NaN or None, first in row {unlabelled[0]}. Label or drop that row."
        )
    clusters = np.full(len(codes), -1)
    clusters[rows] = np.unique(codes[rows], return_inverse=True)[1]
    if clusters.max() < 1:
        raise ValueError("resample='cluster' needs two groups or more. For one, use 'pairs'.")
    return clusters


def cluster_notices(clusters: Array, core: Any) -> list[Notice]:
    notices = []
    if (count := clusters.max() + 1) < _FEWEST_CLUSTERS:
        message = (
            f"There are only {count} groups to draw, so the errors and the intervals are rough. "
            f"They need {_FEWEST_CLUSTERS} or more."
        )
        notices.append(Notice(message))
    are_apart = hasattr(core, "groups_") and not core._is_shared
    if are_apart and OwnParameters(core, clusters).is_one_cluster().all():
        message = (
            "The groups share no parameter, so drawing them adds nothing to the errors of "
            "each group's own fit. Pass shared=, or use resample='pairs'."
        )
        notices.append(Notice(message))
    return notices


@dataclass
class OwnParameters:
    """What drawing clusters means for the parameters that a GroupedInverter does not share."""

    grouped: Any
    clusters: Array

    def _is_absent(self, counts: Array) -> Array:
        """For each resample and each group, whether none of its rows was drawn."""
        codes = self.grouped._codes
        is_absent = np.ones((len(counts), len(self.grouped.groups_)), dtype=bool)
        resamples, rows = np.nonzero(counts)
        is_absent[resamples, codes[rows]] = False
        return is_absent

    def _is_shared(self) -> Array:
        fit = self.grouped
        return mask_of_names(fit.shared if fit._is_shared else None, fit.param_names_, "shared")

    def is_one_cluster(self) -> Array:
        """For each group, whether its rows are always drawn together."""
        pairs = np.unique(np.c_[self.grouped._codes, self.clusters][self.clusters >= 0], axis=0)
        return np.bincount(pairs[:, 0], minlength=len(self.grouped.groups_)) <= 1

    def with_all_groups(self, draw: Draw, part: slice) -> DataSets:
        """A group without data would make its resample fail."""
        sets = draw(part)
        assert sets.counts is not None
        is_absent = self._is_absent(sets.counts)[:, self.grouped._codes] & (self.clusters >= 0)
        return DataSets(counts=np.where(is_absent, _NEGLIGIBLE_COUNT, sets.counts))

    def statistic_notices(self, statistic: Statistic, samples: Array) -> list[Notice]:
        """A statistic of all groups' own parameters is NaN in every resample, or skips the NaN."""
        without_own = np.where(self._is_shared(), self.grouped.params_, np.nan).reshape(1, -1)
        with warnings.catch_warnings(action="ignore"):
            needs_own = np.isnan(apply_statistic(statistic, without_own)[0])
        n_defined = np.isfinite(samples).sum(axis=0)
        spans_groups = needs_own & ((n_defined < 2) | (n_defined == len(samples)))
        if not (spans_groups.any() and self.is_one_cluster().all()):
            return []
        message = (
            "The statistic spans the groups' own parameters. A resample lacks some groups and "
            "holds the others once, so its error is missing or too small. For a mean over groups, "
            "take the standard error of their params_."
        )
        return [Notice(message)]

    def _roots(self) -> Array:
        """Of each group's covariance when the shared parameters are known."""
        fit = self.grouped
        stderr = np.where(np.isfinite(fit.stderr_), fit.stderr_, 0)
        if fit.covariance_ is None:
            return (stderr * ~self._is_shared())[:, None] * np.eye(stderr.shape[1])
        with np.errstate(all="ignore"):
            correlation = fit.covariance_ / stderr[:, None] / stderr[:, :, None]
        correlation = np.where(np.isfinite(correlation), correlation, 0)
        shared = self._is_shared()
        across = correlation[:, :, shared]
        explained = across @ np.linalg.pinv(across[:, shared]) @ across.transpose(0, 2, 1)
        return (stderr * ~shared)[:, :, None] * matrix_root(correlation - explained)

    def with_own_noise(self, params: Array, seed: int) -> Array:
        """A group that is drawn whole repeats its noise, so its errors are added from its fit."""
        fit = self.grouped
        by_group = params.reshape(len(params), *fit.params_.shape)
        white = np.random.default_rng(seed).standard_normal(by_group.shape)
        roots = self._roots() * self.is_one_cluster()[:, None, None]
        step = np.einsum("gij,rgj->rgi", roots, white)
        return moved(by_group, step, fit._space()).reshape(params.shape)

    def blank_absent(self, params: Array, draw: Draw) -> None:
        """Put NaN for the own parameters of the groups that each resample lacks."""
        for part in in_parts(len(params), len(self.clusters)):
            counts = draw(part).counts
            assert counts is not None
            is_missing = self._is_absent(counts)[:, :, None] & ~self._is_shared()
            params[part][is_missing.reshape(len(counts), -1)] = np.nan
