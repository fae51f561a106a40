"""A program for one parameter set as a compiled function, if numba is installed.

No text of the user's reaches the source that is compiled. It holds only the lines below, numbered
names, and the templates.
"""

import os
from collections import Counter
from collections.abc import Iterable
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from skinv._core.arguments import check_option
from skinv._core.threads import letting_others_run
from skinv._core.typing import Array

from .graph import Node
from .program import Program, Source

_TEMPLATES = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "total": "add_product({own}, {}, {})",
    "reciprocal": "1.0 / {}",
    "sqrt": "root({})",
    "absolute": "abs({})",
    "sign": "choose({0} > 0, 1.0, choose({0} < 0, -1.0, {0}))",
    "power": "power({}, {})",
    "less": "choose({} < {}, 1.0, 0.0)",
    "less_equal": "choose({} <= {}, 1.0, 0.0)",
    "equal": "choose({} == {}, 1.0, 0.0)",
    "where": "choose({} != 0, {}, {})",
    "maximum": "choose(({0} > {1}) | ({0} != {0}), {0}, {1})",
    "minimum": "choose(({0} < {1}) | ({0} != {0}), {0}, {1})",
    **{name: f"{name}({{}})" for name in ("exp", "log", "tanh", "sin", "cos", "erf", "erfc")},
    "arctan": "atan({})",
    "arctan2": "atan2({}, {})",
    # The second term restores what the rounding of 1 + x loses.
    "log1p": "log(1.0 + {0}) + ({0} - (1.0 + {0} - 1.0)) / (1.0 + {0})",
}
# These call the C library, which is slower than NumPy's loops, and so pays only once for a set.
_TEMPLATES_BY_SET = {
    **{name: f"{name}({{}})" for name in ("tan", "sinh", "cosh", "expm1")},
    "gamma": "tgamma({})",
    **{f"arc{name}": f"a{name}({{}})" for name in ("sin", "cos", "sinh", "cosh", "tanh")},
    "gammaln": "lgamma({})",
    "ndtr": "erfc(-{} / root(2.0)) / 2",
}
_SLOW = ("reciprocal", "sqrt", "power", "exp", "log", "log1p", "tanh", "sin", "cos")
# These bound the time to compile. Fifteen parameters have so many totals.
_MOST_TOTALS = 137
_MOST_STEPS = 300
# Work is counted in data values fitted. So much, over all fits of one program, repays compiling.
_WORK_TO_COMPILE = 12_000_000
# A smaller fit gains too little from a loop that is already compiled.
_WORK_TO_USE = 20_000

# Both are by source. The kernels are for one set, or for one in each lane.
_kernels: dict[tuple[str, bool], Any] = {}
_work: Counter[str] = Counter()


@cache
def _has_numba() -> bool:
    """Told without importing it, which is slow."""
    try:
        return find_spec("numba") is not None
    except (ImportError, ValueError):
        return False


@cache
def _numba_works() -> bool:
    try:
        from .compiling import numba
    except ImportError:
        # This is often a numba that is too old for the installed NumPy.
        return False
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def _numbers_of(program: Program) -> list[Node]:
    return [node for node in program.early if node.op == "number"]


def _stages_of(program: Program) -> dict[Node, int]:
    """Each step and total has its turn after the slow operations that it waits for.

    A processor overlaps the points of a short loop, but not those of a long one. So a loop for each
    stage is up to 1.6 times as fast as one loop for all.
    """
    stage: dict[Node, int] = {}

    def first_turn(nodes: Iterable[Node]) -> int:
        return max((stage[node] + (node.op in _SLOW) for node in nodes if node in stage), default=0)

    for node in program.steps:
        stage[node] = first_turn(node.args)
    return stage | dict.fromkeys(program.totals, first_turn(program.steps))


def _assignments(nodes: Iterable[Node], name: dict[Node, str]) -> list[str]:
    templates = _TEMPLATES | _TEMPLATES_BY_SET
    return [
        f"{name[n]} = {templates[n.op].format(*map(name.get, n.args), own=name[n])}"
        for n in nodes
        if n.args
    ]


