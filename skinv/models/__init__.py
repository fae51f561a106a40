"""Ready-made forward models, which combine by ``+`` and ``*`` and find their own start.

A first argument ``"a"`` puts ``a_`` before the names of the parameters.
"""

from ._base import Model
from ._curves import Exponential, Hill, Logistic, MichaelisMenten, Polynomial, PowerLaw, Sine
from ._ode import ODE
from ._peaks import Gaussian, Lorentzian, PseudoVoigt, Voigt

__all__ = [
    "ODE",
    "Exponential",
    "Gaussian",
    "Hill",
    "Logistic",
    "Lorentzian",
    "MichaelisMenten",
    "Model",
    "Polynomial",
    "PowerLaw",
    "PseudoVoigt",
    "Sine",
    "Voigt",
]

# Pickles then name public classes only.
for _name in __all__:
    globals()[_name].__module__ = __name__
