"""Record what a program can see of whichever skinv is imported.

`releases.py` runs this file on each release, and compares the record with the present code's.
"""

import inspect
import pickle
import sys
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

import skinv

from .curves import decay
from .kernels import KernelProblem
from .running import draw_problem

X = np.linspace(0, 1, 30)
Y = decay(X, 1, 4, 0.25) + np.random.default_rng(0).normal(0, 0.01, len(X))
START, BOX = [1.1, 3.5, 0.3], [(0.5, 2), (2, 8), (0.1, 0.5)]
KERNEL = np.exp(-((X[:, None] - X[::3]) ** 2) / 0.02)


def _parameters(function):
    """Each parameter's name, kind and default; None where Python cannot tell them."""
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(function).parameters.values()
        return [
            (p.name, p.kind, None if p.default is p.empty else repr(p.default)) for p in parameters
        ]
    return None


def interface():
    """Every public name, with its parameters if it can be called."""
    found, modules = {}, [skinv]
    for module in modules:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _parameters(value.__init__ if inspect.isclass(value) else value)
            if inspect.ismodule(value):
                modules.append(value)
            elif inspect.isclass(value):
                members = inspect.getmembers(value, inspect.isroutine)
                found |= {f"{path}.{n}": _parameters(m) for n, m in members if n[0] != "_"}
    return found


def _form(value):
    """The type of a value as far as a program can depend on it."""
    if isinstance(value, np.ndarray):
        return "array", value.dtype.kind, value.shape
    if np.isscalar(value):
        return "scalar", np.asarray(value).dtype.kind, ()
    return type(value).__name__, "", ()


def attributes(fit):
    # A fit leaves its costly attributes out of its own `dir`.
    names = [name for name in object.__dir__(fit) if name.endswith("_") and name[0] != "_"]
    return {name: _form(getattr(fit, name)) for name in names if hasattr(fit, name)}


def answers(fit, x):
    """What a fitted estimator says without being fitted again."""
    found = {name: getattr(fit, name, None) for name in ("params_", "stderr_", "misfit_")}
    questions = {"predict": [x], "predict_interval": [x], "conf_int": [], "resolution_matrix": []}
    for name, given in questions.items():
        # Some fits refuse some questions. The refusal then shows as a missing answer.
        with suppress(AttributeError, TypeError, ValueError):
            found[name] = getattr(fit, name)(*given)
    return {name: value for name, value in found.items() if value is not None}


def fit_trial(seed):
    problem = draw_problem(seed, noise_model="white")
    fit = problem.fit(problem.estimator())
    if isinstance(problem, KernelProblem):
        # So few data cannot tell noise from signal: any rule for alpha loses some such fits.
        is_a_gamble = len(problem.y) < 10 and "sigma" not in problem.stated
        error = None if is_a_gamble else np.linalg.norm(fit.coef_ - problem.truth)
    else:
        error = np.linalg.norm(
            (fit.predict(problem.x) - problem.curve(problem.truth)) / problem.std
        )
    return fit, problem.x[:20], error


def theory(Z, height, rate, floor):
    return decay(Z[:, 0], height, rate, floor) - Z[:, 1]


def fragile(x, height, rate, floor):
    if height > 100:
        raise RuntimeError("The solver gave up.")
    return decay(x, height, rate, floor)


def newton(**settings):
    return skinv.NewtonInverter(decay, **{"p0": START} | settings)


def fit_estimator(name):
    """Each public estimator on a small problem, with its defaults."""
    method, x, y, given = getattr(skinv, name), X, Y, {}
    if "Regressor" in name:
        estimator, x, y = method(), KERNEL, KERNEL @ np.ones(10) + Y / 10
    elif name == "BatchInverter":
        estimator, x, y = method(newton(), X), np.stack([Y, 2 * Y]), None
    elif name == "BootstrapCI":
        estimator = method(newton(), 50)
    elif name == "GroupedInverter":
        estimator, x = method(newton(), 1), np.c_[X, np.arange(len(X)) % 2]
    elif name == "ImplicitInverter":
        estimator, x, y, given = method(theory, START), np.c_[X, Y], None, {"sigma": [0.001, 0.01]}
    elif name == "LinearizedInverter":
        estimator = method()
    else:
        estimator = method(decay, START, bounds=BOX)
    if name == "OrthogonalDistanceInverter":
        given = {"sigma": 0.01, "sigma_x": 0.001}
    quick = {"random_state": 0, "n_simulations": 300}
    estimator.set_params(**{k: v for k, v in quick.items() if k in estimator.get_params(False)})
    return estimator.fit(x, y, **given), x, None


