"""Several fits of the same data, side by side."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skinv._core.data.arrays import flatten
from skinv._core.data.observations import Data
from skinv._core.losses import read_loss
from skinv._core.pipelines import last_step
from skinv._core.warnings import silenced, warn
from skinv._nonlinear.local.fitting import fit as minimise
from skinv._nonlinear.local.solution import Settings

from .likelihood import Likelihood
from .named import import_pandas
from .report import Summary, format_table
from .stored_fit import StoredFit

# Effective degrees of freedom that differ by less than this count as equal.
_LEAST_EXTRA_DOF = 0.01
# Solvers stop within this share of the noise's variance of the least misfit.
_SOLVER_SLACK = 0.01
# For exact data, this share of the simple fit's misfit counts as none.
_ROUNDING = 1e-6
_TEST = "{test} = {statistic:.4g}, p = {p:.4g}"


class Candidate(NamedTuple):
    """What a comparison needs of a fit."""

    data: Data
    loss: Any
    noise_is_relative: bool
    noise_model: str | None  # None if groups differ in it
    likelihood: Likelihood
    misfit: float
    dof: float
    converged: bool
    stored: StoredFit | None = None  # for a single fit


class Comparison(Summary):
    """The table as text. `rows` holds its numbers, by the name of the fit and of the column."""

    rows: dict[str, dict[str, Any]]

    def to_frame(self) -> Any:
        return import_pandas().DataFrame.from_dict(self.rows, orient="index")


def _candidate_of(name: str, fit: Any) -> Candidate:
    if not hasattr(type(last_step(fit)), "_as_candidate"):
        raise TypeError(
            f"{name!r} is a {type(last_step(fit)).__name__}, which has no likelihood to compare. "
            "Pass an inverter, a GroupedInverter, or a BootstrapCI or Pipeline around one."
        )
    return last_step(fit)._as_candidate()


def _same_data(one: Data, other: Data) -> bool:
    """X may differ, since models may use other columns; or the rows may be in another order."""
    if np.ptp(one.values) and np.array_equal(one.values, other.values):
        return True
    tables = [np.column_stack([data.X[data.row_of_value], data.values]) for data in (one, other)]
    first, second = (table[np.lexsort(table.T)] for table in tables)
    return np.array_equal(first, second)


def _same_noise(one: Candidate, other: Candidate) -> bool:
    noises = [fit.data.noise for fit in (one, other)]
    if one.loss != other.loss or noises[0].known != noises[1].known:
        return False
    if one.noise_is_relative != other.noise_is_relative:
        return False
    if one.noise_model is None or one.noise_model != other.noise_model:
        return False
    probes = [np.sort(noise.colour(np.ones(len(one.data.values)))) for noise in noises]
    return np.allclose(probes[0], probes[1], rtol=1e-9, atol=0)


def _cannot_reproduce(simple: StoredFit | None, full: StoredFit | None, variance: float) -> bool:
    """Whether the full model, fitted to the simple one's curve, misses it by more than noise."""
    if simple is None or full is None or not np.array_equal(simple.data.values, full.data.values):
        return False
    problem = full.problem()
    is_plain = problem.transform is None and problem.prior is None
    is_plain &= simple.data.x_variance is None and full.data.x_variance is None
    if not (is_plain and problem.loss.is_deviance and full.state.covariance_ is not None):
        return False
    curve = simple.curves(simple.data.X, simple.state._optimum[None])
    if curve.shape[1] != flatten(full.data.y).size:
        return False
    # A second start takes the simple fit's values for the parameters of the same name.
    own = dict(zip(full.space.names, full.state._optimum))
    borrowed = own | dict(zip(simple.space.names, simple.state._optimum))
    starts = np.array([[own[name], borrowed[name]] for name in own])
    with silenced(), np.errstate(all="ignore"):
        theta = np.clip(full.space.to_theta(starts), *full.space.box)
        found = minimise(problem.objective(curve.repeat(2, axis=0)), theta, Settings(exact=False))
    return bool(variance < found.cost.min() < np.inf)


def _test(simple: Candidate, full: Candidate) -> dict[str, Any]:
    """The F-test or the likelihood-ratio test of `simple` within `full`, where one holds."""
    extra = simple.dof - full.dof
    gain = simple.misfit - full.misfit
    loss = read_loss(full.loss)
    if extra < _LEAST_EXTRA_DOF or loss.is_robust or not _same_noise(simple, full):
        return {}
    if full.noise_model != "white":
        # Each fit has its own weights, so only the whole likelihoods can be compared.
        gain = simple.likelihood.deviance - full.likelihood.deviance
        # The larger fit may also have more parameters for its noise.
        extra = max(extra, full.likelihood.n_params - simple.likelihood.n_params)
    is_ratio_test = loss.sets_noise or full.data.noise.known or full.noise_model != "white"
    variance = 1.0 if is_ratio_test else full.misfit / max(full.dof, 1)
    if gain < -_SOLVER_SLACK * variance:
        return {"note": "no test: it fits worse, so it is not nested or not at its minimum"}
    if _cannot_reproduce(simple.stored, full.stored, variance + _ROUNDING * simple.misfit):
        return {"note": "no test: it cannot reproduce that curve, so it is not nested"}
    gain = max(gain, 0)
    if is_ratio_test:
        return {"test": f"LR({extra:.4g})", "statistic": gain, "p": stats.chi2.sf(gain, extra)}
    if not full.dof or not full.misfit:
        return {}
    ratio = gain / extra / (full.misfit / full.dof)
    return {
        "test": f"F({extra:.4g}, {full.dof:.6g})",
        "statistic": ratio,
        "p": stats.f.sf(ratio, extra, full.dof),
    }


