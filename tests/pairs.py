"""Features of a fit, and a seeded problem with any of them, whose noise is what they state.

A new argument joins `FEATURES`, and `make_case` learns what it means.
"""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from common import SEARCHES
from scipy.optimize import LinearConstraint
from scipy.special import ndtri

import skinv

N, N_SETS = 60, 3
X = np.linspace(0, 4, N)
TRUTH = np.array([60.0, 1.1, 20.0])
BOX = {"a": (30, 120), "k": (0.4, 3), "c": (5, 40)}
PRIOR_MEAN, PRIOR_VARIANCE = 58, 25
LAGS = np.abs(np.subtract.outer(range(N), range(N)))

QUICK = {
    "NewtonInverter": {},
    "LevenbergMarquardtInverter": {},
    "GradientInverter": {"tol": 1e-6},
    "SimplexInverter": {"tol": 1e-4},
    "GridSearchInverter": {"n_points": 4},
    "MonteCarloInverter": {"n_trials": 16},
    "AnnealingInverter": {"n_chains": 2, "max_iter": 120},
    "GeneticInverter": {"n_islands": 1, "population_size": 6},
    "MultiStartInverter": {"n_starts": 2},
    "MetropolisInverter": {"n_chains": 32, "max_iter": 750},
    "MLPInverter": {"hidden_layer_sizes": (), "n_simulations": 300, "polish": True},
    "OrthogonalDistanceInverter": {"tol": 1e-6},
    "LinearizedInverter": {},
}
FEATURES = {
    "estimator": list(QUICK)[1:],
    "loss": ["huber", "soft_l1", "cauchy", "absolute", "poisson", "callable"],
    "sigma": ["scalar", "by row", "by value", "covariance", "by set", "by set and value"],
    "mask": ["y", "x", "sigma"],
    "sample_weight": [True],
    "theory_cov": ["scalar", "matrix"],
    "prior": [True],
    "bounds": [True],
    "log_params": [True],
    "linear_params": [True],
    "fixed": [True],
    "responses": [True],
    "complex": [True],
    "tied": [True],
    "jac_sparsity": [True],
    "nan_policy": ["omit"],
    "noise_model": ["auto"],
    "constraints": [True],
}
PAIRS = [
    {first: one, second: other}
    # The newest feature comes last, so that the other pairs keep their turns.
    for first, second in sorted(combinations(FEATURES, 2), key=lambda pair: "constraints" in pair)
    for one in FEATURES[first]
    for other in FEATURES[second]
]


def make_model(features):
    def model(x, a, k, c):
        values = a * np.exp(-k * x) + c
        if "complex" in features:
            values = values + 1j * (c - a * np.exp(-2 * k * x))
        if "responses" in features:
            values = np.stack([values, 0.5 * values + c], axis=-1)
        return values

    return model


def gaussian_likelihood(y, predicted):
    return ((y - predicted) / 1.5) ** 2


@dataclass
class Case:
    """`sets` has a first axis over data sets, as has `sigma` if `sigma_by_set`."""

    method: type
    model: object
    settings: dict = field(default_factory=dict)
    x: object = None
    sets: object = None
    sigma: object = None
    sigma_by_set: bool = False
    weight: object = None

    def estimator(self):
        given = () if self.method is skinv.LinearizedInverter else (self.model,)
        return self.method(*given, **self.settings)

    def arguments(self, row):
        sigma = self.sigma[row] if self.sigma_by_set else self.sigma
        return self.x, self.sets[row], self.weight, sigma


def _settings(name, features):
    method, settings = getattr(skinv, name), dict(QUICK[name])
    if name == "AnnealingInverter" and features.get("loss") == "absolute":
        settings["max_iter"] = 400
    linearized = method is skinv.LinearizedInverter
    rate = "b" if linearized else "k"
    if not linearized:
        settings["p0"] = [50, 1, 18]
    if "random_state" in method.__dataclass_fields__:
        settings["random_state"] = 0
    if "bounds" in features or method in [*SEARCHES, skinv.MLPInverter]:
        settings["bounds"] = {"a": BOX["a"]} if linearized else BOX
    values = {
        "loss": gaussian_likelihood if features.get("loss") == "callable" else features.get("loss"),
        "theory_cov": 1.0 if features.get("theory_cov") == "scalar" else 0.4**LAGS,
        "prior": skinv.GaussianPrior({"a": PRIOR_MEAN}, {"a": PRIOR_VARIANCE}),
        "log_params": ["a"] if linearized else ["k"],
        "linear_params": ["a", "c"],
        "fixed": {rate: -0.3 if linearized else 1.1},
        "tied": {"a": lambda b: 60 * (0.7 - b)} if linearized else {"c": lambda a: a / 3},
        "nan_policy": "omit",
        "noise_model": "auto",
        "constraints": LinearConstraint([1, 0, -3], 0, 0),
        "jac_sparsity": np.ones((N * (1 + ("responses" in features)), 3)),
    }
    return method, settings | {key: values[key] for key in values.keys() & features.keys()}


