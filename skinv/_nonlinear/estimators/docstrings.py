"""Docstring sections that the nonlinear estimators share."""

from skinv._core.docstrings import fill_doc

MODEL = """
forward : callable
    ``f(x, a, b, ...)`` or ``f(X, m)``: the predicted data, of shape (n,) or (n, k), real or
    complex. Write it for one parameter set; batching is automatic.
p0 : sequence, dict or callable, optional
    The values to start from, or a function ``p0(X, y)`` that returns them. A parameter that you
    leave out starts at its default in the model's signature. If it has none, skinv finds a start.
"""

PARAMETERS = """
bounds : dict, list of pairs, pair or scipy.optimize.Bounds, optional
    ``{name: (low, high)}``, a list of ``(low, high)`` tuples, or ``(lows, highs)`` as for
    ``curve_fit``. None and inf are open ends.
fixed : dict, optional
    ``{name: value}`` for parameters that are not fitted. Equal bounds do the same.
tied : dict, optional
    ``{name: other name}`` or ``{name: function of named parameters}``, for parameters that follow
    from others. They are reported with their propagated errors.
log_params : list of names, optional
    Positive parameters to search in log space. Results are in your units.
prior : GaussianPrior, optional
    Adds ``alpha * ||L (m - mean)||^2`` to the misfit.
nan_policy : {"raise", "omit"}, default="raise"
    Whether NaN in X, y, sigma or the weights is an error, or is left out like a masked entry.
"""

PROBLEM = (
    MODEL
    + PARAMETERS.lstrip()
    + """linear_params : list of names, optional
    Parameters that enter linearly. They are solved for at each trial, and need no start or
    bounds.
loss : str or callable, default="squared"
    "squared", "huber", "soft_l1", "cauchy", "absolute", "poisson", "binomial", or
    ``loss(y, y_pred)`` that returns -2 log likelihood for each datum. With "binomial" the model is
    a probability, y a proportion, and ``sample_weight`` the number of trials. With "density" the
    model is a probability density, and X holds samples from it.
loss_scale : float or "auto", default="auto"
    The residual, in units of sigma if that is given, at which a robust loss starts to
    discount. "auto" is one standard deviation of the noise, known or robustly estimated.
noise_model : str or list of str, default="white"
    The kinds of noise that the fit may assume: "white", "relative" (a power of the model, over a
    floor), "correlated" (between neighbours), "levels" (one for each response or group), or "auto"
    for all of them. The errors allow for doubt about the kind. It needs the squared loss.
jac : callable, optional
    The Jacobian, of shape (n, n_params), with the signature of `forward`: dense, sparse or a
    ``LinearOperator``. It is checked against differences. An error of up to 30% gives a warning.
callback : callable, optional
    ``callback(params, misfit)`` is called after each iteration, except in the sampler. If it
    raises ``StopIteration``, the fit ends and keeps its best point.
vectorized : "auto" or bool, default="auto"
    Whether `forward` may be called with arrays of parameter sets. "auto" tries and checks.
n_jobs : int, optional
    Workers for a slow `forward` that cannot be batched.
verbose : bool, default=False
    Show progress.
"""
)

STOPPING = """
max_iter : int, default=1000
    The most iterations.
tol : float, optional
    Stop when the step that remains would change the fitted values by less than `tol` times the
    residual. The default is 1e-10 for a single fit. It is 1e-7 for batches, for models that are
    called in a loop, and above 200,000 data. It is 1e-5 for resamples, 1e-4 with a large sparse
    Jacobian, and 3e-4 where a rule chooses alpha.
"""

SPARSITY = """
jac_sparsity : sparse matrix or array of shape (n, n_params), optional
    Where the Jacobian may be other than zero. Columns that share no row are then differenced in one
    call, and the Jacobian stays sparse.
"""

CONSTRAINTS = """
constraints : scipy.optimize.LinearConstraint or list of them, optional
    Limits on linear combinations of the parameters, with a column for each, in the order of
    ``param_names_``. The errors take those that are active as exact.
"""

DISTANCE_LOSS = """
loss : {"squared", "huber", "soft_l1", "cauchy", "absolute"}, default="squared"
    Applied to each point's distance.
loss_scale : float or "auto", default="auto"
    As for `NewtonInverter`.
"""

SEARCH = """
polish : bool, default=True
    Finish with Newton steps from the best points. They stay within the bounds and never make
    the result worse.
tol : float, optional
    The polish's tolerance, as for `NewtonInverter`.
"""

SEED = """
random_state : int or Generator, optional
    The seed.
"""

ATTRIBUTES = """
params_ : ndarray of shape (n_params,)
    All parameters, fixed ones too, in the order of `param_names_`.
param_names_ : list of str
    From the signature; ``m[0]``, ``m[1]``, ... for a vector.
covariance_ : ndarray of shape (n_params, n_params)
    Of the parameters, with the prior's share. Scaled by the residuals unless sigma was given.
    None for a large fit with a sparse Jacobian; see `covariance`.
stderr_ : ndarray of shape (n_params,)
    Standard errors: 0 for a fixed parameter, inf for one that is not determined.
at_bound_ : ndarray of bool
    Which free parameters lie on a bound.
misfit_ : float
    Chi-square, or the loss, without the prior's penalty.
dof_ : float
    Data used, less the effective number of parameters.
noise_model_ : str
    The kind of noise that was taken.
noise_params_ : dict
    Its fitted values, such as "level", "power" or "correlation".
converged_ : bool
    False comes with a ``ConvergenceWarning``, unless the callback stopped the fit.
trusted_ : bool
    Whether the fit gave no warning.
message_ : str
    Why the fit stopped, and any reason to doubt it.
n_iter_ : int
    Iterations made.
n_evaluations_ : int
    Parameter sets at which the model was evaluated.
n_failures_ : int
    Trials that were rejected because the model raised an error. ``message_`` says which.
alpha_ : float
    With a prior: its weight.
history_ : ndarray
    The least objective, misfit plus penalty, as the fit went on.
path_ : ndarray of shape (n_steps, n_params)
    The parameters at those points. A path of over a million values is thinned, most at its start.
vectorized_ : bool
    Whether the model was called in batches.
evaluation_ : {"looped", "batched", "traced", "compiled"}
    The quickest way in which the model was run. The last two have exact derivatives.
"""

document = fill_doc(
    {
        "problem": PROBLEM,
        "model": MODEL,
        "parameters": PARAMETERS,
        "distance loss": DISTANCE_LOSS,
        "sparsity": SPARSITY,
        "constraints": CONSTRAINTS,
        "search": SEARCH,
        "seed": SEED,
        "stopping": STOPPING,
        "attributes": ATTRIBUTES,
    }
)