def _check_comparable(found: dict[str, Candidate]) -> None:
    """Refuse fits of different data, and warn of those whose likelihood is in doubt."""
    first, reference = next(iter(found.items()))
    for name, fit in found.items():
        if not _same_data(reference.data, fit.data):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data "
                f"({len(reference.data.values)} and {len(fit.data.values)} values), so their "
                "likelihoods cannot be compared. Fit both to the same rows of the same y."
            )
        if not np.isfinite(fit.likelihood.deviance):
            warn(
                f"{name!r} has no AIC or BIC: it, or one of its groups, failed or leaves no "
                "residual to estimate the noise from. Drop such groups, or pass sigma."
            )
        if not fit.converged:
            warn(f"{name!r} did not converge, so it may fit better than the comparison says.")


def _rows(found: dict[str, Candidate]) -> dict[str, dict[str, Any]]:
    """The criteria, Akaike weight and test of each fit, simplest first."""
    names = sorted(found, key=lambda name: -found[name].dof)
    aic = np.array([found[name].likelihood.aicc for name in names])
    if np.isposinf(aic).all():
        # No fit has enough data for the correction.
        aic = np.array([found[name].likelihood.aic for name in names])
    with np.errstate(invalid="ignore"):
        weights = np.exp((aic.min() - aic) / 2)
    rows = {}
    for name, simpler, weight in zip(names, [None, *names], weights / weights.sum()):
        own = found[name].likelihood
        rows[name] = {
            "n_params": own.n_params,
            "log_likelihood": -own.deviance / 2,
            "aic": own.aic,
            "bic": own.bic,
            "weight": weight,
            "aicc": own.aicc,
        }
        if simpler is not None:
            rows[name] |= _test(found[simpler], found[name])
    return rows


def _has_several_noise_levels(fit: Candidate) -> bool:
    n_levels = fit.likelihood.n_params - (fit.likelihood.n_data - fit.dof)
    return fit.noise_model == "white" and bool(np.round(n_levels) > 1)


def compare(fits: Mapping[str, Any]) -> Comparison:
    """Rank fits of the same data by their information criteria, and test each against the simpler.

    The weights rest on AICc, which is AIC corrected for few data.

    The test is an F-test where least squares estimated the noise, and else a likelihood-ratio
    test. It holds only if the simpler model is a special case of the other. Fits with a robust
    loss, or with different noise, get none; nor does a larger model that fits worse, or
    that cannot reproduce the simpler one's curve.

    Parameters
    ----------
    fits : dict
        Fitted estimators by name.

    Returns
    -------
    str
        A table to print, simplest fit first. Its ``to_frame()`` has the same numbers.

    Examples
    --------
    >>> from skinv import NewtonInverter, compare
    >>> from skinv.models import Polynomial
    >>> x, y = [0, 1, 2, 3, 4], [1.1, 2.8, 5.2, 6.8, 9.1]
    >>> fits = {f"degree {n}": NewtonInverter(Polynomial(n)).fit(x, y) for n in (1, 2)}
    >>> compare(fits).to_frame()["weight"].round(2).tolist()
    [1.0, 0.0]
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError(f"compare takes a dict {{name: fitted estimator}}; got {fits!r:.60}.")
    found = {name: _candidate_of(name, fit) for name, fit in fits.items()}
    _check_comparable(found)
    rows = _rows(found)
    notes = [
        f"{name!r} has a noise level for each group, which its AIC and BIC count. An F-test pools "
        "them."
        for name, fit in found.items()
        if _has_several_noise_levels(fit)
    ]
    comparison = Comparison("\n".join(_lines(rows) + notes))
    comparison.rows = rows
    return comparison


def _lines(rows: dict[str, dict[str, Any]]) -> list[str]:
    cells = [
        [
            str(name),
            f"{row['n_params']:.4g}",
            *(f"{row[key]:.3f}" for key in ("log_likelihood", "aic", "aicc", "bic", "weight")),
            _TEST.format(**row) if "test" in row else row.get("note", ""),
        ]
        for name, row in rows.items()
    ]
    header = [
        "fit",
        "parameters",
        "log likelihood",
        "AIC",
        "AICc",
        "BIC",
        "weight",
        "against the row above",
    ]
    lines = format_table(header, cells)
    if any("test" in row for row in rows.values()):
        lines += ["", "A test assumes that the row above is a special case."]
    return lines