def _noise(rng, case, features, shape):
    """Sets `case.sigma`, and draws real noise for each data set that agrees with it."""
    form = features.get("sigma", "by value" if features.get("mask") == "sigma" else None)
    by_row = (1,) + (N,) + (1,) * (len(shape) - 2)
    std = {
        "by row": rng.uniform(1, 2, by_row),
        "by value": rng.uniform(1, 2, (1, *shape[1:])),
        "by set": rng.uniform(1, 2, (N_SETS,) + (1,) * (len(shape) - 1)),
        "by set and value": rng.uniform(1, 2, shape),
    }.get(form, np.full((1,) * len(shape), 1.5))
    correlation = 0.4**LAGS if form == "covariance" else np.eye(N)
    case.sigma_by_set = form in ("by set", "by set and value")
    case.sigma = {
        None: None,
        "scalar": 1.5,
        "by row": std.ravel(),
        "by value": std[0],
        "covariance": 2.25 * correlation,
        "by set": std.ravel(),
        "by set and value": std,
    }[form]

    def draw(matrix):
        # Sizes are spread evenly along x, so that no draw is quiet where it matters most.
        shares = (0.618034 * np.arange(N).reshape(by_row) + rng.random((N_SETS, 1, *shape[2:]))) % 1
        white = ndtri(0.5 + 0.495 * shares) * rng.choice([-1, 1], shape)
        return np.einsum("ij,sj...->si...", np.linalg.cholesky(matrix), white)

    theory = {"scalar": np.eye(N), "matrix": 0.4**LAGS}.get(features.get("theory_cov"))
    weight = 1 if case.weight is None else case.weight.reshape(by_row)

    def noise():
        own = 0 if form is None and theory is not None else std * draw(correlation)
        return (own + (0 if theory is None else draw(theory))) / np.sqrt(weight)

    return noise, weight


def _mask(rng, case, where):
    """What is masked is also spoilt, so that a mask that is ignored shows."""
    if where == "x":
        case.x = np.ma.masked_invalid(np.where(np.arange(N) % 13 == 5, np.nan, X))
        case.sets[:, 5::13] = 999
    elif where == "sigma" and np.shape(case.sigma)[case.sigma_by_set :][:1] == (N,):
        rows = (slice(None),) * case.sigma_by_set + (slice(5, None, 13),)
        case.sigma = np.ma.array(case.sigma.copy())
        case.sigma[rows], case.sets[:, 5::13] = np.ma.masked, 999
    elif where is not None:
        gaps = rng.random(case.sets.shape) < 0.08
        if case.method is skinv.MLPInverter:
            gaps[:] = gaps[0]
        case.sets = np.ma.masked_invalid(np.where(gaps, np.nan, case.sets))


def make_case(features, seed=0):
    rng, model = np.random.default_rng(seed), make_model(features)
    method, settings = _settings(features.get("estimator", "NewtonInverter"), features)
    case = Case(method, model, settings, X)
    clean = model(X, *((60, 0.3, 0) if method is skinv.LinearizedInverter else TRUTH))
    if "sample_weight" in features:
        case.weight = rng.uniform(0.5, 2, N) * (np.arange(N) != 7)
    noise, weight = _noise(rng, case, features, (N_SETS, *clean.shape))
    with np.errstate(all="ignore"):
        if features.get("loss") == "poisson" and "complex" not in features:
            sets = rng.poisson(weight * clean + np.zeros((N_SETS, *clean.shape))) / weight
        else:
            sets = clean + noise() + (1j * noise() if "complex" in features else 0)
    case.sets = np.nan_to_num(sets, nan=999, posinf=999, neginf=999)
    _mask(rng, case, features.get("mask"))
    if "nan_policy" in features:
        case.sets[:, 9] = np.nan
    return case


def _noise_covariance(case, features, std, curve):
    """Of one column of the first data set, for weights of 1. `std` is that column's sigma."""
    if features.get("loss") == "poisson":
        return np.diag(curve)
    theory = case.settings.get("theory_cov", 0)
    theory = theory if np.ndim(theory) else theory * np.eye(N)
    if features.get("sigma") == "covariance":
        return np.ma.getdata(case.sigma) + theory
    return theory if case.sigma is None and theory.any() else np.diag(std**2) + theory


