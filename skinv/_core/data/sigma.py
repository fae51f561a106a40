"""Reading sigma, weights, masks and a theory's error, for one data set or for many at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skinv._core.arguments import check_fits_in_memory
from skinv._core.typing import Array

from .arrays import as_finite, as_numbers, check_finite, check_length, first_row, flatten, mask_of
from .covariance import cholesky_of, recover_square
from .noise import Block, Noise


@dataclass
class NoiseTerms:
    """The stated noise, with an entry for every flat value, after any axis over data sets.

    `covariance` is between the rows, or between all flat values, and `std` adds to it. `std` is NaN
    where a value that counts has no valid sigma.
    """

    known: bool
    used: Array | None = None
    weight: Array | None = None
    std: Array | None = None
    covariance: Array | None = None

    def use_only(self, used: Array) -> None:
        self.used = used if self.used is None else self.used & used


def _spread_over(values: Array, y: Array) -> Array:
    """One entry for each real number in y, from entries whose last axes broadcast to y."""
    leading = values.shape[: max(values.ndim - y.ndim, 0)]
    values = np.broadcast_to(values, leading + y.shape)
    if y.dtype.kind == "c" and values.dtype.kind != "c":
        return np.repeat(flatten(values, len(leading)), 2, axis=-1)
    return flatten(values, len(leading))


def _by_row(values: Array, y: Array) -> Array:
    return values.reshape(values.shape + (1,) * (y.ndim - 1))


def check_weights(sample_weight: Any, n_rows: int) -> Array:
    """One weight for each row. A masked weight counts as zero."""
    weight = as_numbers("sample_weight", sample_weight)
    mask = mask_of(sample_weight)
    if mask is not None:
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


def _shape_against(shape: tuple[int, ...], y: Array) -> tuple[int, ...] | None:
    """The shape in which standard deviations broadcast to y, if they can."""
    if shape in ((len(y),), (len(y), 1)):
        return (len(y),) + (1,) * (y.ndim - 1)
    if shape in ((), y.shape, y.shape[1:]):
        return (1,) * (y.ndim - len(shape)) + shape
    return None


def suits_one_set(sigma_shape: tuple[int, ...], y: Array) -> bool:
    """Whether a sigma of this shape is standard deviations, or a whole covariance, for y."""
    squares = ((len(y),) * 2, (flatten(y).size,) * 2)
    return _shape_against(sigma_shape, y) is not None or sigma_shape in squares


def _add_std(terms: NoiseTerms, sigma: Array, mask: Array | None, y: Array, leading: int) -> None:
    """Take sigma as standard deviations, after `leading` axes over data sets."""
    shape = _shape_against(sigma.shape[leading:], y)
    if shape is None:
        if sigma.ndim == 1:
            check_length("sigma", len(sigma), len(y), " A scalar sigma serves all rows.")
        raise ValueError(
            f"sigma has shape {sigma.shape}. Pass a scalar, standard deviations of shape "
            f"{y.shape}, or a covariance of shape {(len(y), len(y))}."
        )
    shape = sigma.shape[:leading] + shape
    if mask is not None:
        terms.use_only(~_spread_over(mask.reshape(shape), y))
    terms.std = _spread_over(sigma.reshape(shape), y)


def _settle_invalid_std(terms: NoiseTerms, y: Array) -> None:
    """Deal with a sigma that is not positive and finite.

    At a value that is left out it becomes 1. Elsewhere it is an error for a single data set, and
    NaN among many, so that only its own set fails.
    """
    assert terms.std is not None
    valid = (terms.std > 0) & (terms.std < np.inf)
    if valid.all():
        return
    harmless = valid if terms.used is None else valid | ~terms.used
    if harmless.ndim == 1 and not harmless.all():
        remedy = "Give that row a positive sigma, or leave it out with a mask or sample_weight=0."
        rows = terms.std.reshape(len(y), -1)
        fine = harmless.reshape(len(y), -1)
        check_finite("sigma", rows, fine, remedy)
        raise ValueError(
            f"sigma must be positive, but is zero or negative first in row {first_row(~fine)}. "
            + remedy
        )
    terms.std = np.where(valid, terms.std, np.where(harmless, 1.0, np.nan))


def _add_covariance(
    terms: NoiseTerms, name: str, matrix: Array, mask: Array | None, y: Array
) -> None:
    """Add a covariance between the rows, or between all flat values, to any that is there."""
    if matrix.dtype.kind == "c":
        raise ValueError(f"A covariance in {name} must be real. Give that of the separate parts.")
    size = flatten(y).size
    if len(matrix) not in (len(y), size):
        check_length(name, len(matrix), len(y))
    if mask is not None:
        matrix = np.where(mask, np.nan, matrix)
    if matrix.shape[0] != matrix.shape[1]:
        check_finite(name, matrix, remedy="Give a finite covariance.")
        matrix = recover_square(name, matrix)
    elif mask is not None:
        terms.use_only(np.repeat(~mask.diagonal(), size // len(matrix)))
    if terms.covariance is not None:
        parts = (terms.covariance, matrix)
        side = max(map(len, parts))
        if side > min(map(len, parts)):
            check_fits_in_memory("The covariance of all values", (side, side), "Pass both by row.")
        # A covariance between rows holds for each response apart, as a Kronecker product.
        matrix = np.add(*(np.kron(part, np.eye(side // len(part))) for part in parts))
    terms.covariance = matrix


def _add_theory_error(terms: NoiseTerms, theory_cov: Any, y: Array) -> None:
    extra = as_finite("theory_cov", theory_cov)
    if is_covariance(extra, y):
        if extra.shape[0] != len(y) and extra.shape[0] != flatten(y).size:
            raise ValueError(f"theory_cov has shape {extra.shape} but there are {len(y)} rows.")
        return _add_covariance(terms, "theory_cov", extra, None, y)
    if extra.shape not in ((), (len(y),)) or (extra < 0).any():
        raise ValueError(
            f"theory_cov must be a variance, {len(y)} variances or a covariance matrix, and not "
            f"negative; got shape {extra.shape}."
        )
    if terms.std is None and terms.covariance is None and not extra.all():
        raise ValueError("theory_cov is zero for some rows and there is no sigma. Pass sigma too.")
    variance = _spread_over(_by_row(extra, y), y)
    terms.std = np.sqrt(variance if terms.std is None else variance + terms.std**2)


def read_noise_terms(
    y: Array,
    missing: Array | None,
    weight: Array | None,
    sigma: Any,
    theory_cov: Any = None,
    sigma_by_set: bool = False,
) -> NoiseTerms:
    """`y` is one data set. `missing`, `weight` and sigma may have a first axis over many."""
    terms = NoiseTerms(sigma is not None or theory_cov is not None)
    if missing is not None:
        terms.use_only(~_spread_over(missing, y))
    if weight is not None:
        terms.weight = _spread_over(_by_row(weight, y), y)
        terms.use_only(terms.weight > 0)
    if sigma is not None:
        values = as_numbers("sigma", sigma, allow_complex=y.dtype.kind == "c")
        mask = mask_of(sigma)
        if not sigma_by_set and is_covariance(values, y):
            _add_covariance(terms, "sigma", values, mask, y)
        else:
            _add_std(terms, values, mask, y, int(sigma_by_set))
            _settle_invalid_std(terms, y)
    if theory_cov is not None:
        _add_theory_error(terms, theory_cov, y)
    return terms


def _factorise(terms: NoiseTerms, size: int) -> list[Block]:
    """A block for each set of responses that have the same rows and the same covariance."""
    assert terms.covariance is not None
    used = np.ones(size, dtype=bool) if terms.used is None else terms.used
    std = np.zeros(size) if terms.std is None else terms.std
    alike: dict[bytes, list[Array]] = {}
    for values in np.arange(size).reshape(len(terms.covariance), -1).T:
        if used[values].any():
            alike.setdefault(used[values].tobytes() + std[values].tobytes(), []).append(values)
    place = np.cumsum(used) - 1  # of each value among those that are used
    blocks = []
    for members in alike.values():
        rows = used[members[0]]
        first = members[0][rows]
        check_finite("sigma", terms.covariance, ~np.outer(rows, rows), "Give a finite covariance.")
        matrix = terms.covariance[np.ix_(rows, rows)]
        matrix.flat[:: len(matrix) + 1] += std[first] ** 2
        factor = cholesky_of("sigma", matrix)
        if terms.weight is not None:
            factor /= np.sqrt(terms.weight[first])[:, None]
        blocks.append((place[np.array(members)[:, rows]], factor))
    return blocks


def read_noise(
    y: Array, missing: Array | None, sample_weight: Any, sigma: Any, theory_cov: Any = None
) -> Noise:
    """Check sigma and the weights against y. `missing` broadcasts to y and marks masked data."""
    weight = None if sample_weight is None else check_weights(sample_weight, len(y))
    terms = read_noise_terms(y, missing, weight, sigma, theory_cov)
    used = terms.used
    noise = Noise(terms.known, None if used is None or used.all() else np.flatnonzero(used))
    if noise.keep is not None and not noise.keep.size:
        raise ValueError("No data are left: every row is masked or has a sample_weight of zero.")
    if terms.covariance is not None:
        noise.blocks = _factorise(terms, flatten(y).size)
        return noise
    if terms.weight is not None:
        noise.weight = noise.select(terms.weight).copy()
    if terms.std is not None:
        std = noise.select(terms.std)
        # One value stands for all where they are the same.
        noise.std = np.array(std[0]) if (std == std[0]).all() else std.copy()
    return noise
