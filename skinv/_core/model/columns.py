"""What to tell the user when a model may not get the columns of X that were meant for it."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from skinv._core.warnings import warn

from .signature import arguments_of, columns_named


def warn_of_unused_columns(
    function: Callable[..., Any], names: Sequence[str], n_inputs: int, parameters: Collection[Any]
) -> None:
    """For arguments after the first `n_inputs` that are named like columns."""
    for argument in arguments_of(function)[n_inputs:]:
        found = columns_named(argument.name, names)
        if found and argument.name not in parameters:
            warn(
                f"The model's argument {argument.name!r} is a parameter, and does not get the "
                f"column {' or '.join(map(repr, found))} of X. Only the first arguments get "
                "columns, each the one column of its name. Move it before the parameters, or "
                "name it in a dict p0 if it is one of them."
            )


def how_columns_arrive(names: Sequence[str], taken: Sequence[str], width: int) -> str:
    """What to add to an error in calling the model; nothing for a plain x."""
    if taken:
        return f" X has the columns {_listed(names)}, of which the model takes {_listed(taken)}."
    if names:
        return (
            f" X has the columns {_listed(names)}. They reach the model as one array, unless its "
            "first arguments are named after them."
        )
    if width == 1:
        return ""
    return (
        f" The {width} columns of X have no names, so they reach the model as one array. To take "
        "them by name, pass a DataFrame. A Pipeline keeps names with "
        "set_output(transform='pandas'); inside an ensemble that drops them, such as "
        "BaggingRegressor, write the model with X[:, 0], X[:, 1] and so on."
    )


def _listed(names: Sequence[str], most: int = 20) -> str:
    shown = ", ".join(map(repr, names[:most]))
    return f"{shown}, ..." if len(names) > most else shown
