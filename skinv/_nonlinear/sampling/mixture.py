"""A mixture of Student's t densities, to propose from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from skinv._core.typing import Array

# A proposal need only be roughly right, so its fit is kept cheap.
_EM_STEPS = 8
_MOST_FITTED_POINTS = 4000


def _first_clusters(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Memberships of shape (count, n_points), about centres that lie far apart, as in k-means++."""
    squares = [np.sum((points - points[:, :1]) ** 2, axis=0)]
    for _ in range(count - 1):
        distance = np.sqrt(np.min(squares, axis=0)) + 1e-300
        centre = points[:, [rng.choice(len(distance), p=distance / distance.sum())]]
        squares.append(np.sum((points - centre) ** 2, axis=0))
    return (np.argmin(squares, axis=0) == np.arange(count)[:, None]).astype(float)


@dataclass
class Mixture:
    """Points are columns. The first axis of each field runs over components."""

    shares: Array
    centres: Array
    roots: Array  # root @ root.T is a component's scale matrix

    @property
    def size(self) -> int:
        """The number of dimensions."""
        return self.centres.shape[1]

    @property
    def dof(self) -> float:
        """Heavy tails, which match a Gaussian as well in many dimensions as in few."""
        return 3.0 + 2 * self.size

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """Each component's inverse root, and the logarithm of its density at its centre."""
        return np.linalg.inv(self.roots), np.log(self.shares) - np.linalg.slogdet(self.roots)[1]

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """Both mixtures, with this share of the draws from the other."""
        shares = np.r_[(1 - share) * self.shares, share * other.shares]
        return Mixture(shares, np.r_[self.centres, other.centres], np.r_[self.roots, other.roots])

    def widened(self, share: float = 0.5) -> "Mixture":
        """With this share of the draws from components that are wider."""
        factor = 1 + 2 / self.size**0.5
        return self.joined(Mixture(self.shares, self.centres, factor * self.roots), share)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        noise = rng.standard_normal((self.size, count))
        noise *= np.sqrt(self.dof / rng.chisquare(self.dof, count))
        counts = rng.multinomial(count, self.shares / self.shares.sum())
        parts = np.split(noise, np.cumsum(counts)[:-1], axis=1)
        components = zip(self.centres, self.roots, parts)
        points = np.hstack([centre[:, None] + root @ part for centre, root, part in components])
        return points[:, rng.permutation(count)] if len(parts) > 1 else points

    def _log_densities(self, points: Array) -> Array:
        """Of shape (n_components, n_points), weighted by the shares."""
        inverses, log_heights = self._whitening
        white = inverses @ (points - self.centres[:, :, None])
        squares = np.einsum("kin,kin->kn", white, white)
        return log_heights[:, None] - (self.dof + self.size) / 2 * np.log1p(squares / self.dof)

    def energy(self, points: Array) -> Array:
        """-2 log density, but for a constant."""
        terms = self._log_densities(points)
        largest = terms.max(axis=0)
        return -2 * (largest + np.log(np.exp(terms - largest).sum(axis=0)))

    @classmethod
    def fitted(cls, points: Array, count: int, rng: np.random.Generator) -> Self:
        """A mixture of up to `count` components, by the EM algorithm."""
        points = points[:, rng.permutation(points.shape[1])[:_MOST_FITTED_POINTS]]
        size = len(points)
        centre = points.mean(axis=1, keepdims=True)
        # In the points' own coordinates, no digits are lost to their correlation.
        frame = np.asarray(np.linalg.qr((points - centre).T, mode="r")).T / np.sqrt(points.shape[1])
        white = np.linalg.solve(frame, points - centre)
        weights = _first_clusters(white, count, rng)
        for _ in range(_EM_STEPS if count > 1 else 1):
            # A component with too few points for a covariance is dropped.
            weights = weights[weights.sum(axis=1) > size + 1]
            totals = weights.sum(axis=1)
            means = weights @ white.T / totals[:, None]
            away = white - means[:, :, None]
            scatter = (away * weights[:, None]) @ away.transpose(0, 2, 1) / totals[:, None, None]
            # The diagonal is raised in place, the more so for a component with few points.
            spread = np.einsum("kii->ki", scatter)
            spread += (size / totals)[:, None] * spread + 1e-14
            mixture = cls(totals / totals.sum(), means, np.linalg.cholesky(scatter))
            terms = mixture._log_densities(white)
            # Cubed responsibilities keep the components apart, so that few steps suffice.
            weights = np.exp(3 * (terms - terms.max(axis=0)))
            weights /= weights.sum(axis=0)
        return cls(mixture.shares, mixture.centres @ frame.T + centre.T, frame @ mixture.roots)
