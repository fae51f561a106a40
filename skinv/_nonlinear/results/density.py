"""Whether a model that was fitted as a probability density is one."""

import numpy as np
from scipy import integrate

from skinv._core.model.forward import ForwardModel
from skinv._core.typing import Array
from skinv._core.warnings import Notice
from skinv._nonlinear.problem.problem import Problem


def density_notices(problem: Problem, params: Array) -> list[Notice]:
    """Between the least and the largest sample lies nearly all of the probability, and no more."""
    X, model = problem.data.used_rows()[0], problem.model
    # Whole numbers may be the values of a discrete distribution.
    if X.shape[1] > 1 or (np.round(X) == X).all():
        return []
    x = np.quantile(X, np.linspace(0.02, 0.98, 1500))
    area = integrate.trapezoid(
        ForwardModel(model.function, x[:, None], model.convention)(params[:, None])[0], x
    )
    if not abs(area - 0.96) > 0.1 + 2 / np.sqrt(len(X)):
        return []
    message = (
        f"The fitted density has an area of {area:.3g} where 96% of the samples lie. It must "
        "integrate to 1 for all values of its parameters; if it does, it does not suit the data."
    )
    return [Notice(message)]
