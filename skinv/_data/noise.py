"""The noise on the data: sigma, weights, and which values count at all."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from .._arguments import check_fits_in_memory
from .._arrays import as_finite, as_numbers, check_finite, check_length, first_row, mask_of
from .._typing import Array
from .covariance import cholesky_of, recover_square


@dataclass
class Noise:
    """Describes flat real data, with the values of one row next to each other.

    Apart from `keep`, every array has entries for the kept values only.
    """

    known: bool
    keep: Array | None = None
    weight: Array | None = None
    std: Array | None = None
    cholesky: Array | None = None

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def marginal_std(self) -> Array:
        """Each value's own standard deviation, or one for all; 1 without sigma."""
        if self.cholesky is not None:
            return np.linalg.norm(self.cholesky, axis=1)
        return np.ones(()) if self.std is None else self.std

    def select(self, values: Array) -> Array:
        return values if self.keep is None else values.take(self.keep, axis=-1)

    @cached_property
    def factor(self) -> Array | None:
        """What independent values are multiplied by to have unit variance."""
        root = None if self.weight is None else np.sqrt(self.weight)
        if self.std is None:
            return root
        return 1 / self.std if root is None else root / self.std

    def whiten(self, values: Array) -> Array:
        """Map values along the last axis so that their squares sum to chi-square."""
        values = self.select(values)
        if self.cholesky is not None:
            rows = values.reshape(-1, values.shape[-1])
            solved = linalg.solve_triangular(self.cholesky, rows.T, lower=True, check_finite=False)
            return np.ascontiguousarray(solved.T).reshape(values.shape)
        return values if self.factor is None else values * self.factor

    def restricted(self, wanted: Array) -> "Noise | None":
        """The noise of those flat values that are wanted; None if none of them counts."""
        among = self.select(wanted)
        if not among.any():
            return None
        keep = np.flatnonzero(among) if self.keep is None else self.keep[among]
        weight, std = (v if v is None or not v.ndim else v[among] for v in (self.weight, self.std))
        if self.cholesky is None:
            return Noise(self.known, keep, weight, std)
        rows = self.cholesky[among]
        return Noise(self.known, keep, cholesky=np.linalg.cholesky(rows @ rows.T))

    def whiten_adjoint(self, white: Array, size: int) -> Array:
        """The transpose of `whiten`, for one vector of flat data of this size."""
        if self.cholesky is not None:
            white = linalg.solve_triangular(self.cholesky, white, lower=True, trans="T")
        elif self.factor is not None:
            white = white * self.factor
        if self.keep is None:
            return white
        flat = np.zeros(size)
        flat[self.keep] = white
        return flat

    def colour(self, white: Array) -> Array:
        """The inverse of `whiten`, for the kept values."""
        if self.cholesky is not None:
            return white @ self.cholesky.T
        return white if self.factor is None else white / self.factor


def flatten(values: Array, leading: int = 0) -> Array:
    """Data as real vectors, after `leading` axes; a complex value takes two places."""
    flat = values.reshape(values.shape[:leading] + (-1,))
    return np.ascontiguousarray(flat).view(float) if flat.dtype.kind == "c" else flat


def unflatten(flat: Array, like: Array) -> Array:
    """The inverse of `flatten`, for data of the shape and type of `like`."""
    values = np.ascontiguousarray(flat).view(complex) if like.dtype.kind == "c" else flat
    return values.reshape(flat.shape[:-1] + like.shape)


def _spread_over(values: Array, y: Array) -> Array:
    """One entry for each real number in y, from entries that broadcast to y."""
    values = np.broadcast_to(values, y.shape)
    if y.dtype.kind == "c" and values.dtype.kind != "c":
        return np.repeat(values.ravel(), 2)
    return flatten(values)


def _by_row(values: Array, y: Array) -> Array:
    return values.reshape((-1,) + (1,) * (y.ndim - 1))


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    weight = as_numbers("sample_weight", sample_weight)
    if (mask := mask_of(sample_weight)) is not None:
        weight = np.where(mask, 0.0, weight)
    if weight.ndim == 0:
        weight = np.full(n_rows, weight)
    if weight.shape[1:] not in ((), (1,)):
        raise ValueError(f"sample_weight must have one value a row; got shape {weight.shape}.")
    check_length("sample_weight", len(weight), n_rows)
    check_finite("sample_weight", weight, remedy="Use a weight of zero to drop a row.")
    if (weight < 0).any():
        raise ValueError(
            f"sample_weight is negative, first in row {first_row(weight < 0)}. "
            "Use positive weights, or zero to drop a row."
        )
    return weight.ravel()


def is_covariance(sigma: Array, y: Array) -> bool:
    """Whether sigma is a matrix between data, or rows of one, and not one value a datum."""
    return sigma.ndim == 2 and sigma.shape != y.shape and sigma.shape[1] >= max(len(y), 2)


