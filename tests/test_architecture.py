"""Imports point down the layers."""

import ast
from pathlib import Path

import skinv

PACKAGE = Path(skinv.__file__).parent
# Modules directly in the package are helpers for all, except those that need scikit-learn.
LAYERS = {"operators": 1, "_problem": 2, "_solvers": 3, "_base": 4, "_prior": 4}
LAYERS |= {"_nonlinear": 5, "_linear": 5, "_meta": 6, "plot": 7, "datasets": 7, "__init__": 8}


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
            assert LAYERS.get(other, -1) < LAYERS.get(part, 0), f"{path} imports {name}"
            if other == "sklearn":
                assert LAYERS.get(part, 0) >= 4 and "._" not in name, f"{path} imports {name}"