def _whitened(case, features, params, slopes):
    """The residuals of the first data set, and beside them the slopes, in units of their noise."""
    x, y, weight, sigma = case.arguments(0)
    weight, curve = np.ones(N) if weight is None else weight, case.model(X, *params)
    if features.get("sigma") == "covariance":
        sigma = np.sqrt(sigma.diagonal())
    sigma = 1.0 if sigma is None else sigma
    std = np.ma.filled(sigma, np.nan) * np.ones(1)
    std = np.broadcast_to(std.reshape(len(std), -1), curve.reshape(N, -1).shape)
    residual = (np.ma.filled(y, np.nan) - curve).reshape(N, -1)
    usable_rows, blocks = (weight > 0) & ~np.ma.getmaskarray(x), []
    for column in range(residual.shape[1]):
        kept = usable_rows & np.isfinite(residual[:, column] * std[:, column])
        matrix = _noise_covariance(case, features, std[:, column], curve.reshape(N, -1)[:, column])
        factor = np.linalg.cholesky(matrix[np.ix_(kept, kept)]) / np.sqrt(weight[kept, None])
        block = np.column_stack([residual[:, column], slopes[:, column]])[kept]
        white = np.linalg.solve(factor, block)
        blocks += [white.real, white.imag] if "complex" in features else [white]
    return np.vstack(blocks)


def _linearised(case, features, params):
    """How the parameters move with each free one, and the whitened residuals and Jacobian."""
    directions = np.eye(3)
    follows = "tied" in features or "constraints" in features
    directions[2, 0] = 1 / 3 if follows else 0
    directions = directions[:, [True, "fixed" not in features, not follows]]
    steps = 1e-5 * directions.T
    changes = [case.model(X, *(params + step)) - case.model(X, *(params - step)) for step in steps]
    slopes = np.stack(changes, axis=-1).reshape(N, -1, len(steps)) / 2e-5
    white = _whitened(case, features, params, slopes)
    return directions, white[:, 0], white[:, 1:]


def _prior_precision(features, size):
    precision = np.zeros((size, size))
    precision[0, 0] = 1 / PRIOR_VARIANCE if "prior" in features else 0
    return precision


def closed_form(case, features, params):
    """For the first data set: the Gauss-Newton step that remains at `params`, and the errors.

    This is generalised least squares, so it serves the squared and the Poisson loss.
    """
    directions, residual, jacobian = _linearised(case, features, params)
    information, precision = jacobian.T @ jacobian, _prior_precision(features, jacobian.shape[1])
    inverse = np.linalg.inv(information + precision)
    step = inverse @ (jacobian.T @ residual + precision[0] * (PRIOR_MEAN - params[0]))
    if case.sigma is None and not features.keys() & {"theory_cov", "loss"}:
        inverse *= residual @ residual / (len(residual) - np.trace(inverse @ information))
    return directions @ step, np.sqrt(np.diag(directions @ inverse @ directions.T))


def wild_errors(case, features, params):
    """White's errors with the leverage restored, which the wild bootstrap tends to."""
    directions, residual, jacobian = _linearised(case, features, params)
    information = jacobian.T @ jacobian + _prior_precision(features, jacobian.shape[1])
    influence = np.linalg.solve(information, jacobian.T)
    residual = residual / (1 - np.einsum("ij,ji->i", jacobian, influence))
    return np.linalg.norm(directions @ influence * residual, axis=1)


def errors_of_drawn_rows(case, features, params):
    """The scatter of Gauss-Newton fits. White's formula misses the loss of an influential row."""
    at_estimate = _linearised(case, features, params)

    def step(counts, point, directions, residual, jacobian):
        weighted, precision = counts * jacobian.T, _prior_precision(features, jacobian.shape[1])
        pull = weighted @ residual + precision[0] * (PRIOR_MEAN - point[0])
        return point + directions @ np.linalg.solve(weighted @ jacobian + precision, pull)

    def refit(counts):
        point = step(counts, params, *at_estimate)
        # Counts are noisy enough to move their own weights, so one step is not enough.
        for _ in range(4 if features.get("loss") == "poisson" else 0):
            point = step(counts, point, *_linearised(case, features, point))
        return point

    size = len(at_estimate[1])
    draws = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), 400)
    return np.std([refit(counts) - params for counts in draws], axis=0)
