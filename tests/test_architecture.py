"""Imports point down the layers."""

import ast
from pathlib import Path

import skinv

PACKAGE = Path(skinv.__file__).parent
# Bottom first. Packages on one line do not import each other. "x" alone stands for the modules that
# lie directly in x.
LAYERS = [
    ["_core"],
    ["operators"],
    ["_linear.problem"],
    ["_linear.alpha"],
    ["_linear.direct"],
    ["_linear.iterative"],
    ["_linear.results"],
    ["_linear.estimators"],
    ["_nonlinear.problem"],
    ["_nonlinear.local", "_nonlinear.noise"],
    ["_nonlinear.results"],
    ["_nonlinear.starts", "_nonlinear.large"],
    ["_nonlinear.search"],
    ["_nonlinear.sampling", "_nonlinear.network"],
    ["_nonlinear.many"],
    ["_nonlinear.estimators"],
    ["_meta"],
    ["_meta.batch", "_meta.grouped"],
    ["_meta.bootstrap"],
    ["plot", "datasets", "models"],
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def layer_of(module):
    parts = module.split(".")
    return next((name for name in (".".join(parts[:2]), parts[0]) if name in LEVEL), None)


def imports_of(path):
    """The full name of everything that a module imports."""
    package = ["skinv", *path.relative_to(PACKAGE).parts[:-1]]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else []
            for alias in node.names:
                yield ".".join(filter(None, [*base, node.module, alias.name]))


def test_imports_point_down():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = layer_of(".".join(path.relative_to(PACKAGE).parts))
        for name in imports_of(path):
            other = name.startswith("skinv.") and layer_of(name.removeprefix("skinv."))
            if own and other and other != own and LEVEL[other] >= LEVEL[own]:
                upward.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not upward, "\n".join(upward)


def test_only_public_names_of_scikit_learn_are_used():
    for path in PACKAGE.rglob("*.py"):
        for name in imports_of(path):
            assert not (name.startswith("sklearn") and "._" in name), f"{path} imports {name}"