def _read_std(sigma: Array, mask: Array | None, y: Array) -> Array:
    """Standard deviations that broadcast to y, with zero where they are masked."""
    if sigma.shape in ((len(y),), (len(y), 1)):
        shape = _by_row(sigma, y).shape
    elif sigma.shape in ((), y.shape, y.shape[1:]):
        shape = sigma.shape
    else:
        if sigma.ndim == 1:
            check_length("sigma", len(sigma), len(y), " A scalar sigma serves all rows.")
        raise ValueError(
            f"sigma has shape {sigma.shape}. Pass a scalar, standard deviations of shape "
            f"{y.shape}, or a covariance of shape {(len(y), len(y))}."
        )
    check_finite("sigma", sigma, mask, "Give a positive value, and sample_weight=0 to drop a row.")
    bad = (sigma.real <= 0) | (np.iscomplexobj(sigma) & (sigma.imag <= 0))
    if mask is not None:
        bad, sigma = bad & ~mask, np.where(mask, 0, sigma)
    if bad.any():
        raise ValueError(
            f"sigma must be positive, but is zero or negative first in row {first_row(bad)}. "
            "Give that row a positive sigma; to drop it, also give it sample_weight=0."
        )
    return sigma.reshape(shape)


def _read_covariance(name: str, matrix: Array, y: Array) -> Array:
    """The covariance of the flat data."""
    check_finite(name, matrix, remedy="Give a finite covariance.")
    if matrix.dtype.kind == "c":
        raise ValueError(f"A covariance in {name} must be real. Give that of the separate parts.")
    size = flatten(y).size
    if len(matrix) not in (len(y), size):
        check_length(name, len(matrix), len(y))
    if matrix.shape[0] != matrix.shape[1]:
        matrix = recover_square(name, matrix)
    check_fits_in_memory("The covariance of all values", (size, size), "Pass standard deviations.")
    return matrix if len(matrix) == size else np.kron(matrix, np.eye(size // len(y)))


def _add_theory_error(
    std: Array | None, covariance: Array | None, theory_cov: Any, y: Array
) -> tuple[Array | None, Array | None]:
    extra = as_finite("theory_cov", theory_cov)
    if is_covariance(extra, y):
        if extra.shape[0] != len(y) and extra.shape[0] != flatten(y).size:
            raise ValueError(f"theory_cov has shape {extra.shape} but there are {len(y)} rows.")
        extra = _read_covariance("theory_cov", extra, y)
    elif extra.shape not in ((), (len(y),)) or (extra < 0).any():
        raise ValueError(
            f"theory_cov must be a variance, {len(y)} variances or a covariance matrix, and not "
            f"negative; got shape {extra.shape}."
        )
    else:
        extra = _spread_over(_by_row(extra, y), y)
    own = covariance if std is None else std**2
    parts = [extra] if own is None else [extra, own]
    if any(part.ndim == 2 for part in parts):
        return None, np.sum([np.diag(part) if part.ndim == 1 else part for part in parts], axis=0)
    variance = np.sum(parts, axis=0)
    if own is None and not variance.all():
        raise ValueError("theory_cov is zero for some rows and there is no sigma. Pass sigma too.")
    return np.sqrt(variance), None


def read_noise(
    y: Array, missing: Array | None, sample_weight: Any, sigma: Any, theory_cov: Any = None
) -> Noise:
    """Check sigma and the weights against y. `missing` broadcasts to y and marks masked data."""
    used = None if missing is None else ~_spread_over(missing, y)
    weight = std = covariance = None
    if sample_weight is not None:
        weight = _spread_over(_by_row(check_weights(sample_weight, len(y)), y), y)
        used = weight > 0 if used is None else used & (weight > 0)
    if sigma is not None:
        values = as_numbers("sigma", sigma, allow_complex=y.dtype.kind == "c")
        if is_covariance(values, y):
            covariance = _read_covariance("sigma", values, y)
        else:
            mask = mask_of(sigma)
            std = _spread_over(_read_std(values, mask, y), y)
            if mask is not None:
                used = std > 0 if used is None else used & (std > 0)
    if theory_cov is not None:
        std, covariance = _add_theory_error(std, covariance, theory_cov, y)

    known = sigma is not None or theory_cov is not None
    noise = Noise(known, None if used is None or used.all() else np.flatnonzero(used))
    if noise.keep is not None and not noise.keep.size:
        raise ValueError("No data are left: every row is masked or has a sample_weight of zero.")
    noise.weight = None if weight is None else noise.select(weight).copy()
    noise.std = None if std is None else _own_copy(noise.select(std))
    if covariance is not None:
        noise.cholesky = cholesky_of("sigma", noise.select(noise.select(covariance).T))
        if noise.weight is not None:
            noise.cholesky, noise.weight = noise.cholesky / np.sqrt(noise.weight)[:, None], None
    return noise


def _own_copy(std: Array) -> Array:
    """A copy; one value stands for all where they are the same."""
    return np.array(std[0]) if (std == std[0]).all() else std.copy()
