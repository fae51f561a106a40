"""The misfits that a fit can minimise. Each owns all that follows from it.

To add one, subclass `Likelihood` or `RobustLoss` in a file of its own, and list it in `_NAMED`.
"""

from typing import Any

from skinv._core.arguments import check_option

from .absolute import Absolute, Pilot
from .base import Loss
from .binomial import Binomial
from .custom import CustomLoss
from .density import Density
from .poisson import Poisson
from .robust import Cauchy, Huber, SoftL1
from .squared import Squared

SQUARED = Squared()
ABSOLUTE = Absolute()
PILOT_LOSS = Pilot()
_NAMED = {
    loss.name: loss
    for loss in (SQUARED, Huber(), SoftL1(), Cauchy(), ABSOLUTE, Poisson(), Binomial(), Density())
}
# These need only a residual, so they also serve distances and transformed data.
RESIDUAL_LOSSES = tuple(name for name, loss in _NAMED.items() if not loss.sets_noise)


def read_loss(loss: Any, n_responses: int = 1) -> Loss:
    """The loss that an estimator's `loss` argument stands for."""
    if isinstance(loss, Loss):
        return loss
    if callable(loss):
        return CustomLoss(loss, n_responses)
    check_option("loss", loss, _NAMED)
    return _NAMED[loss]
