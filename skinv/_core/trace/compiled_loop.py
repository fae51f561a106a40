"""A program's sums as one compiled loop, if numba is installed.

The source holds only the lines below, numbered names, and templates from the table.
"""

import os
from collections import Counter
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from skinv._core.arguments import check_option
from skinv._core.typing import Array

from .graph import Node
from .program import Program, Table

# NumPy's own vector loops beat a compiled loop that calls the C library for anything else.
_TEMPLATES = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "reciprocal": "1.0 / {}",
    "sqrt": "root({})",
    "absolute": "abs({})",
    "sign": "choose({0} != {0}, {0}, 1.0 * ({0} > 0) - 1.0 * ({0} < 0))",
    "exp": "exp({})",
    "log": "log({})",
    "power": "power({}, {})",
    "tanh": "tanh({})",
    "less": "1.0 * ({} < {})",
    "less_equal": "1.0 * ({} <= {})",
    "equal": "1.0 * ({} == {})",
    "where": "choose({} != 0, {}, {})",
    "maximum": "choose(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "minimum": "choose(({0} < {1}) | ({0} != {0}), {0}, {1})",
    **{name: f"math.{name}({{}})" for name in ("sin", "cos", "erf", "erfc")},
    "arctan": "math.atan({})",
}
_MOST_SHAPES, _MOST_STEPS = 16, 300
# Data values to be fitted, all told, for which compiling pays; and for which a cached loop does.
_WORK_TO_COMPILE, _WORK_TO_USE = 12_000_000, 20_000

_loops: dict[str, Any] = {}
_work: Counter[str] = Counter()


@cache
def _has_numba() -> bool:
    try:
        return find_spec("numba") is not None
    except (ImportError, ValueError):
        return False


def _scalars_of(program: Program) -> list[Node]:
    used = [arg for node in program.steps for arg in node.args] + program.shapes
    return [node for node in dict.fromkeys(used) if not node.by_point]


def source_of(program: Program) -> str | None:
    """None if the program has no compiled loop."""
    steps, shapes, leaves = program.steps, program.shapes, range(len(program.leaves))
    if len(shapes) > _MOST_SHAPES or len(steps) > _MOST_STEPS:
        return None
    if any(node.op not in _TEMPLATES for node in steps):
        return None
    scalars = _scalars_of(program)
    name = {node: f"v{k}" for k, node in enumerate([*program.leaves, *scalars, *steps])}
    pairs = [(a, b) for row, a in enumerate(shapes) for b in shapes[: row + 1]]
    each_set = [f"row{k} = rows[{k}, b]" for k in leaves]
    each_set += [f"{name[node]} = scalars[{k}, b]" for k, node in enumerate(scalars)]
    each_set += [f"sum{k} = 0.0" for k in range(len(pairs))]
    each_point = [f"v{k} = table{k}[row{k}, i]" for k in leaves]
    each_point += [f"{name[n]} = {_TEMPLATES[n.op].format(*map(name.get, n.args))}" for n in steps]
    each_point += [
        f"sum{k} = gather(sum{k}, {name[a]}, {name[b]})" for k, (a, b) in enumerate(pairs)
    ]
    lines = [
        f"def loop(out, scalars, rows, length, {', '.join(f'table{k}' for k in leaves)}):",
        " for b in range(out.shape[1]):",
        *(f"  {line}" for line in each_set),
        "  for i in range(length):",
        *(f"   {line}" for line in each_point),
        *(f"  out[{k}, b] = sum{k}" for k in range(len(pairs))),
    ]
    return "\n".join(lines)


def _wish() -> str:
    wish = os.environ.get("SKINV_COMPILE", "auto")
    check_option("The environment variable SKINV_COMPILE", wish, ("auto", "always", "never"))
    return wish


def compiles_always() -> bool:
    return _wish() == "always"


def pays(source: str | None, work: float) -> bool:
    """Whether to fit this many data values by a compiled loop. Work adds up over fits."""
    if source is None or (wish := _wish()) == "never" or not _has_numba():
        return False
    _work[source] += int(work) * (work >= _WORK_TO_USE)
    return wish == "always" or (work >= _WORK_TO_USE and _work[source] >= _WORK_TO_COMPILE)


class CompiledLoop:
    """Stands in for `Program.sums`."""

    def __init__(self, program: Program, function: Any):
        self.function, self.length, self.scalars = function, program.length, _scalars_of(program)
        self.n_sums = len(program.shapes) * (len(program.shapes) + 1) // 2

    @classmethod
    def of(cls, program: Program) -> "CompiledLoop | None":
        if (source := source_of(program)) is None:
            return None
        if source not in _loops:
            try:
                from .compiling import compile_loop

                _loops[source] = compile_loop(source, len(program.leaves))
            except ImportError:
                # Often a numba that is older than NumPy.
                _loops[source] = None
        return _loops[source] and cls(program, _loops[source])

    def sums(
        self, known: dict[Node, Any], count: int, sources: list[tuple[Table, Array | None]]
    ) -> Array:
        out, scalars = np.empty((self.n_sums, count)), np.empty((len(self.scalars), count))
        for row, node in zip(scalars, self.scalars):
            row[:] = known[node]
        rows = np.zeros((len(sources), count), np.uint64)
        for index, (table, own) in zip(rows, sources):
            if len(table.values) > 1:
                index[:] = np.arange(count) if own is None else own
        self.function(out, scalars, rows, self.length, *(table.values for table, _ in sources))
        return out