def _loops_over_points(program: Program, name: dict[Node, str]) -> list[str]:
    """For each block of points, a loop for each stage. It keeps what later stages need."""
    stage = _stages_of(program)
    last = max(stage.values(), default=0)
    wanted = [(arg, stage[node]) for node in stage for arg in node.args]
    wanted += [(term.shape, last) for term in program.terms]
    kept = dict.fromkeys(node for node, turn in wanted if stage.get(node, last) < turn)

    lines = [f"kept_{name[node]} = on_stack(BLOCK)" for node in kept]
    lines += ["for first in range(0, length, BLOCK):"]
    for turn in range(last + 1):
        body = [f"{name[node]} = row{k}[first + i]" for k, node in enumerate(program.leaves)]
        body += [f"{name[n]} = kept_{name[n]}[i]" for n in kept if stage[n] < turn]
        body += _assignments((node for node in stage if stage[node] == turn), name)
        body += [f"kept_{name[n]}[i] = {name[n]}" for n in kept if stage[n] == turn]
        lines += [" for i in range(min(BLOCK, length - first)):", *(f"  {line}" for line in body)]
    return lines


def source_of(program: Program) -> str | None:
    """Python source for the terms of one set; None if the program is not suitable.

    It gives each term's sum if the program has totals, and otherwise its value at every point.
    """
    templates = _TEMPLATES | _TEMPLATES_BY_SET
    by_set = [node for node in program.early + program.late if node.args]
    if len(program.totals) > _MOST_TOTALS or len(program.steps) > _MOST_STEPS:
        return None
    if any(
        node.op not in (_TEMPLATES if node.by_point else templates)
        for node in by_set + program.steps
    ):
        return None
    nodes = [*program.early, *program.leaves, *program.steps, *program.totals, *program.late]
    name = {node: f"v{k}" for k, node in enumerate(nodes)}

    lines = [f"{name[node]} = numbers[{k}]" for k, node in enumerate(_numbers_of(program))]
    lines += [f"{name[n]} = params[{n.value}]" for n in program.early if n.op == "parameter"]
    lines += _assignments(program.early, name)
    lines += [f"row{k} = values_at(rows[{k}], params)" for k in range(len(program.leaves))]
    lines += [f"{name[node]} = 0.0" for node in program.totals]
    lines += _loops_over_points(program, name)
    lines += _assignments(program.late, name)
    for k, (_, scale, shape) in enumerate(program.terms):
        # Its indent makes this line a part of the last loop.
        at_point = f"  out[{k} * length + first + i] = {name[scale]} * {name[shape]}"
        lines += [f"out[{k}] = {name[scale]}" if program.totals else at_point]
    return "\n ".join(["def kernel(out, params, numbers, rows, length):", *lines])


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


class Kernel(NamedTuple):
    """What compiled code needs to get the sums of any set, by `compiling.call_kernel`."""

    address: int
    numbers: Array
    rows: Array  # for each set, the address of its row in each table
    length: int


class CompiledLoop:
    """Stands in for the `sums` and the `values` of a `Program`."""

    def __init__(self, program: Program, source: str):
        self.program = program
        self.source = source
        self.numbers = np.array([node.value for node in _numbers_of(program)], float)

    @classmethod
    def of(cls, program: Program, source: str | None) -> "CompiledLoop | None":
        """None if the program has no source, or numba cannot be used."""
        return cls(program, source) if source is not None and _numba_works() else None

    def kernel(self, count: int, sources: list[Source], in_lanes: bool = False) -> Kernel:
        """It is valid for as long as the sources live."""
        from .compiling import compile_kernel

        key = self.source, in_lanes
        if key not in _kernels:
            _kernels[key] = compile_kernel(*key)
        rows = np.empty((count, len(sources)), np.intp)
        for addresses, (table, own) in zip(rows.T, sources):
            values = table.values
            assert values.shape[1] == self.program.length
            each = values.ctypes.data + values[0].nbytes * np.arange(len(values))
            addresses[:] = each if own is None or len(each) == 1 else each[own]
        return Kernel(_kernels[key].address, self.numbers, rows, self.program.length)

    def sums(self, params: Array, sources: list[Source]) -> Array:
        return np.ascontiguousarray(self._run(params, sources, len(self.program.terms)).T)

    def values(self, params: Array, groups: Array | None) -> Array:
        shape = len(self.program.terms), self.program.length
        out = self._run(params, self.program.sources(groups, (), None), shape[0] * shape[1])
        return out.reshape(-1, *shape).transpose(1, 0, 2)

    def _run(self, params: Array, sources: list[Source], width: int) -> Array:
        from .compiling import blaming_numba, run_kernel

        out = np.empty((params.shape[1], width))
        kernel = self.kernel(len(out), sources)
        with letting_others_run(), blaming_numba():
            run_kernel(kernel, np.array(params.T, order="C"), out)
        return out
