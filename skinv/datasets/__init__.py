"""Synthetic inverse problems with a known answer.

Each generator returns a ``Bunch`` with ``X`` and ``data`` for ``fit``, the ``truth``, and the
noise's standard deviation ``sigma``. A linear problem also has X as ``kernel``; a nonlinear one
has ``forward``.
"""

from ._equations import make_integral_equation, make_sine, sine_model
from ._images import make_deblurring, make_tomography
from ._sounding import make_helioseismology, make_radiative_transfer, radiance_model

__all__ = [
    "make_deblurring",
    "make_helioseismology",
    "make_integral_equation",
    "make_radiative_transfer",
    "make_sine",
    "make_tomography",
    "radiance_model",
    "sine_model",
]
