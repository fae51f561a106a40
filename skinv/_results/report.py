"""Putting a fit into words: why it stopped, what to doubt, and the summary table."""

from html import escape

import numpy as np
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from .._newton.solution import Status
from .._typing import Array
from .._warnings import Notice, list_names
from .stored_fit import StoredFit

_STRONG_CORRELATION = 0.9
_MOST_LISTED = 10

STOP_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAX_ITER: (
        "Not converged: max_iter was reached, and the result is the best point seen. Raise "
        "max_iter, or start closer with p0."
    ),
    Status.STALLED: (
        "Not converged: no step lowers the misfit further, although its slope is not zero. The "
        "model may be noisy, not smooth or undefined nearby, or a parameter may be running off to "
        "infinity. Try another p0, bounds, or SimplexInverter."
    ),
    Status.UNRESPONSIVE: (
        "Not converged: the model does not respond to its parameters here, so the fit cannot tell "
        "which way to go. Try a p0 at which the model overlaps the data, or give bounds and use "
        "MultiStartInverter."
    ),
    Status.BAD_START: "Not converged: the model or the data are not finite at the start.",
    Status.INTERRUPTED: "Not converged: interrupted. The result is the best point seen so far.",
}
NO_FREEDOM = (
    "No degrees of freedom remain, so the noise level and the standard errors cannot be "
    "estimated. Pass sigma, or more data."
)
UNDETERMINED = (
    "The data do not determine every parameter, so some standard errors are infinite. Fix or "
    "remove a parameter, or add a prior."
)


class Summary(str):
    """Text that shows as itself at a prompt, and as preformatted text in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self)}</pre>"


def stop_notices(
    status: int, names: list[str], undetermined: Array, no_freedom: bool
) -> list[Notice]:
    notices: list[Notice] = []
    if status != Status.CONVERGED:
        message = STOP_MESSAGES[Status(status)]
        if status == Status.UNRESPONSIVE and undetermined.any():
            message = message.replace("its parameters", list_names(names, undetermined))
        notices.append(Notice(message, ConvergenceWarning))
    if undetermined.any() and status != Status.UNRESPONSIVE:
        message = (
            f"The data do not determine {list_names(names, undetermined)}: other values fit "
            "equally well, so the standard errors are infinite. Fix or remove a parameter, or add "
            "a prior."
        )
        notices.append(Notice(message))
    if no_freedom:
        notices.append(Notice(NO_FREEDOM))
    return notices


def format_table(header: list[str], rows: list[list[str]]) -> list[str]:
    """The first and last columns are text, and the others numbers."""
    widths = [max(map(len, column)) for column in zip(header, *rows)]
    sides = ["<"] + [">"] * (len(header) - 2) + ["<"]
    return [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths)).rstrip()
        for row in [header, *rows]
    ]


def parameter_table(
    names: list[str], values: Array, stderr: Array, interval: Array, tags: list[str]
) -> list[str]:
    rows = []
    for name, value, error, (low, high), tag in zip(names, values, stderr, interval, tags):
        # Enough digits that the error shows in the value.
        digits = 6
        if 0 < error < abs(value):
            digits = int(np.clip(np.log10(abs(value) / error) + 3, 6, 12))
        ends = [f"{end:.{digits}g}" for end in (low, high)]
        rows.append([name, f"{value:.{digits}g}", f"{error:.4g}", *ends, tag])
    return format_table(["parameter", "value", "std. error", "2.5%", "97.5%", ""], rows)


def _correlations(names: list[str], covariance: Array | None) -> list[str]:
    if covariance is None:
        return []
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diag(covariance))
        correlation = np.triu(np.nan_to_num(covariance / scale / scale[:, None]), 1)
    strong = np.argwhere(np.abs(correlation) > _STRONG_CORRELATION)
    pairs = sorted(strong, key=lambda pair: -abs(correlation[*pair]))[:_MOST_LISTED]
    lines = [f"  {names[i]} and {names[j]}: {correlation[i, j]:+.4f}" for i, j in pairs]
    return ["", "Strong correlations:", *lines] if lines else []


def _goodness(stored: StoredFit) -> list[str]:
    fit, loss = stored.state, stored.statement.loss
    n, dof, misfit = fit._n_used, fit.dof_, fit.misfit_
    squared = loss == "squared"
    label = "chi-square" if squared else f"misfit ({getattr(loss, '__name__', loss)})"
    line = f"{label} {misfit:.6g} on {dof:.6g} degrees of freedom"
    lines = [line + (f", reduced {misfit / dof:.4g}" if dof > 0 else "")]
    with np.errstate(divide="ignore"):
        deviance = misfit if fit._noise_known else n * np.log(misfit / n)
    count = n - dof
    lines.append(f"AIC {deviance + 2 * count:.6g}, BIC {deviance + np.log(n) * count:.6g}")
    if not fit._noise_known:
        lines.append(f"Noise level estimated from the residuals: {fit._noise_level:.4g}")
        if getattr(stored.statement.prior, "cov", None) is not None:
            lines.append("Without sigma, the prior's cov is weighed as if sigma were 1.")
    elif squared and dof > 0 and stats.chi2.sf(misfit, dof) < 1e-3:
        lines.append(
            "Chi-square is too large for the given sigma: the model does not fit, or sigma is too "
            "small. The standard errors are then too small as well."
        )
    return lines


def summarise(stored: StoredFit) -> Summary:
    fit, free = stored.state, stored.space.lower < stored.space.upper
    names = fit.param_names_
    tags = np.where(free, np.where(fit.at_bound_, "on bound", ""), "fixed").tolist()
    for index in fit._convention_state["integers"]:
        tags[index] = "integer"
    lines = [
        f"{type(fit).__name__}: {fit._n_used} data, {free.sum()} free parameters, "
        f"{fit.n_iter_} iterations",
        fit.message_,
        "",
        *parameter_table(names, fit.params_, fit.stderr_, fit.conf_int(), tags),
        "",
        *_goodness(stored),
        *_correlations(names, fit.covariance_),
    ]
    return Summary("\n".join(lines))
