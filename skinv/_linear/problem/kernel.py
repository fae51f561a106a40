"""From X, or a linear forward model, and y to a kernel and its data sets."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_count, check_fits_in_memory
from skinv._core.data.arrays import (
    as_finite,
    as_table,
    column_names,
    flatten,
    warn_if_indices_differ,
)
from skinv._core.data.noise import Noise
from skinv._core.data.observations import merge_masks, read_target
from skinv._core.data.sigma import read_noise
from skinv._core.model.calling import Convention, find_convention
from skinv._core.model.forward import ForwardModel
from skinv._core.model.memory import memory_notices
from skinv._core.model.parameters import read_parameters
from skinv._core.model.signature import read_signatures
from skinv._core.typing import Array
from skinv._core.warnings import warn

from .matrices import is_operator, read_operator, read_sparse, with_real_rows


def is_complex(X: Any) -> bool:
    if is_operator(X) or sparse.issparse(X) or isinstance(X, np.ndarray):
        return bool(np.dtype(X.dtype).kind == "c")
    with suppress(ValueError, TypeError):
        return np.iscomplexobj(np.asarray(X))
    return False


def grid_of(X: Any, *names: str) -> tuple[int, ...] | None:
    """The shape that an operator, ours or one of PyLops, gives its model or its data."""
    shapes = [getattr(X, name) for name in names if is_operator(X) and hasattr(X, name)]
    return tuple(map(int, shapes[0])) if shapes else None


def flatten_images(X: Any, y: Any, *others: Any) -> tuple[tuple[int, ...] | None, list[Any]]:
    """The shape of y if it is one image, and the arguments with those of that shape flattened."""
    shape = np.shape(y) if hasattr(y, "shape") else ()
    rows = getattr(X, "shape", (0,))[:1]
    is_image = len(shape) >= 2 and shape[:1] != rows and (math.prod(shape),) == rows
    if not is_image:
        return None, [y, *others]
    expected = grid_of(X, "data_shape", "dimsd")
    if expected and len(expected) > 1 and shape != expected:
        raise ValueError(
            f"y has shape {shape}, but the data of X have shape {expected}. It may need "
            f"transposing."
        )
    flat = [np.ravel(value) if np.shape(value) == shape else value for value in (y, *others)]
    return shape, flat


def read_kernel(X: Any, test_adjoint: bool = True) -> tuple[Any, Array | None]:
    """A dense, sparse or matrix-free kernel, and which of its rows are masked.

    A complex row becomes two real ones.
    """
    if is_complex(X):
        if is_operator(X):
            return read_operator("X", with_real_rows(X), test_adjoint), None
        parts = X if sparse.issparse(X) or np.ma.isMaskedArray(X) else np.asarray(X)
        real, masked = read_kernel(parts.real)
        imaginary, _ = read_kernel(parts.imag)
        return with_real_rows(real + 1j * imaginary), masked
    if is_operator(X):
        return read_operator("X", X, test_adjoint), None
    if sparse.issparse(X):
        return read_sparse("X", X), None
    table, masked = as_table("X", X)
    if not column_names(X) and np.asarray(X).ndim == 1:
        raise ValueError(
            "X is 1-D, but a kernel has a row for each datum and a column for each parameter. "
            "Reshape your data with X[:, None] for one parameter, or pass forward."
        )
    return table, masked


def _check_linear(model: ForwardModel, kernel: Array, precision: float) -> None:
    """Compare the model with its kernel at zero, and at random parameters of three sizes."""
    tolerance = max(1e-9, 100 * precision)
    trials = np.random.default_rng(0).standard_normal((kernel.shape[1], 4)) * [0, 1, -1e3, 1e-3]
    for trial in trials.T:
        error = np.abs(flatten(model.predict(trial)) - kernel @ trial).max()
        if error <= tolerance * (np.abs(kernel) @ np.abs(trial)).max():
            continue
        if trial.any():
            fault = "is not finite, or not linear in its parameters"
        else:
            fault = "is not linear: at m = 0 it is not 0"
        raise ValueError(f"forward {fault}. Subtract a known term from y, or use NewtonInverter.")


def kernel_of(
    forward: Callable[..., Any], table: Array, n_params: int | None
) -> tuple[Array, Convention, list[str]]:
    """The matrix of a linear forward model, how to call it, and its parameters' names."""
    p0 = None if n_params is None else np.ones(check_count("n_params", n_params))
    convention, space = find_convention(
        forward,
        table,
        None,
        read_signatures(forward, p0, None, table.shape[1]),
        lambda signature: read_parameters(signature.names, {}, p0, None, None, None),
        lambda signature: [],
        p0 is None,
    )
    model = ForwardModel(forward, table, convention)
    size = len(space.names)
    check_fits_in_memory("The kernel", (max(model.size, size), size), "Pass a LinearOperator as X.")
    kernel = model.confirmed(lambda: model(np.eye(size)), lambda _: np.eye(size)).T
    _check_linear(model, kernel, convention.precision)
    return kernel, convention, space.names


