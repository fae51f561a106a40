"""A program's sums as one compiled loop, if numba is installed.

No text of the user's reaches the source that is compiled. It holds only the lines below, numbered
names, and the templates.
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
from .program import Program, Source, lower_pairs

# Other operations would call the C library for each value, which is slower than NumPy's loops.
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
# These bound the time to compile. The number of sums grows as the square of that of the shapes.
_MOST_SHAPES = 16
_MOST_STEPS = 300
# Work is counted in data values fitted. So much, over all fits of one program, repays compiling.
_WORK_TO_COMPILE = 12_000_000
# A smaller fit gains too little from a loop that is already compiled.
_WORK_TO_USE = 20_000

# Both are by source. A loop is None if it could not be compiled.
_loops: dict[str, Any] = {}
_work: Counter[str] = Counter()


@cache
def _has_numba() -> bool:
    try:
        return find_spec("numba") is not None
    except (ImportError, ValueError):
        return False


def _scalars_of(program: Program) -> list[Node]:
    """The nodes that the loop reads and that are the same for all points."""
    used = [arg for node in program.steps for arg in node.args] + program.shapes
    return [node for node in dict.fromkeys(used) if not node.by_point]


def source_of(program: Program) -> str | None:
    """Python source that loops over sets b and points i; None if the program is not suitable."""
    steps, shapes = program.steps, program.shapes
    if len(shapes) > _MOST_SHAPES or len(steps) > _MOST_STEPS:
        return None
    if any(node.op not in _TEMPLATES for node in steps):
        return None
    scalars = _scalars_of(program)
    leaves = range(len(program.leaves))
    name = {node: f"v{k}" for k, node in enumerate([*program.leaves, *scalars, *steps])}
    pairs = lower_pairs(shapes)

    each_set = [f"row{k} = rows[{k}, b]" for k in leaves]
    each_set += [f"{name[node]} = scalars[{k}, b]" for k, node in enumerate(scalars)]
    each_set += [f"sum{k} = 0.0" for k in range(len(pairs))]

    each_point = [f"v{k} = table{k}[row{k}, i]" for k in leaves]
    for node in steps:
        expression = _TEMPLATES[node.op].format(*(name[arg] for arg in node.args))
        each_point.append(f"{name[node]} = {expression}")
    for k, (a, b) in enumerate(pairs):
        each_point.append(f"sum{k} = add_product(sum{k}, {name[a]}, {name[b]})")

    tables = ", ".join(f"table{k}" for k in leaves)
    lines = [
        f"def loop(out, scalars, rows, length, {tables}):",
        " for b in range(out.shape[1]):",
        *(f"  {line}" for line in each_set),
        "  for i in range(length):",
        *(f"   {line}" for line in each_point),
        *(f"  out[{k}, b] = sum{k}" for k in range(len(pairs))),
    ]
    return "\n".join(lines)


def _setting() -> str:
    setting = os.environ.get("SKINV_COMPILE", "auto")
    check_option("The environment variable SKINV_COMPILE", setting, ("auto", "always", "never"))
    return setting


def compiles_always() -> bool:
    return _setting() == "always"


def worth_compiling(source: str | None, work: float) -> bool:
    """Whether to fit this many data values by a compiled loop. Work adds up over fits."""
    if source is None or _setting() == "never" or not _has_numba():
        return False
    if work < _WORK_TO_USE:
        return compiles_always()
    _work[source] += int(work)
    return compiles_always() or _work[source] >= _WORK_TO_COMPILE


class CompiledLoop:
    """Stands in for `Program.sums`."""

    def __init__(self, program: Program, function: Any):
        self.function = function
        self.length = program.length
        self.scalars = _scalars_of(program)
        self.n_sums = len(program.shapes) * (len(program.shapes) + 1) // 2

    @classmethod
    def of(cls, program: Program) -> "CompiledLoop | None":
        """None if the program has no source, or numba cannot be used."""
        source = source_of(program)
        if source is None:
            return None
        if source not in _loops:
            try:
                from .compiling import compile_loop

                _loops[source] = compile_loop(source, len(program.leaves))
            except ImportError:
                # This is often a numba that is too old for the installed NumPy.
                _loops[source] = None
        function = _loops[source]
        return None if function is None else cls(program, function)

    def sums(self, known: dict[Node, Any], count: int, sources: list[Source]) -> Array:
        out = np.empty((self.n_sums, count))
        scalars = np.empty((len(self.scalars), count))
        for row, node in zip(scalars, self.scalars):
            row[:] = known[node]
        # For each table and set, the row to read. A table of one row serves all sets.
        rows = np.zeros((len(sources), count), np.uint64)
        for index, (table, own) in zip(rows, sources):
            if len(table.values) > 1:
                index[:] = np.arange(count) if own is None else own
        self.function(out, scalars, rows, self.length, *(table.values for table, _ in sources))
        return out
