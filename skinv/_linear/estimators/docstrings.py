"""Docstring sections that the linear estimators share."""

from skinv._core.docstrings import fill_doc

MODEL = """
shape : tuple of int, optional
    The grid of a 2-D or 3-D model, which ``coef_`` holds flattened in C order. A `Convolution`,
    a `Kronecker` and a PyLops operator supply their own.
loss : {"squared", "huber", "soft_l1", "cauchy", "absolute", "poisson"}, default="squared"
    It takes the place of chi-square, at the cost of some tens of solves. "poisson" is the deviance
    of counts, for Tikhonov's method, entropy and total variation.
loss_scale : float or "auto", default="auto"
    As for `NewtonInverter`.
prior_mean : float or array, optional
    The model that the penalty pulls towards; zero by default.
fit_intercept : bool, default=False
    Also fit a constant in the data, which is not penalised.
forward : callable, optional
    A linear model ``f(X, m)`` or ``f(x, a, b, ...)``, in place of a kernel. X then holds its
    auxiliary variables. Linearity is checked.
n_params : int, optional
    The length of m for `forward`.
nan_policy : {"raise", "omit"}, default="raise"
    Whether NaN in a dense X, y, sigma or the weights is an error, or is left out.
noise_model : {"auto", "white", "relative", "correlated"} or list, default="auto"
    The kinds of noise that the fit may assume, after sigma and the weights. "auto" weighs them
    all, but takes the rows of an ordinary table as independent. With "white" the order of the
    rows plays no part in choosing the regularisation.
"""

CELLS = """
spacing : float or sequence, optional
    For each axis a step, or the cells' positions. A named penalty is then an integral.
positive : bool, default=False
    Allow no negative parameter.
bounds : (low, high), optional
    Each side is a number, one for each cell, or None.
"""

NOISE = """
noise_model_ : {"white", "correlated", "relative", "systematic"}
    The kind of noise that the fit took. It is fitted where a rule chose the regularisation or
    `noise_model` names other kinds, and is otherwise "white".
noise_params_ : dict
    Its fitted values: "level", and those of its kind, such as "correlation" or "power".
noise_level_ : float
    Where the noise was fitted: its standard deviation, in units of sigma if that is given.
"""

PENALTY = """
penalty : {"identity", "gradient", "curvature"}, matrix or operator, default="identity"
    L: what is kept small. The named ones are `skinv.operators.difference` of order 0, 1 and 2.
prior_cov : float or array, optional
    A variance, one for each parameter, or a covariance matrix. With another `penalty` than the
    identity it is that of ``penalty @ (m - prior_mean)``. ``alpha=1`` and sigma make it absolute.
"""

CONSTRAINTS = """
constraints : scipy.optimize.LinearConstraint or list of them, optional
    Limits on linear combinations of the cells, such as a sum of one or a rising model. They need
    dense matrices, so they suit up to a few thousand cells.
"""

RUNNING = """
n_jobs : int, optional
    Threads for the products of a large sparse kernel.
verbose : bool, default=False
    Show progress.
"""

FACTOR = """
discrepancy_factor : float, optional
    The discrepancy principle asks for a chi-square of this times the number of data, n. The
    default is ``min(1 + 1.5 * sqrt(2 / n), 1.2)``, which allows for the noise's own scatter.
"""

ATTRIBUTES = """
coef_ : ndarray of shape (n_params,) or (n_sets, n_params)
    The model; also available as ``params_``. With a 2-D y, every attribute has a row for each set.
intercept_ : float
    Zero without `fit_intercept`.
misfit_ : float
    Chi-square, or the loss, without the penalty.
converged_ : bool
    False comes with a ``ConvergenceWarning``.
"""

CONVEX = """
alpha : float or {"auto", "discrepancy"}, default="auto"
    The penalty's weight. "discrepancy" matches chi-square to the noise level, and "auto" to a
    little less, since the best model fits some of the noise. Neither needs sigma.
tol : float, optional
    The relative accuracy: by default 1e-6, or 1e-3 where the problem is too large to factorise
    (above 1100 parameters).
"""

CONVEX_ATTRIBUTES = """
alpha_ : float
    The alpha used.
n_iter_ : int
    Steps made at that alpha.
history_ : ndarray
    Chi-square plus penalty at each.
"""

ITERATIVE = """
alpha : float, default=0
    The weight of a Tikhonov term. With 0, stopping early does the regularising.
stop : {"auto", "discrepancy", "ncp", "tol", None}, default="auto"
    "discrepancy" stops when chi-square falls to the noise level, "ncp" when the residual is most
    like white noise, "tol" at convergence, and None after `max_iter` steps. "auto" runs to
    convergence if alpha > 0 or the problem is well posed. Otherwise it keeps the step whose error
    is expected to be least.
max_iter : int, default=10000
    The most steps.
tol : float, default=1e-10
    Convergence: the gradient's norm, relative to that for a model of zeros.
"""

ITERATIVE_ATTRIBUTES = """
n_iter_ : int
    The step whose model is kept.
history_ : ndarray
    Chi-square plus penalty, from the start to that step.
stopped_by_ : str
    "rule", "tol" or "max_iter".
"""


def _join(*parts: str) -> str:
    """The parts as one list of entries, with no blank line between them."""
    return "\n" + "".join(part.lstrip() for part in parts)


document = fill_doc(
    {
        "shared": _join(PENALTY, CELLS, MODEL),
        "model": MODEL,
        "cells": CELLS,
        "noise": NOISE,
        "convex": CONVEX,
        "convex attributes": _join(CONVEX_ATTRIBUTES, NOISE),
        "running": RUNNING,
        "factor": FACTOR,
        "constraints": CONSTRAINTS,
        "attributes": ATTRIBUTES,
    }
)

document_iterative = fill_doc(
    {
        "iterative": _join(ITERATIVE, PENALTY, CELLS, MODEL, FACTOR, RUNNING),
        "attributes": _join(ATTRIBUTES, ITERATIVE_ATTRIBUTES, NOISE),
    }
)
