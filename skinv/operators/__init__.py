"""Linear operators for kernels and penalties."""

from ._adjoint import dot_test
from ._convolution import Convolution
from ._difference import difference
from ._rays import parallel_beam, straight_rays

__all__ = ["Convolution", "difference", "dot_test", "parallel_beam", "straight_rays"]

Convolution.__module__ = __name__
