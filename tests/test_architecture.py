"""Imports point down the layers, and estimators stand on few classes."""

import ast
from pathlib import Path

import pytest

import skinv

PACKAGE = Path(skinv.__file__).parent
# Bottom first. The other modules directly in the package are helpers for all.
LAYERS = [
    ["operators", "_docs"],
    ["_data", "_trace"],
    ["_model"],
    ["_nonlinear", "_linear"],
    ["_newton", "_spectral"],
    ["_starts"],
    ["_search", "_iterative"],
    ["_network", "_large"],
    ["_results"],
    ["_fitters"],
    ["_base"],
    ["_inverters", "_regressors"],
    ["_many"],
    ["plot", "datasets", "models"],
    ["__init__"],
]
LEVEL = {part: level for level, parts in enumerate(LAYERS, 1) for part in parts}
ESTIMATORS = [
    getattr(skinv, name) for name in skinv.__all__ if name.endswith(("er", "or", "CV", "CI"))
]


def imports_of(path):
    """The part of skinv, or the other package, that each import names."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level in (
            0,
            len(path.relative_to(PACKAGE).parts),
        ):
            yield from (
                f"{node.module}.{alias.name}" if node.module else alias.name for alias in node.names
            )


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports_of(path):
            other = name.partition(".")[0]
            assert LEVEL.get(other, -1) < LEVEL.get(part, 0), f"{path} imports {name}"
            assert other != "sklearn" or "._" not in name, f"{path} imports {name}"


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_at_most_three_classes_stand_above_an_estimator(estimator):
    assert sum(base.__module__.startswith("skinv") for base in estimator.__mro__[1:]) <= 3
