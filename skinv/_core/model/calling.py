"""How the user's model wants to be called, found by trying."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NoReturn

import numpy as np

from skinv._core.data.tables import own_columns
from skinv._core.trace.symbols import Vector
from skinv._core.typing import EPS, Array
from skinv._core.warnings import silenced

from .parameters import ParameterSpace
from .signature import LARGEST_GUESSED_VECTOR, Signature

# A larger output is not cached, since its copy would add to a large problem's peak memory.
MOST_REMEMBERED = 200_000
# Other libraries' errors have no codes, so these two kinds can be told only by their words.
# The first is for a write to X, and the second for X["name"] and X.name on an array.
_READ_ONLY_ERRORS = ("read-only", "readonly", "writ")
_TABLE_ERRORS = ("only integers, slices", "'numpy.ndarray' object has no attribute")


@dataclass
class Convention:
    """How the model is called, and what it returns.

    `x_form` is "flat" (1-D x), "table" (2-D X) or "rows" (one call for each observation).
    """

    vector: bool  # whether the parameters are one argument
    keywords: list[str]  # the last parameters, which are passed by name
    x_form: str
    integers: list[int] = field(default_factory=list)  # indices of integer parameters
    response_shape: tuple[int, ...] = ()
    is_complex: bool = False
    precision: float = EPS  # the relative noise in the output
    columns: list[str] = field(default_factory=list)  # of X, each an argument of its own

    @property
    def is_plain(self) -> bool:
        """Whether one call gives doubles for all rows, from parameters that are floats."""
        other = self.x_form == "rows" or self.integers or len(self.response_shape) > 1
        return not other and self.precision == EPS

    def zeros(self, n_rows: int) -> Array:
        """Zeros of the shape and type that the model returns."""
        return np.zeros((n_rows, *self.response_shape), complex if self.is_complex else float)


class Caller:
    """Calls a function on X, which the function cannot change."""

    def __init__(self, function: Callable[..., Any], X: Array, convention: Convention):
        self.function = function
        self.convention = convention
        if convention.x_form != "table" and X.shape[1] == 1:
            self._x = X[:, 0]
        elif convention.columns:
            self._x = np.asfortranarray(X).view()  # Each column is then contiguous.
        else:
            self._x = X.view()
        self._x.flags.writeable = False
        self._needs_copy = False
        special = convention.vector or convention.keywords or convention.integers
        self._takes_columns_apart = len(convention.columns) > 1 and not own_columns(function)
        self._is_simple = not (special or convention.x_form == "rows" or self._takes_columns_apart)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickling, as on the way to a worker, forgets that an array is read-only.
        self.__dict__.update(state)
        self._x = self._x.view()
        self._x.flags.writeable = False

    def __call__(self, params: Sequence[Any] | Array) -> Any:
        """Each entry of `params` is a number or, in a batched call, an array."""
        if not self._needs_copy:
            try:
                return self._call(self._x, params)
            except Exception as error:
                if not any(word in str(error) for word in _READ_ONLY_ERRORS):
                    raise
                # The model writes to x, or uses code that demands a writable array.
                self._needs_copy = True
        return self._call(self._x.copy("F" if self.convention.columns else "C"), params)

    def _call(self, x: Array, params: Sequence[Any] | Array) -> Any:
        convention = self.convention
        if self._is_simple:
            return self.function(x, *params)
        if isinstance(params, Vector):
            arguments: list[Any] = [params] if convention.vector else list(params)
        elif convention.vector:
            vector = np.array(params, subok=True)
            arguments = [vector.astype(int) if len(convention.integers) == len(vector) else vector]
        else:
            arguments = list(params)
            for index in convention.integers:
                value: Any = arguments[index]
                arguments[index] = value.astype(int) if np.ndim(value) else int(value)
        named = {name: arguments.pop() for name in reversed(convention.keywords)}
        if self._takes_columns_apart:
            if convention.x_form == "rows":
                return [self.function(*row, *arguments, **named) for row in x]
            return self.function(*np.moveaxis(x, -1, 0), *arguments, **named)
        if convention.x_form == "rows":
            return [self.function(row, *arguments, **named) for row in x]
        return self.function(x, *arguments, **named)


def _ignores_x(caller: Caller, X: Array, params: Array) -> bool:
    """Whether a scalar output is a constant model, and not a sum over x made by mistake."""
    other = np.vstack([X, 2 * X + 1])
    try:
        return bool(Caller(caller.function, other, caller.convention)(params) == caller(params))
    except Exception:
        return False


def _reads_past_the_end(caller: Caller, X: Array, start: Array) -> bool:
    """Whether the model's values change when its parameter vector is made longer.

    A vector that is too short need not raise: JAX, for one, takes the last entry instead.
    """
    caller = Caller(caller.function, X, replace(caller.convention, vector=True))
    # The length is unlike that of any axis, so that a scalar parameter cannot broadcast.
    length = max(LARGEST_GUESSED_VECTOR, len(start)) + 1
    while length in (*X.shape, *caller.convention.response_shape):
        length += 1
    reach = np.abs(X).max() or 1.0
    # The parameters may be pure numbers, positions along x, or rates.
    for scale in (1.0, reach, 1 / reach):
        longer = scale * np.r_[start, np.linspace(0.6, 0.9, length - len(start))]
        try:
            with silenced(), np.errstate(all="ignore"):
                long_output = np.array(caller(longer))
                output = np.array(caller(longer[: len(start)]))
                if long_output.shape != output.shape:
                    return False
                if not np.allclose(long_output, output, rtol=1e-5, atol=0, equal_nan=True):
                    # A model with noise of its own differs in every call.
                    return np.array_equal(output, caller(longer[: len(start)]), equal_nan=True)
        except Exception:
            return False
        # A flat curve, such as a peak far from the data, hides its parameters. Try other sizes.
        if np.isfinite(output).all() and (output != output.flat[0]).any():
            break
    return False


def _shape_fits(shape: tuple[int, ...], n_rows: int, expected: tuple[int, ...] | None) -> bool:
    if expected is None:
        return shape[:1] == (n_rows,) and len(shape) <= 2
    return shape == expected or (len(expected) == 1 and shape == (n_rows, 1))


@dataclass
class _Attempts:
    """Calls the model in one way after another, and keeps the first failure of each kind."""

    function: Callable[..., Any]
    X: Array
    expected: tuple[int, ...] | None
    integers_of: Callable[[Signature], list[int]]
    length_is_guessed: bool
    columns: Sequence[str]
    outputs: list[Array] | None

    raised: Exception | None = None
    table_error: Exception | None = None
    wrong_shape: tuple[int, ...] | None = None
    too_short: bool = False

    def attempt(
        self, signature: Signature, space: ParameterSpace, x_form: str
    ) -> Convention | None:
        """The convention, if this way of calling gives numbers of the expected shape."""
        X = self.X
        convention = Convention(
            signature.vector,
            signature.keywords,
            x_form,
            self.integers_of(signature),
            columns=list(self.columns),
        )
        caller = Caller(self.function, X, convention)
        try:
            output = np.asarray(caller(space.start))
        except Exception as error:
            self._note_error(error, signature, space)
            return None
        if output.dtype.kind not in "biufc":
            raise ValueError(f"The model must return numbers, but returned {output!r:.80}.")

        constant = output.shape in ((), (1,)) and _ignores_x(caller, X, space.generic_point())
        if not constant and not _shape_fits(output.shape, len(X), self.expected):
            if self.wrong_shape is None:
                self.wrong_shape = output.shape
            return None
        shape = self.expected or output.shape
        convention.response_shape = () if shape[1:] == (1,) else shape[1:]

        may_be_longer = self.length_is_guessed and (signature.vector or signature.may_be_vector)
        if may_be_longer and _reads_past_the_end(caller, X, space.generic_point()):
            self.too_short = True
            return None

        convention.is_complex = output.dtype.kind == "c"
        if output.dtype.kind in "fc":
            declared = getattr(self.function, "_precision", EPS)
            convention.precision = max(float(np.finfo(output.dtype).eps), declared)
        if self.outputs is not None and not constant and output.size <= MOST_REMEMBERED:
            self.outputs.append(output.copy())
        return convention

    def _note_error(self, error: Exception, signature: Signature, space: ParameterSpace) -> None:
        if self.table_error is None and any(words in str(error) for words in _TABLE_ERRORS):
            self.table_error = error
        if self.raised is None:
            self.raised = error
            vector = f", and m as a vector of {len(space.names)}" if signature.vector else ""
            error.add_note(
                f"The model raised this at the start, {space.describe(space.start)}. "
                "If those values are to blame, pass others in p0. Unless its first arguments "
                f"are named like columns, X reaches the model as one array{vector}."
            )

    def fail(self, first: Signature, has_names: bool) -> NoReturn:
        """Raise the error that best explains why no way of calling worked."""
        # With a vector of guessed length, a wrong shape may only be due to the guess.
        if self.wrong_shape is not None and (self.raised is None or not first.vector):
            message = (
                f"The model returned shape {self.wrong_shape}, but the data have shape "
                f"{self.expected or (len(self.X),)}. It must return one value (or one row) for "
                "each row of X."
            )
            if self.wrong_shape == self.X.shape:
                message += " X has several columns: pass only those that it takes."
            raise ValueError(message) from self.raised
        if self.table_error is not None and (self.X.shape[1] > 1 or has_names):
            raise ValueError(
                f"The model raised {self.table_error!r}. If it looks up a column of X by name, as "
                "in X['t'], take that column by position instead, as in X[:, 0]."
            ) from self.table_error
        assert self.raised is not None
        raise self.raised


def find_convention(
    function: Callable[..., Any],
    X: Array,
    expected: tuple[int, ...] | None,
    signatures: Iterable[Signature],
    make_space: Callable[[Signature], ParameterSpace],
    integers_of: Callable[[Signature], list[int]],
    length_is_guessed: bool,
    columns: Sequence[str] = (),
    outputs: list[Array] | None = None,
    has_names: bool = False,
) -> tuple[Convention, ParameterSpace]:
    """The first way of calling the model at its start that gives output of the expected shape.

    That output is added to `outputs`, unless it is large. `has_names` says that X was a table.
    """
    attempts = _Attempts(function, X, expected, integers_of, length_is_guessed, columns, outputs)
    x_forms = ("flat", "table") if X.shape[1] == 1 else ("table",)
    readings: list[tuple[Signature, ParameterSpace]] = []
    bad_arguments: list[ValueError] = []
    for signature in signatures:
        try:
            space = make_space(signature)
        except ValueError as error:
            # With another guess at the vector's length, the names may yet make sense.
            if not length_is_guessed:
                raise
            bad_arguments.append(error)
            continue
        readings.append((signature, space))
        for x_form in x_forms:
            if found := attempts.attempt(signature, space, x_form):
                return found, space
    if not readings:
        raise bad_arguments[0]
    if attempts.too_short:
        raise ValueError("The model takes a vector of any length. Pass p0 to give its length.")

    signature, first = readings[0]
    if attempts.wrong_shape is None:
        # Every call raised. The model may take one row at a time, or refuse the guessed start.
        retries = [(first, "rows"), *product(first.other_starts(), (*x_forms, "rows"))]
        for space, x_form in retries:
            if found := attempts.attempt(signature, space, x_form):
                return found, space
    attempts.fail(signature, has_names)
