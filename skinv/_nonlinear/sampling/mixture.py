"""A mixture of Student's t densities, to propose from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from skinv._core.typing import Array

_EM_STEPS, _MOST_FITTED_POINTS = 8, 4000


@dataclass
class Mixture:
    """Points are columns. The first axis of each field runs over components."""

    shares: Array
    centres: Array
    roots: Array

    @property
    def dof(self) -> float:
        """Heavy tails, which match a Gaussian as well in many dimensions as in few."""
        return 3.0 + 2 * self.centres.shape[1]

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        return np.linalg.inv(self.roots), np.log(self.shares) - np.linalg.slogdet(self.roots)[1]

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        shares = np.r_[(1 - share) * self.shares, share * other.shares]
        return Mixture(shares, np.r_[self.centres, other.centres], np.r_[self.roots, other.roots])

    def widened(self, share: float = 0.5) -> "Mixture":
        """With this share of the draws from components that are wider."""
        factor = 1 + 2 / self.centres.shape[1] ** 0.5
        return self.joined(Mixture(self.shares, self.centres, factor * self.roots), share)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((self.centres.shape[1], count)) * np.sqrt(
            self.dof / rng.chisquare(self.dof, count)
        )
        parts = np.split(
            noise, np.cumsum(rng.multinomial(count, self.shares / self.shares.sum()))[:-1], axis=1
        )
        points = np.hstack(
            [c[:, None] + root @ part for c, root, part in zip(self.centres, self.roots, parts)]
        )
        return points[:, rng.permutation(count)] if len(parts) > 1 else points

    def _terms(self, points: Array) -> Array:
        inverses, levels = self._whitening
        white = inverses @ (points - self.centres[:, :, None])
        return levels[:, None] - (self.dof + len(points)) / 2 * np.log1p(
            np.einsum("kin,kin->kn", white, white) / self.dof
        )

    def energy(self, points: Array) -> Array:
        """-2 log density, but for a constant."""
        terms = self._terms(points)
        top = terms.max(axis=0)
        return -2 * (top + np.log(np.exp(terms - top).sum(axis=0)))

    @classmethod
    def fitted(cls, points: Array, count: int, rng: np.random.Generator) -> Self:
        """By expectation and maximisation, from clusters about centres that lie far apart."""
        points = points[:, rng.permutation(points.shape[1])[:_MOST_FITTED_POINTS]]
        size, centre = len(points), points.mean(axis=1, keepdims=True)
        # In the points' own coordinates, no digits are lost to their correlation.
        frame = np.asarray(np.linalg.qr((points - centre).T, mode="r")).T / np.sqrt(points.shape[1])
        white = np.linalg.solve(frame, points - centre)
        distances = [np.sum((white - white[:, :1]) ** 2, axis=0)]
        for _ in range(count - 1):
            nearest = np.sqrt(np.min(distances, axis=0)) + 1e-300
            distances.append(
                np.sum(
                    (white - white[:, [rng.choice(len(nearest), p=nearest / nearest.sum())]]) ** 2,
                    axis=0,
                )
            )
        weights = 1.0 * (np.argmin(distances, axis=0) == np.arange(count)[:, None])
        for _ in range(_EM_STEPS if count > 1 else 1):
            weights = weights[weights.sum(axis=1) > size + 1]
            totals = weights.sum(axis=1)
            means = weights @ white.T / totals[:, None]
            away = white - means[:, :, None]
            scatter = (away * weights[:, None]) @ away.transpose(0, 2, 1) / totals[:, None, None]
            spread = np.einsum("kii->ki", scatter)
            spread += (size / totals)[:, None] * spread + 1e-14
            mixture = cls(totals / totals.sum(), means, np.linalg.cholesky(scatter))
            terms = mixture._terms(white)
            weights = np.exp(3 * (terms - terms.max(axis=0)))
            weights /= weights.sum(axis=0)
        return cls(mixture.shares, mixture.centres @ frame.T + centre.T, frame @ mixture.roots)