@dataclass
class LinearData:
    """The arguments of `fit`, checked.

    Each of `groups` is a noise and the flat data sets that share it, as rows. `n_rows` and
    `n_features` are the shape of X. `several` says that y had a column for each data set.
    """

    kernel: Any
    groups: list[tuple[Noise, Array]]
    n_rows: int
    n_features: int
    several: bool
    convention: Convention | None = None
    names: list[str] | None = None
    image_shape: tuple[int, ...] | None = None
    background: Array | None = None  # with a row for each data set

    def read_background(self, background: Any) -> Array:
        """A row for each data set, from one number, one for each row of y, or y's own shape."""
        values = as_finite("background", background)
        n_sets = sum(len(sets) for _, sets in self.groups)
        n_values = self.kernel.shape[0]
        if self.several and values.shape == (n_values, n_sets):
            return values.T
        is_flat = values.shape in ((), (n_values,), (n_values, 1), self.image_shape)
        if not is_flat or n_values != self.n_rows:
            raise ValueError(
                f"background has shape {values.shape}. It needs real data, and one number, one for "
                f"each of their {self.n_rows} rows, or the shape of y."
            )
        return np.broadcast_to(values.ravel(), (n_sets, n_values))


def _group_by_noise(
    values: Array, missing: Array | None, sample_weight: Any, sigma: Any
) -> list[tuple[Noise, Array]]:
    """One group of all the columns of `values` if they share their noise, or else one for each."""
    n_sets = values.shape[1]
    sigma_for_each_set = np.shape(sigma) == (n_sets,) and n_sets != len(values)
    own_sigma = sigma_for_each_set or np.shape(sigma) == values.shape

    def noise_of(column: int) -> Noise:
        mask = None if missing is None else missing[:, column]
        column_sigma = np.asanyarray(sigma)[..., column] if own_sigma else sigma
        return read_noise(values[:, column], mask, sample_weight, column_sigma)

    same_missing = missing is None or (missing == missing[:, :1]).all()
    if same_missing and not own_sigma:
        return [(noise_of(0), flatten(values.T, 1))]
    return [(noise_of(column), flatten(values[:, column])[None]) for column in range(n_sets)]


def _read_values(
    y: Any, shape: tuple[int, ...], responses: tuple[int, ...], complex_kernel: bool
) -> tuple[Array, Array | None]:
    """A copy of y and its mask, for an X of this `shape` with these `responses` in each row."""
    values, mask = read_target(y, shape)
    # Diagnostics come later, when the user may have changed y.
    values = values.copy()
    if values.shape[1:] == (1,):
        values = values[:, 0]
        mask = None if mask is None else mask[:, 0]
    if responses and values.shape[1:] != responses:
        raise ValueError(
            f"forward returns shape {(shape[0], *responses)}, but y has {values.shape}."
        )
    if complex_kernel:
        return values.astype(complex), mask
    if values.dtype.kind == "c":
        raise ValueError(
            "Complex data not supported for a real kernel. Pass the real and imaginary parts as "
            "two columns of y."
        )
    return values, mask


def read_linear_data(
    X: Any, y: Any, sample_weight: Any, sigma: Any, forward: Any, n_params: int | None
) -> LinearData:
    convention = names = image = None
    responses: tuple[int, ...] = ()
    if forward is None:
        image, (y, sample_weight, sigma) = flatten_images(X, y, sample_weight, sigma)
        kernel, masked = read_kernel(X)
        complex_kernel = is_complex(X)
        n_rows = kernel.shape[0] // 2 if complex_kernel else kernel.shape[0]
        shape = (n_rows, kernel.shape[1])
        if n_params not in (None, kernel.shape[1]):
            raise ValueError(
                f"n_params is {n_params}, but the kernel X has {kernel.shape[1]} columns."
            )
    else:
        table, masked = as_table("X", X)
        kernel, convention, names = kernel_of(forward, table, n_params)
        for notice in memory_notices(forward, convention, table, masked, np.ones(len(names))):
            warn(notice.message, notice.category)
        shape = table.shape
        responses = convention.response_shape
        complex_kernel = convention.is_complex
    values, mask = _read_values(y, shape, responses, complex_kernel)
    missing = merge_masks(values, mask, masked)
    several = values.ndim == 2 and not responses
    if several:
        groups = _group_by_noise(values, missing, sample_weight, sigma)
    else:
        groups = [(read_noise(values, missing, sample_weight, sigma), flatten(values)[None])]
    warn_if_indices_differ(X=X, y=y, sample_weight=sample_weight, sigma=sigma)
    return LinearData(kernel, groups, shape[0], shape[1], several, convention, names, image)
