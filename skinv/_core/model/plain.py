"""Calling the user's model at one parameter set at a time, and counting its failures."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skinv._core.data.arrays import flatten
from skinv._core.typing import Array

from .calling import Caller, Convention
from .failures import BUGS
from .patience import TooMuchWork, call_within

FLOAT = np.dtype(float)


class PlainModel:
    """The model on the rows of X. A parameter set at which it fails gives NaN.

    `shape` is that of its output, and `size` the number of real values in that.
    """

    def __init__(self, function: Callable[..., Any], X: Array, convention: Convention):
        self.function = function
        self.convention = convention
        self.shape = (len(X), *convention.response_shape)
        self.size = math.prod(self.shape) * (2 if convention.is_complex else 1)
        self._call = Caller(function, X, convention)
        self.n_failures = 0
        self.failures: dict[str, str] = {}  # the latest description of each kind of failure
        # A search sets this, so that Ctrl-C makes the model NaN and spares what was computed.
        self.absorbs_interrupts = False
        self.interrupted = False
        # While parameters may be wild, failures are expected and a slow call is cut short.
        self._exploring = False
        self._most_calls: int | None = None

    def predict(self, params: Array) -> Array:
        """One call, with output in the shape and type of the data. Errors are not caught."""
        output = np.asarray(self._call(params))
        if output.size == 1:
            output = np.broadcast_to(output.reshape(()), self.shape)
        elif output.shape not in (self.shape, self.shape + (1,)):
            raise ValueError(
                f"The model returned shape {output.shape} where {self.shape} was expected. "
                "It must return one value (or one row) for each row of X."
            )
        return np.array(self.cast(output)).reshape(self.shape)

    def plain(self, params: Array) -> Array:
        """Flat values of shape (n_sets, size), from one call for each column of `params`."""
        if params.shape[1] == 1:
            # Allocating after the call keeps a large problem's peak memory down.
            return self.evaluate_one(params[:, 0]).reshape(1, self.size).copy()
        out = np.empty((params.shape[1], self.size))
        for index in range(len(out)):
            out[index] = self.evaluate_one(params[:, index])
        return out

    def cast(self, output: Array) -> Array:
        """The output in the type of the data. For real data, a complex value becomes NaN."""
        if self.convention.is_complex:
            return output.astype(complex, copy=False)
        if output.dtype.kind == "c":
            output = np.where(output.imag == 0, output.real, np.nan)
        return output.astype(float, copy=False)

    def evaluate_one(self, params: Array) -> Array:
        """Flat values for one set, which may be in the model's own buffer."""
        if self.interrupted:
            return np.full(self.size, np.nan)
        try:
            if self._most_calls is None:
                output = np.asarray(self._call(params))
            else:
                output = np.asarray(call_within(self._most_calls, self._call, params))
        except (Exception, TooMuchWork) as error:
            # math.sqrt(-1) raises where np.sqrt gives NaN. Both reject these parameters.
            if isinstance(error, BUGS) and not self._exploring:
                raise
            kind = type(error).__name__
            return self._failed(kind, f"{kind}: {str(error)[:200]}")
        except KeyboardInterrupt:
            if not self.absorbs_interrupts:
                raise
            self.interrupted = True
            return np.full(self.size, np.nan)

        if output.dtype is FLOAT and output.shape == self.shape == (self.size,):
            return output
        if output.size == 1:
            output = np.broadcast_to(output.reshape(()), self.shape)
        if output.size != math.prod(self.shape):
            return self._failed("shape", f"it returned shape {output.shape}, and not {self.shape}")
        return flatten(self.cast(output))

    def _failed(self, kind: str, description: str) -> Array:
        """Count a failure, and return the NaN that stands for its values."""
        if not self._exploring:
            self.failures[kind] = description
            self.n_failures += 1
        return np.full(self.size, np.nan)

    def describe_failures(self) -> str:
        if not self.n_failures:
            return ""
        reasons = "; ".join(list(self.failures.values())[:2])
        return f"The model failed at {self.n_failures} trial(s), which were rejected ({reasons})."
