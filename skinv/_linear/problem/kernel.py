"""From X, or a linear forward model, and y to a kernel and its data sets."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skinv._core.arguments import check_count, check_fits_in_memory
from skinv._core.data.arrays import as_table, column_names, flatten, warn_if_indices_differ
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
    """If y is one image, its shape; and the arguments of that shape, flat."""
    shape, rows = np.shape(y) if hasattr(y, "shape") else (), getattr(X, "shape", (0,))[:1]
    if len(shape) < 2 or shape[:1] == rows or (math.prod(shape),) != rows:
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
        (real, masked), (imaginary, _) = read_kernel(parts.real), read_kernel(parts.imag)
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


def kernel_of(
    forward: Callable[..., Any], table: Array, n_params: int | None
) -> tuple[Array, Convention, list[str]]:
    """The responses to unit models, checked against other models."""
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
    model, size = ForwardModel(forward, table, convention), len(space.names)
    check_fits_in_memory("The kernel", (max(model.size, size), size), "Pass a LinearOperator as X.")
    kernel = model.confirmed(lambda: model(np.eye(size)), lambda _: np.eye(size)).T
    trials = np.random.default_rng(0).standard_normal((size, 4)) * [0, 1, -1e3, 1e-3]
    for trial in trials.T:
        gap = np.abs(flatten(model.predict(trial)) - kernel @ trial).max()
        if (
            not gap
            <= max(1e-9, 100 * convention.precision) * (np.abs(kernel) @ np.abs(trial)).max()
        ):
            reason = (
                "is not finite, or not linear in its parameters"
                if trial.any()
                else "is not linear: at m = 0 it is not 0"
            )
            raise ValueError(
                f"forward {reason}. Subtract a known term from y, or use NewtonInverter."
            )
    return kernel, convention, space.names


@dataclass
class LinearData:
    """Each group is a noise, and the flat data sets that share it, as rows."""

    kernel: Any
    groups: list[tuple[Noise, Array]]
    n_rows: int
    n_features: int
    several: bool
    convention: Convention | None = None
    names: list[str] | None = None
    image_shape: tuple[int, ...] | None = None


def _groups(
    values: Array, missing: Array | None, sample_weight: Any, sigma: Any
) -> list[tuple[Noise, Array]]:
    """For data sets in the columns of `values`."""
    shape, count = np.shape(sigma), values.shape[1]
    own_sigma = shape == values.shape or (shape == (count,) and count != len(values))
    if not own_sigma and (missing is None or (missing == missing[:, :1]).all()):
        mask = None if missing is None else missing[:, 0]
        return [(read_noise(values[:, 0], mask, sample_weight, sigma), flatten(values.T, 1))]
    return [
        (
            read_noise(
                values[:, column],
                None if missing is None else missing[:, column],
                sample_weight,
                np.asanyarray(sigma)[..., column] if own_sigma else sigma,
            ),
            flatten(values[:, column])[None],
        )
        for column in range(count)
    ]


def read_linear_data(
    X: Any, y: Any, sample_weight: Any, sigma: Any, forward: Any, n_params: int | None
) -> LinearData:
    convention = names = image = None
    if forward is None:
        image, (y, sample_weight, sigma) = flatten_images(X, y, sample_weight, sigma)
    if forward is None:
        kernel, masked = read_kernel(X)
        shape = (kernel.shape[0] // (1 + is_complex(X)), kernel.shape[1])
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
    values, mask = read_target(y, shape)
    # Diagnostics come later, when the user may have changed y.
    values = values.copy()
    if values.shape[1:] == (1,):
        values, mask = values[:, 0], None if mask is None else mask[:, 0]
    responses = () if convention is None else convention.response_shape
    if responses and values.shape[1:] != responses:
        raise ValueError(
            f"forward returns shape {(shape[0], *responses)}, but y has {values.shape}."
        )
    if is_complex(X) if convention is None else convention.is_complex:
        values = values.astype(complex)
    elif values.dtype.kind == "c":
        raise ValueError(
            "Complex data not supported for a real kernel. Pass the real and imaginary parts as "
            "two columns of y."
        )
    missing, several = merge_masks(values, mask, masked), values.ndim == 2 and not responses
    if several:
        groups = _groups(values, missing, sample_weight, sigma)
    else:
        groups = [(read_noise(values, missing, sample_weight, sigma), flatten(values)[None])]
    warn_if_indices_differ(X=X, y=y, sample_weight=sample_weight, sigma=sigma)
    return LinearData(kernel, groups, shape[0], shape[1], several, convention, names, image)
