"""Weighing hypotheses about the noise by the restricted likelihood (REML) of the linearised fit.

That likelihood integrates the parameters out, so it allows for the part of the noise that the fit
absorbs. Averaging over the hypotheses, and not picking one, makes the errors allow for the doubt.
"""

from functools import cached_property

import numpy as np

from skinv._core.data.fitted_noise import (
    CORRELATED,
    LEVELS,
    RELATIVE,
    WHITE,
    NoiseFilter,
    NoiseShape,
)
from skinv._core.typing import Array

from .hypotheses import FAMILIES, Linearisation, products

# White noise gets half of the prior. With more, weak correlation is missed and intervals hold too
# seldom; with less, they are needlessly wide on white noise.
KIND_PRIOR = {WHITE: 0.5, RELATIVE: 0.2, CORRELATED: 0.2, LEVELS: 0.1}
# Hypotheses with less of the posterior than this are left out of averages.
_NEGLIGIBLE = 1e-3
# In standard errors. A step as short as this changes an interval's coverage by under 0.5%.
_SETTLED = 0.2


def _eliminate(grams: Array, count: int) -> tuple[Array, Array]:
    """Gaussian elimination of the first `count` unknowns, in place, on the first two axes.

    It gives the Schur complement of the rest, and the log determinant of what was eliminated.
    """
    log_det = np.zeros(grams.shape[2:])
    for k in range(count):
        log_det += np.log(grams[k, k])
        grams[k + 1 :, k + 1 :] -= grams[k + 1 :, k, None] * (grams[k, k + 1 :] / grams[k, k])
    return grams[count:, count:], log_det


def _solve(grams: Array) -> tuple[Array, Array]:
    """The inverse of each normal matrix, and the step that it gives, by the sweep operator."""
    for k in range(len(grams) - 1):
        pivot = grams[k, k].copy()
        row = grams[k] / pivot
        grams -= grams[:, k, None] * row
        grams[k] = grams[:, k] = row
        grams[k, k] = -1 / pivot
    return -grams[:-1, :-1], grams[:-1, -1]


