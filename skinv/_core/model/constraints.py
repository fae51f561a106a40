"""Linear constraints on the parameters."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from skinv._core.typing import Array

# A row is met, or active, if it is this near its limit, relative to the size of its terms.
_TOLERANCE = 1e-10


class Constraints(NamedTuple):
    """lower <= matrix @ x <= upper. A row with equal limits is an equality."""

    matrix: Array
    lower: Array
    upper: Array

    @property
    def is_equality(self) -> Array:
        return self.lower == self.upper

    def take(self, rows: Array | slice) -> Self:
        return type(self)(*(part[rows] for part in self))

    def joined(self, other: "Constraints") -> Self:
        return type(self)(*(np.concatenate(pair) for pair in zip(self, other)))

    def with_bounds(self, lower: Array, upper: Array) -> Self:
        """With one more row for each entry of x that has a finite bound."""
        bounded = np.isfinite(lower) | np.isfinite(upper)
        return self.joined(Constraints(np.eye(len(lower)), lower, upper).take(bounded))

    def shifted_by(self, shift: Array) -> Self:
        """The constraints on x - shift."""
        moved = self.matrix @ shift
        return type(self)(self.matrix, self.lower - moved, self.upper - moved)

    def _room(self, x: Array) -> tuple[Array, Array]:
        """How far each row is within its nearer limit, and the rounding in that."""
        values = (self.matrix @ x).T
        sizes = np.abs(x) * (np.abs(self.matrix).any(axis=0) * np.ones(x.shape).T).T
        # An entry that should be zero carries the rounding of the largest.
        sizes = sizes + 1e-3 * sizes.max(axis=0, initial=0)
        room = np.minimum(values - self.lower, self.upper - values).T
        return room, _TOLERANCE * (np.abs(self.matrix) @ sizes)

    def hold_at(self, x: Array) -> Array:
        """Whether x, or each of its columns, meets all rows."""
        room, rounding = self._room(x)
        return np.asarray((room >= -rounding).all(axis=0))

    def active_at(self, x: Array) -> Array:
        """Which rows are at a limit, for x or for each of its columns."""
        room, rounding = self._room(x)
        return room <= rounding


def read_constraints(given: Any, size: int) -> Constraints | None:
    """From a SciPy `LinearConstraint`, or a list of them. None if they limit nothing."""
    if given is None:
        return None
    found = Constraints(np.empty((0, size)), np.empty(0), np.empty(0))
    for one in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(one, LinearConstraint):
            raise ValueError(
                "constraints must be a scipy.optimize.LinearConstraint, or a list of them; got "
                f"{type(one).__name__}. A relation that is not linear can go in tied."
            )
        matrix = np.array(one.A.toarray() if sparse.issparse(one.A) else one.A, float, ndmin=2)
        if matrix.shape[1] != size:
            raise ValueError(
                f"The matrix in constraints has {matrix.shape[1]} columns, but there are {size} "
                "parameters. Give a column for each, fixed and tied ones too."
            )
        limits = (np.broadcast_to(side, len(matrix)).astype(float) for side in (one.lb, one.ub))
        found = found.joined(Constraints(matrix, *limits))
    if not np.isfinite(found.matrix).all() or np.isnan([found.lower, found.upper]).any():
        raise ValueError("constraints holds NaN, or inf in its matrix. Give finite values there.")
    is_empty = (found.lower > found.upper) | (found.lower == np.inf) | (found.upper == -np.inf)
    if is_empty.any():
        raise ValueError(
            f"The constraints cannot be met: no value lies between the limits of row "
            f"{is_empty.argmax()}. The order is LinearConstraint(A, lower, upper)."
        )
    found = found.take(np.isfinite(found.lower) | np.isfinite(found.upper))
    return found if len(found.matrix) else None
