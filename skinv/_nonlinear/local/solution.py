"""The one result type of the nonlinear solvers."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

import numpy as np

from skinv._core.arguments import check_fits_in_memory
from skinv._core.progress import Progress
from skinv._core.typing import Array


class Status(IntEnum):
    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    UNRESPONSIVE = 3
    BAD_START = 4
    INTERRUPTED = 5
    STOPPED = 6


_MOST_WITH_ROOT = 500
# A path that outgrows these is thinned to every other point.
_MOST_PATH_VALUES = 1_000_000
_LEAST_PATH_POINTS = 16
_FEWER_FITS = "Use fewer starts, or fewer parameters."
_PER_PROBLEM = ("theta", "cost", "status", "n_iter", "degenerate", "root", "precision")


@dataclass
class Solution:
    """The last axis of each array runs over problems. A path is kept for a lone problem only."""

    theta: Array
    cost: Array
    status: Array
    n_iter: Array
    degenerate: Array  # some direction is not determined
    root: Array  # of the inverse normal matrix at theta, or NaN if the solver has none to offer
    precision: Array  # of the model's values, where the solver found them noisy
    path: list[Array] = field(default_factory=list)
    history: list[float] = field(default_factory=list)

    @classmethod
    def at(cls, theta: Array, cost: Array, status: int = Status.CONVERGED, n_iter: int = 0) -> Self:
        size, count = theta.shape
        # Gradient methods take more parameters than a matrix could hold.
        columns = size if size <= _MOST_WITH_ROOT else 1
        if count > 1:
            check_fits_in_memory("The fits' covariances", (size, columns, count), _FEWER_FITS)
        return cls(
            theta.copy(),
            np.array(cost, dtype=float),
            np.full(count, int(status), dtype=np.int8),
            np.full(count, n_iter),
            np.zeros(count, dtype=bool),
            np.full((size, columns, count), np.nan),
            np.zeros(count),
        )

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    def record(self, theta: Array, cost: float) -> None:
        self.path.append(theta.ravel().copy())
        self.history.append(float(cost))
        if len(self.path) > max(_MOST_PATH_VALUES // max(theta.size, 1), _LEAST_PATH_POINTS):
            del self.path[1:-1:2]

    def take(self, rows: Array) -> Self:
        taken = type(self)(*(getattr(self, name)[..., rows] for name in _PER_PROBLEM))
        if len(self.cost) == 1 and len(taken.cost) == 1:
            taken.path, taken.history = self.path, self.history
        return taken

    def joined(self, other: "Solution") -> Self:
        pairs = ((getattr(self, name), getattr(other, name)) for name in _PER_PROBLEM)
        return type(self)(*(np.concatenate(pair, axis=-1) for pair in pairs))  # type: ignore[arg-type]

    def continue_with(self, rows: Array | slice, later: "Solution") -> None:
        """Let a later run take over these problems."""
        n_iter = self.n_iter[rows] + later.n_iter
        for name in _PER_PROBLEM:
            getattr(self, name)[..., rows] = getattr(later, name)
        self.n_iter[rows] = n_iter
        if len(self.cost) == 1:
            repeated = bool(self.path and later.path and (self.path[-1] == later.path[0]).all())
            self.path += later.path[repeated:]
            self.history += later.history[repeated:]


@dataclass(frozen=True)
class Settings:
    """`tol` bounds the step that remains, as its effect on the values over the residual's norm."""

    max_iter: int = 1000
    tol: float = 1e-10
    exact: bool = True  # every problem ends on precise slopes, and gets long second attempts
    damping: float = 0.0  # at the start
    full_hessian: bool = False  # Newton's method, with the model's second derivatives
    short_steps: bool = False  # no parameter moves by more than half its size at a time
    rough_only: bool = False  # a look at where the steps lead, on rough differences alone
    looped_tol: float | None = None  # takes the place of tol where each call of the model counts
    max_quick_iter: int = 0  # steps from a trace are cheap, so they may go on beyond max_iter
    defer_precision: bool = False  # precise differences wait for the last step
    progress: Progress = field(default_factory=Progress)
