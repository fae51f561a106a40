"""xarray's dimension names, which say more than the position of an axis does."""

from itertools import combinations
from typing import Any

from skinv._core.warnings import warn

from .containers import library_of


def dims_of(value: Any) -> tuple[Any, ...]:
    """Empty unless the value is an array of xarray."""
    is_labelled = library_of(value) == "xarray" and hasattr(value, "shape")
    return tuple(value.dims) if is_labelled else ()


def warn_if_coordinates_differ(name: str, value: Any, other_name: str, other: Any) -> None:
    own, others = getattr(value, "indexes", {}), getattr(other, "indexes", {})
    for dim in dims_of(value):
        if dim in own and dim in others and not own[dim].equals(others[dim]):
            warn(
                f"The coordinates of {name} and {other_name} differ along dimension {dim!r}. "
                "Values are matched by position; use .reindex_like first to match them by label."
            )


def check_dimensions(arguments: dict[str, Any]) -> None:
    """Refuse arguments of one fit whose axes would be paired against their names."""
    labelled = [(name, value) for name, value in arguments.items() if dims_of(value)]
    for (first_name, first), (name, value) in combinations(labelled, 2):
        # A sigma for each response is told by its length, unless the rows are as many.
        by_column = name.startswith("sigma") and value.ndim == 1 and len(value) != len(first)
        for place, dim in enumerate(value.dims):
            if dim in first.dims and first.dims.index(dim) != place and not by_column:
                raise ValueError(
                    f"{first_name} has the dimensions {first.dims} and {name} has {value.dims}, "
                    "but axes are matched by position. Put the observations first in both, with "
                    ".transpose or .broadcast_like."
                )
        warn_if_coordinates_differ(first_name, first, name, value)


def spread_over(name: str, value: Any, D: Any, dims: tuple[Any, ...]) -> Any:
    """A labelled value with these dimensions of D, in this order. Others are left as they are."""
    own = dims_of(value)
    if not set(own) & set(dims_of(D)):
        return value
    if any(dim not in dims or value.sizes[dim] != D.sizes[dim] for dim in own):
        raise ValueError(
            f"{name} has the dimensions {dict(value.sizes)}, but may have only "
            f"{ {dim: D.sizes[dim] for dim in dims} }. Select, rename or drop the others."
        )
    warn_if_coordinates_differ("D", D, name, value)
    return value.variable.set_dims({dim: D.sizes[dim] for dim in dims})
