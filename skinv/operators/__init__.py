"""Linear operators for kernels and penalties."""

from ._adjoint import dot_test
from ._convolution import Convolution
from ._difference import difference
from ._kronecker import Kronecker
from ._rays import parallel_beam, straight_rays

__all__ = ["Convolution", "Kronecker", "difference", "dot_test", "parallel_beam", "straight_rays"]

Convolution.__module__ = Kronecker.__module__ = __name__