class Weighing:
    """The posterior of the hypotheses of the given `kinds`, for each fit.

    With `n_own`, the problems of all `parts` are the groups of one fit. Their first `n_own` axes
    are their own, and the results are for the other, shared ones.
    """

    def __init__(
        self,
        parts: list[Linearisation],
        kinds: tuple[int, ...],
        noise_is_known: bool,
        n_own: int | None = None,
    ):
        self._parts = parts
        self._n_own = n_own
        self._noise_is_known = noise_is_known
        pooled = n_own is not None
        if not pooled and parts[0].n_responses == 1:
            kinds = tuple(kind for kind in kinds if kind != LEVELS)
        # White noise is what is left if no other kind applies.
        self.families = [FAMILIES[kind](parts, pooled) for kind in sorted({WHITE, *kinds})]
        self._sizes = [len(family.log_prior) for family in self.families]
        self.kind_of = np.repeat([family.kind for family in self.families], self._sizes)

        self._grams, log_det, n_fitted = self._normal_equations()
        count = log_det.shape[1]
        self.dof = self.families[0].n_data - n_fitted
        left, more = _eliminate(self._grams.copy(), len(self._grams) - 1)
        self._misfit = left[0, 0]
        fit = self._misfit if noise_is_known else self.dof * np.log(self._misfit)
        self._log_prior = np.concatenate(
            [
                family.log_prior + np.full(count, np.log(KIND_PRIOR[family.kind]))
                for family in self.families
            ]
        )
        score = self._log_prior - (log_det + more + fit) / 2
        score[~np.isfinite(score)] = -np.inf
        is_open = np.isinf(score[1:]).all(axis=0) | ~(self.dof > 0.5)
        if WHITE not in kinds:
            score[0] = -np.inf
        score[:, is_open] = np.where(self.kind_of == WHITE, 0, -np.inf)[:, None]
        weights = np.exp(score - score.max(axis=0))
        self.weights = weights / weights.sum(axis=0)

    def _normal_equations(self) -> tuple[Array, Array, Array]:
        """Under every hypothesis; its log determinant; and the number of parameters fitted."""
        total = self.families[0].total
        n_own = self._n_own or 0
        grams, log_dets, leverages = [], [], []
        for index, part in enumerate(self._parts):
            terms = [family.terms(index, part) for family in self.families]
            gram = np.concatenate([gram for gram, _ in terms], axis=2)
            if part.of_prior.size:
                gram += products(part.of_prior, part.of_prior)[:, :, None]
            # An axis that the data leave open has no length, and is kept out of the way.
            axes = np.arange(len(gram) - 1 if self._n_own is None else n_own)
            gram[axes, axes] += gram[axes, axes, :1] == 0
            gram, of_own = _eliminate(gram, n_own)
            grams.append(gram)
            log_dets.append(np.concatenate([log_det for _, log_det in terms]) + of_own)
            leverages.append((part.columns[:-1] ** 2).sum(axis=(0, 2)))
        gram = total(grams)
        axes = np.arange(len(gram) - 1)
        gram[axes, axes] += gram[axes, axes, :1] == 0
        return gram, total(log_dets), total(leverages)

    @cached_property
    def kind(self) -> Array:
        """The likeliest kind of each fit."""
        kinds = np.unique(self.kind_of)
        return kinds[((self.kind_of == kinds[:, None]) @ self.weights).argmax(axis=0)]

    def shapes(self) -> list[NoiseShape]:
        """For each part, the likeliest kind with the posterior means of its parameters."""
        return self._shapes(self.kind, self.weights)

    def _shapes(self, kind: Array, weights: Array) -> list[NoiseShape]:
        shapes = [NoiseShape.white(len(part.size), part.n_responses) for part in self._parts]
        for shape in shapes:
            shape.kind[:] = kind
        for family, own in zip(self.families, np.split(weights, np.cumsum(self._sizes)[:-1])):
            if (kind == family.kind).any():
                family.estimate(own, shapes)
        return shapes

    def likeliest(self, most: int) -> list[tuple[float, NoiseFilter]]:
        """For a single fit: the log prior and the filter of the hypotheses that matter most."""
        found = []
        for index in np.argsort(-self.weights[:, 0])[:most]:
            if self.weights[index, 0] > _NEGLIGIBLE:
                certain = 1.0 * (np.arange(len(self.weights)) == index)[:, None]
                shape = self._shapes(self.kind_of[[index]], certain)[0]
                found.append((self._log_prior[index, 0], self._parts[0].filter(shape)))
        return found

    @cached_property
    def _solutions(self) -> tuple[Array, Array, Array, Array]:
        """The pairs of a fit and a hypothesis that matter, with covariance and step."""
        fits, hypotheses = np.nonzero(self.weights.T > _NEGLIGIBLE)
        covariance, step = _solve(self._grams[:, :, hypotheses, fits])
        if not self._noise_is_known:
            covariance *= self._misfit[hypotheses, fits] / self.dof[fits]
        return fits, hypotheses, covariance, step

    def _mean(self, values: Array, of_likeliest_kind: bool = False) -> Array:
        fits, hypotheses, _, _ = self._solutions
        weights = self.weights[hypotheses, fits]
        if of_likeliest_kind:
            weights = weights * (self.kind_of[hypotheses] == self.kind[fits])
        starts = np.searchsorted(fits, np.arange(len(self.kind)))
        return np.add.reduceat(weights * values, starts, -1) / np.add.reduceat(weights, starts)

    @cached_property
    def step(self) -> Array:
        """Along the axes, from here to the solution under the likeliest kind."""
        return self._mean(self._solutions[3], of_likeliest_kind=True)

    def covariance_under_kind(self) -> Array:
        """As it would be if the likeliest kind were certain."""
        return self._mean(self._solutions[2], of_likeliest_kind=True)

    def against_white(self) -> tuple[Array, Array]:
        """For the estimate under white noise: its mean square error, and what it claims."""
        claimed, step = _solve(self._grams[:, :, 0].copy())
        if not self._noise_is_known:
            claimed *= self._misfit[0] / self.dof
        return self.covariance(about=step), claimed

    def has_settled(self, kind: Array) -> Array:
        """Whether a fit that was made under this kind of noise would stay where it is."""
        distance = (self.step**2 / np.einsum("iib->ib", self.covariance_under_kind())).sum(axis=0)
        return (self.kind == kind) & ((kind == WHITE) | ~(distance > _SETTLED**2))

    def covariance(self, about: Array) -> Array:
        """The posterior mean square distance of the truth from the end of the step `about`."""
        fits, hypotheses, covariance, step = self._solutions
        offset = step - about[:, fits]
        inflation = np.concatenate(
            [
                family.inflation() + np.zeros((size, len(self.dof)))
                for family, size in zip(self.families, self._sizes)
            ]
        )
        return self._mean(inflation[hypotheses, fits] * covariance + offset * offset[:, None])
