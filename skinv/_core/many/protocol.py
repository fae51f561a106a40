"""How an estimator is fitted to many data sets: what goes in, what comes out, and who does it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from skinv._core.arguments import check_fits_in_memory
from skinv._core.data.arrays import as_numbers, flatten, mask_of
from skinv._core.data.fitted_noise import NoiseFilter
from skinv._core.data.observations import Data
from skinv._core.data.sigma import check_weights
from skinv._core.losses import SQUARED, Loss
from skinv._core.model.tracer import EVALUATIONS
from skinv._core.reasons import Reason
from skinv._core.typing import Array
from skinv._core.warnings import Notice

# The arrays of `Fits` that every fit has.
_BY_ROW = (
    "params",
    "stderr",
    "misfit",
    "converged",
    "degenerate",
    "dof",
    "error_dof",
    "n_used",
    "noise_level",
    "deviance",
)

NO_DATA = Notice("Every value is masked.", reason=Reason.NO_DATA)
NOT_FINITE = Notice("The data hold NaN or inf that is not masked.", reason=Reason.BAD_DATA)


class FitCall(NamedTuple):
    """The arguments of one call of `fit`, as a user would give them."""

    X: Any
    y: Any
    arguments: dict[str, Any]


def given_arguments(**arguments: Any) -> dict[str, Any]:
    """Those that are not None, since an estimator need not take the others."""
    return {name: value for name, value in arguments.items() if value is not None}


@dataclass
class DataSets:
    """How each of many fits differs from one `FitCall`. Arrays have a first axis over the fits.

    `X`, `y` and `sigma` replace the call's own, masks and all. `counts` says how often each row
    occurs. `p0` and `fixed` hold values by name, and `group` picks a group of a long table.
    """

    y: Array | None = None
    sigma: Array | None = None
    counts: Array | None = None
    X: Array | None = None
    group: Array | None = None
    p0: dict[str, Array] | None = None
    fixed: dict[str, Array] | None = None
    arguments: dict[str, Array] | None = None  # others of `fit`, which only a clone can take

    def __len__(self) -> int:
        return next(len(part) for part in vars(self).values() if part is not None)

    def take(self, rows: Array | slice) -> Self:
        def taken(part: Any) -> Any:
            if isinstance(part, dict):
                return {name: values[rows] for name, values in part.items()}
            return None if part is None else part[rows]

        return type(self)(*map(taken, vars(self).values()))

    def call(self, index: int, base: FitCall) -> FitCall:
        """The single fit that a set stands for. As weights, counts leave X whole and in order."""
        X = base.X if self.X is None else self.X[index]
        y = base.y if self.y is None else self.y[index]
        arguments = dict(base.arguments)
        arguments |= {name: values[index] for name, values in (self.arguments or {}).items()}
        if self.sigma is not None:
            arguments["sigma"] = self.sigma[index]
        if self.counts is not None:
            weight = check_weights(arguments.get("sample_weight", 1.0), self.counts.shape[1])
            arguments["sample_weight"] = weight * self.counts[index]
        return FitCall(X, y, arguments)


def flat_sets(y: Array) -> tuple[Array, Array | None]:
    """Data sets as rows of real values, with zeros under the mask; and the mask."""
    values = as_numbers("D", y, allow_complex=True)
    mask = mask_of(y)
    return flatten(values if mask is None else np.where(mask, 0, values), 1), mask


class Errors(IntEnum):
    """How much of its errors each fit computes. With none, `misfit` may be NaN too."""

    NONE = 0
    STDERR = 1
    COVARIANCE = 2


@dataclass
class Fits:
    """A row for each data set. `reasons` says, by row, why a fit failed or should be doubted.

    Columns of `params` beyond the named parameters, such as an intercept, serve only to predict.
    """

    params: Array
    stderr: Array
    misfit: Array
    converged: Array
    degenerate: Array  # some parameter is not determined
    reasons: dict[int, Notice] = field(default_factory=dict)
    # Arrays that only some fits have, such as "covariance". They are NaN for the others.
    optional: dict[str, Array] = field(default_factory=dict)
    estimators: dict[int, Any] = field(default_factory=dict)  # only where nothing else can predict
    evaluation: str = EVALUATIONS[0]  # the quickest way in which the model was run

    def __post_init__(self) -> None:
        # These come with the errors. `error_dof` is that of Student's t, and inf for known noise.
        tallies = np.full((5, len(self.params)), np.nan)
        self.dof, self.error_dof, self.n_used, self.noise_level, self.deviance = tallies

    @property
    def covariance(self) -> Array | None:
        return self.optional.get("covariance")

    @classmethod
    def failed(cls, count: int, width: int, reason: Notice | None = None) -> Self:
        """Rows without results, to be filled in by `put` or to stand as failures."""
        return cls(
            params=np.full((count, width), np.nan),
            stderr=np.full((count, width), np.nan),
            misfit=np.full(count, np.nan),
            converged=np.zeros(count, dtype=bool),
            degenerate=np.zeros(count, dtype=bool),
            reasons={} if reason is None else dict.fromkeys(range(count), reason),
        )

    def put(self, rows: Array | slice, other: "Fits") -> None:
        """Overwrite these rows with those of `other`."""
        for name in _BY_ROW:
            getattr(self, name)[rows] = getattr(other, name)
        for name in other.optional.keys() - self.optional.keys():
            shape = (len(self.params), *other.optional[name].shape[1:])
            check_fits_in_memory(f"The {name} of all fits", shape, "Fit fewer at a time.")
            self.optional[name] = np.full(shape, np.nan)
        for name, values in self.optional.items():
            values[rows] = other.optional.get(name, np.nan)
        self.evaluation = max(self.evaluation, other.evaluation, key=EVALUATIONS.index)
        places = range(len(self.params))[rows] if isinstance(rows, slice) else rows
        self.reasons.update((int(places[row]), reason) for row, reason in other.reasons.items())
        self.estimators.update((int(places[row]), fit) for row, fit in other.estimators.items())

    def explain(self, flags: Any, reason: Notice) -> None:
        """Give these rows a reason, unless they have one."""
        self.reasons = dict.fromkeys(np.flatnonzero(flags).tolist(), reason) | self.reasons

    def discard(self, flags: Any, reason: Notice) -> None:
        """Turn the flagged rows into failures, for this reason."""
        if (rows := np.flatnonzero(flags)).size:
            self.put(rows, self.failed(len(rows), self.params.shape[1], reason))


class Fitter(Protocol):
    """Fits data sets that differ from one call. It is all that a worker needs."""

    @property
    def names(self) -> list[str]: ...

    @property
    def width(self) -> int:
        """The columns of `Fits.params`."""

    @property
    def sets_per_task(self) -> int: ...

    def __call__(self, sets: DataSets, errors: Errors) -> Fits:
        """It may raise for the sake of one set."""


@runtime_checkable
class Plans(Protocol):
    """A fitter that works otherwise if there is much to do."""

    def expect(self, count: int) -> bool:
        """Called once, before any worker gets the fitter. Tells whether its work is compiled."""


@runtime_checkable
class SamplesModel(Protocol):
    """A fitter with its own way to check that a worker runs the same model as the caller."""

    def sample(self, fit_one: Callable[[Fitter], Array]) -> Array:
        """Repeatable numbers that depend on the user's code. `fit_one` fits the first set."""


@dataclass
class FittedValues:
    """What a bootstrap needs of a fit, to draw other data like its own. `predicted` is flat."""

    data: Data
    predicted: Array
    dof: Callable[[], float]
    leverage: Callable[[], Array] | None = None
    loss: Loss = SQUARED
    loss_scale: float = 1.0
    noise_level: float = 1.0
    noise_filter: NoiseFilter | None = None  # where the noise was fitted
    noise_is_relative: bool = False
    adjusted: Array | None = None  # the points on the theory, where X has errors too
    strata: Array | None = None  # rows are drawn within these groups


@runtime_checkable
class FitsMany(Protocol):
    """What an estimator offers to BatchInverter and BootstrapCI."""

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        """For fresh fits, perhaps each with its own sigma. Wrong arguments raise here."""

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        """For resamples of the call that made this fit, with `counts` or with new data."""

    def _as_fits(self, errors: Errors) -> Fits:
        """This fit, as one row."""

    def _fitted_values(self, call: FitCall) -> FittedValues: ...

    def _predict_many(self, X: Any, params: Array) -> Array:
        """Flat predictions, with a row for each row of `Fits.params`."""