def fit_spoilt_batch(start):
    """One set has a gap, one is infinite, and one leads the model to give up."""
    sets = np.tile(Y, (6, 1))
    sets[0, 3], sets[2], sets[4] = np.nan, np.inf, 1000 * Y
    return skinv.BatchInverter(skinv.NewtonInverter(fragile, start), X).fit(sets), sets, None


# Calls that a program may wrap in `try`.
MISTAKES = {
    "not fitted": lambda: newton().predict(X),
    "no such attribute yet": lambda: newton().params_,
    "NaN in y": lambda: newton().fit(X, np.where(X > 0.5, np.nan, Y)),
    "lengths differ": lambda: newton().fit(X, Y[1:]),
    "no rows": lambda: newton().fit(X[:0], Y[:0]),
    "negative sigma": lambda: newton().fit(X, Y, sigma=-1),
    "negative weight": lambda: newton().fit(X, Y, sample_weight=-Y),
    "short start": lambda: newton(p0=[1, 2]).fit(X, Y),
    "unknown name": lambda: newton(fixed={"slope": 1}).fit(X, Y),
    "unknown loss": lambda: newton(loss="cubic").fit(X, Y),
    "crossed bounds": lambda: newton(bounds={"rate": (5, 1)}).fit(X, Y),
    "model is no function": lambda: skinv.NewtonInverter("decay").fit(X, Y),
    "model gives up": lambda: skinv.NewtonInverter(fragile, [200, 4, 0]).fit(X, Y),
    "search without bounds": lambda: skinv.GridSearchInverter(decay).fit(X, Y),
    "confidence of 95": lambda: newton().fit(X, Y).conf_int(95),
    "unknown scheme": lambda: skinv.BootstrapCI(newton(), resample="rows").fit(X, Y),
    "batch of another length": lambda: skinv.BatchInverter(newton(), X).fit([Y[1:]]),
    "negative alpha": lambda: skinv.TikhonovRegressor(-1).fit(KERNEL, Y),
    "unknown penalty": lambda: skinv.TikhonovRegressor(penalty="rough").fit(KERNEL, Y),
    "kernel of another width": lambda: skinv.TikhonovRegressor().fit(KERNEL, Y).predict(KERNEL.T),
}


def observe(call):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            fit, x, error = call()
        except Exception as raised:
            return {"raised": repr(raised)}
        seen = {"warned": bool(heard), "error": error, "x": x, "pickle": pickle.dumps(fit)}
        return seen | {"attributes": attributes(fit), "answers": answers(fit, x)}


def classes_raised(call):
    """The names of the classes by which an `except` would catch it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            call()
    except Exception as raised:
        return {kind.__name__ for kind in type(raised).__mro__ if kind.__name__[0] != "_"}
    return set()


def record(seeds):
    estimators = [name for name in skinv.__all__ if hasattr(getattr(skinv, name), "fit")]
    fits = {name: partial(fit_estimator, name) for name in estimators}
    fits["spoilt batch"] = partial(fit_spoilt_batch, START)
    fits["spoilt batch with no start"] = partial(fit_spoilt_batch, None)
    fits |= {f"seed {seed}": partial(fit_trial, seed) for seed in seeds}
    return {
        "source": skinv.__file__,
        "interface": interface(),
        "fits": {name: observe(call) for name, call in fits.items()},
        "mistakes": {name: classes_raised(call) for name, call in MISTAKES.items()},
    }


if __name__ == "__main__":
    # Under this module's importable name, so that pickles can find its models again.
    from tests.trials.recording import record

    path, first, count = sys.argv[1:]
    Path(path).write_bytes(pickle.dumps(record(range(int(first), int(first) + int(count)))))
