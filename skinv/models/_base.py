"""Models with named parameters, and their sums and products."""

import inspect
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from skinv._core.data.tables import own_columns
from skinv._core.model.signature import arguments_of, has_numeric_default, leading_parameters
from skinv._core.typing import Array

_PLAIN = inspect.Parameter.POSITIONAL_OR_KEYWORD


def _signature(names: Sequence[str]) -> inspect.Signature:
    return inspect.Signature([inspect.Parameter(name, _PLAIN) for name in names])


def with_names(function: Callable[..., Any], names: Sequence[str]) -> Callable[..., Any]:
    """The same function, whose arguments go by these names."""

    def renamed(**values: Any) -> Any:
        return function(*(values[name] for name in names))

    renamed.__signature__ = _signature(names)  # type: ignore[attr-defined]
    return renamed


class _CallSignature:
    """Gives a model the signature of its call, and leaves its class that of the constructor."""

    def __get__(self, model: Any, owner: type) -> Any:
        if model is None:
            return None
        return _signature(["x", *model.param_names])


class Model:
    """Your own function as a model, to combine it with others or to use it twice.

    Parameters
    ----------
    function : callable
        ``f(x, a, b, ...)``. Numeric defaults serve as a start.
    prefix : str, optional
        Put before the names of the parameters, with an underscore. It may also come first.

    Attributes
    ----------
    param_names : list of str
        In the order in which a call takes them.

    Examples
    --------
    >>> from skinv.models import Gaussian, Model
    >>> (Model(lambda x, slope: slope * x) + Gaussian("a")).param_names
    ['slope', 'a_height', 'a_center', 'a_width']
    """

    # A ready-made model has these in place of a function: its names, and bounds on some.
    _names: Sequence[str] = ()
    _bounds: ClassVar[dict[str, tuple[float, float]]] = {}
    # For a sum or a product.
    _parts: Sequence["Model"] = ()
    _symbol = ""
    _function: Any = None
    # NumPy's numbers then leave arithmetic with a model to the methods below.
    __array_ufunc__ = None

    def __init__(self, function: Any, prefix: Any = ""):
        if isinstance(function, str):
            function, prefix = prefix, function
        arguments = arguments_of(function)[1:]
        self._function = function
        self._names = [argument.name for argument in leading_parameters(arguments)]
        rest = arguments[len(self._names) :]
        if rest and rest[0].kind is inspect.Parameter.VAR_POSITIONAL:
            raise ValueError("Model needs a function with named parameters, as in f(x, a, b).")
        self._set_prefix(prefix)

    def _set_prefix(self, prefix: Any) -> None:
        if not isinstance(prefix, str) or (prefix and not prefix.isidentifier()):
            raise ValueError(
                f"The prefix must be a name such as 'a'; got {prefix!r}. Values for the parameters "
                "go in the estimator's p0 or fixed."
            )
        self.prefix = prefix.removesuffix("_")

    def _named(self, name: str) -> str:
        return f"{self.prefix}_{name}" if self.prefix else name

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in the order in which the model takes them."""
        if self._parts:
            return [name for part in self._parts for name in part.param_names]
        return [self._named(name) for name in self._names]

    @property
    def _defaults(self) -> dict[str, float]:
        if self._function is None:
            return {name: value for part in self._parts for name, value in part._defaults.items()}
        return {
            self._named(a.name): a.default
            for a in arguments_of(self._function)[1:]
            if has_numeric_default(a)
        }

    __signature__ = _CallSignature()

    def __call__(self, x: Any, *values: Any, **named: Any) -> Any:
        """The model at x, with its parameters in order or by name."""
        if named:
            values = self.__signature__.bind(x, *values, **named).args[1:]
        if len(values) != self._size:
            raise TypeError(
                f"{self!r} takes x and {', '.join(self.param_names)}; got {len(values)} values."
            )
        x = np.asarray(x, dtype=float) if isinstance(x, list | tuple | range) else x
        return self._evaluate(x, *values)

    @property
    def _size(self) -> int:
        return len(self._names) + sum(part._size for part in self._parts)

    def _evaluate(self, x: Any, *values: Any) -> Any:
        if not self._parts:
            return self._function(x, *values)
        terms = []
        first = 0
        for part in self._parts:
            stop = first + part._size
            terms.append(part._evaluate(x, *values[first:stop]))
            first = stop
        return reduce(operator.add if self._symbol == "+" else operator.mul, terms)

    def components(self, x: Any, **params: Any) -> dict[str, Array]:
        """The terms of a sum, each by its prefix or else its kind.

        Parameters
        ----------
        x : array-like
            Where to evaluate them.
        **params : float
            All parameters by name, such as ``**fit.named_params_``.

        Returns
        -------
        dict of ndarray
            They add up to the model.
        """
        x = np.asarray(x, dtype=float)
        found: dict[str, Array] = {}
        for term in self._operands("+"):
            label = term.prefix or repr(term).removesuffix("()")
            while label in found:
                label += "'"
            values = [params[name] for name in term.param_names]
            # Adding zeros gives a constant term a value at each x.
            found[label] = term(x, *values) + np.zeros(len(x))
        return found

    def _operands(self, symbol: str) -> Sequence["Model"]:
        """The terms for "+", or the factors for "*". Any other model is its own only one."""
        return self._parts if self._symbol == symbol else [self]

    def _combined(self, symbol: str, left: Any, right: Any) -> Any:
        left, right = (_Number(side) if isinstance(side, Real) else side for side in (left, right))
        if not (callable(left) and callable(right)):
            return NotImplemented
        sides = [side if isinstance(side, Model) else Model(side) for side in (left, right)]
        if any(map(own_columns, sides)):
            raise ValueError(
                "An ODE that reads the columns of a table cannot be combined with another model. "
                "Put the other term into its observe."
            )
        if twice := sorted(set(sides[0].param_names) & set(sides[1].param_names)):
            raise ValueError(
                f"Both sides have a parameter {twice[0]!r}. Give each a prefix, as in "
                "Gaussian('a') + Gaussian('b'), and use tied if they should be equal."
            )
        whole = object.__new__(Model)
        whole.prefix = ""
        whole._symbol = symbol
        whole._parts = [*sides[0]._operands(symbol), *sides[1]._operands(symbol)]
        return whole

    def __add__(self, other: Any) -> "Model":
        return self._combined("+", self, other)

    def __radd__(self, other: Any) -> "Model":
        # sum() begins with zero.
        return self if isinstance(other, int) and not other else self._combined("+", other, self)

    def __mul__(self, other: Any) -> "Model":
        return self._combined("*", self, other)

    def __rmul__(self, other: Any) -> "Model":
        return self._combined("*", other, self)

    def __neg__(self) -> "Model":
        return -1 * self

    def __sub__(self, other: Any) -> "Model":
        return self + (-other if isinstance(other, Real | Model) else -Model(other))

    def __rsub__(self, other: Any) -> "Model":
        return other + -self

    def __truediv__(self, other: Any) -> "Model":
        return self * (1 / other) if isinstance(other, Real) else NotImplemented

    def _arguments(self) -> list[str]:
        """What the repr shows before the prefix."""
        return [] if self._function is None else [getattr(self._function, "__name__", "function")]

    def __repr__(self) -> str:
        if self._parts:
            return f" {self._symbol} ".join(
                f"({p!r})" if p._symbol == "+" else repr(p) for p in self._parts
            )
        arguments = self._arguments()
        if self.prefix:
            arguments.append(repr(self.prefix))
        return f"{type(self).__name__}({', '.join(arguments)})"

    # What the estimators ask of a model that knows its structure.

    @property
    def _limits(self) -> dict[str, tuple[float, float]]:
        """Bounds that the formula itself sets, by name."""
        own = {self._named(name): ends for name, ends in self._bounds.items()}
        return reduce(operator.or_, (part._limits for part in self._parts), own)

    @property
    def _derived(self) -> dict[str, Callable[..., Any]]:
        """Quantities to report, such as a peak's area. A factor would change them."""
        numbers = [part.value for part in self._parts if isinstance(part, _Number)]
        is_sign = len(numbers) == len(self._parts) - 1 and abs(math.prod(numbers)) == 1
        terms = self._parts if self._symbol == "+" or is_sign else ()
        return {name: function for term in terms for name, function in term._derived.items()}

    @property
    def _leaves(self) -> list["Model"]:
        """The parts that are no sums or products themselves."""
        return [leaf for part in self._parts for leaf in part._leaves] or [self]

    def _in_parameters(self, function: Any) -> Any:
        """A function that may take a peak's area or fwhm, as one of the parameters alone."""
        known = {name: own for leaf in self._leaves for name, own in leaf._derived.items()}
        if isinstance(function, str):
            return known.get(function, function)
        arguments = arguments_of(function) if callable(function) else []
        wanted = [a.name for a in arguments if a.name in known or a.name in self.param_names]
        if not known.keys() & set(wanted):
            return function
        parts = {
            name: known.get(name) or with_names(lambda value: value, [name]) for name in wanted
        }
        needs = {name: [a.name for a in arguments_of(part)] for name, part in parts.items()}
        # Names that are unknown stay, so that the error can list the right ones.
        unknown = [a.name for a in arguments if a.name not in wanted and a.default is a.empty]
        names = list(dict.fromkeys([*itertools.chain(*needs.values()), *unknown]))

        def expanded(*values: Any) -> Any:
            given = dict(zip(names, values))
            return function(**{k: parts[k](**{n: given[n] for n in needs[k]}) for k in wanted})

        return with_names(expanded, names)

    def _ties_in_parameters(self, tied: Mapping[Any, Any]) -> dict[Any, Any]:
        """A tie of a peak's area sets its height, and one of its fwhm sets its width."""
        ties = {key: self._in_parameters(source) for key, source in tied.items()}
        for leaf in self._leaves:
            ties = leaf._with_own_ties(ties)
        return ties

    def _with_own_ties(self, ties: dict[Any, Any]) -> dict[Any, Any]:
        return ties

    @property
    def _peaks(self) -> list[tuple[list[str], Callable[[Array], Array]]]:
        """The names of height, centre and width, and the shape, of each peak that can be placed.

        That is a term, or a part of one that stays in view with all peaks at a height of zero.
        """
        parts = [part for part in self._parts if part._peaks]
        if self._symbol == "*":
            has_level = len(parts) == 1 and any(not term._peaks for term in parts[0]._parts)
            is_scaled = sum(not isinstance(part, _Number) for part in self._parts) == 1
            parts = parts if has_level or is_scaled else []
        return [peak for part in parts for peak in part._peaks]

    def _canonical(self, *values: Array) -> Sequence[Array]:
        """The usual form of parameters that give the same curve."""
        return values

    def _sort_key(self, *values: Array) -> Array | None:
        """Terms of one kind are put in rising order of this."""
        return None

    def _conventional(self, params: Array, names: list[str]) -> Array:
        """Parameters for the same curves, with each part in its usual form and like parts sorted.

        `params` has a row for each of `names`, and a column for each fit.
        """
        params = params.copy()
        if not self._parts:
            if rows := [names.index(name) for name in self.param_names]:
                params[rows] = self._canonical(*params[rows])
            return params
        by_kind = defaultdict(list)
        for part in self._parts:
            params = part._conventional(params, names)
            rows = [names.index(name) for name in part.param_names]
            key = part._sort_key(*params[rows])
            if key is not None:
                by_kind[type(part)].append((key, rows))
        for parts in by_kind.values():
            keys, places = map(np.array, zip(*parts))
            order = np.argsort(keys, axis=0, kind="stable")
            params[places] = np.take_along_axis(params[places], order[:, None], axis=0)
        return params


class _Number(Model):
    """A constant term or factor, with no parameter."""

    def __init__(self, value: Any):
        self.prefix = ""
        self.value = float(value)

    def _evaluate(self, x: Any, *values: Any) -> Any:
        return self.value

    def __repr__(self) -> str:
        return f"{self.value:g}"


class ReadyMade(Model):
    """A model whose class gives the formula and the names."""

    def __init__(self, prefix: str = ""):
        self._set_prefix(prefix)
