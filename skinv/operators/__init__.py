"""Linear operators for kernels and penalties."""

from ._difference import difference

__all__ = ["difference"]
