"""The summary of a fit: its table of parameters, its goodness, and remarks on the residuals."""

from html import escape
from typing import Any

import numpy as np
from scipy import stats

from skinv._core.data.fitted_noise import describe_noise
from skinv._core.losses import Loss
from skinv._core.typing import Array
from skinv._core.warnings import silenced
from skinv._nonlinear.problem.objective import cost_of_rounding

from .likelihood import likelihood_of
from .patterns import CLEAR, FAINT, has_pattern, residuals_in_order, serial_correlation
from .stored_fit import StoredFit

_STRONG_CORRELATION = 0.9
_MOST_LISTED = 10
_MOST_ROWS = 200
# A misfit is remarked on if sound fits reach it less often than this.
_REMARKABLE = 1e-3


class Summary(str):
    """Text that shows as itself at a prompt, and as preformatted text in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self)}</pre>"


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


def _correlations(names: list[str], covariance: Array | None, free: Array) -> list[str]:
    if covariance is None:
        return []
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diag(covariance))
        correlation = np.triu(np.nan_to_num(covariance / scale / scale[:, None]), 1)
    strong = np.argwhere((np.abs(correlation) > _STRONG_CORRELATION) & free & free[:, None])
    pairs = sorted(strong, key=lambda pair: -abs(correlation[*pair]))[:_MOST_LISTED]
    lines = [f"  {names[i]} and {names[j]}: {correlation[i, j]:+.4f}" for i, j in pairs]
    return ["", "Strong correlations:", *lines] if lines else []


def _estimated_noise(stored: StoredFit) -> list[str]:
    level = stored.state._noise_level
    lines = [f"Noise level estimated from the residuals: {level:.4g}"]
    if getattr(stored.statement.prior, "cov", None) is not None:
        lines.append("Without sigma, the prior's cov is weighed as if sigma were 1.")
    if (stored.response_levels != 1).any():
        shown = ", ".join(f"{own:.3g}" for own in level * stored.response_levels[:_MOST_LISTED])
        lines.append(
            f"The responses differ in their noise ({shown}). The errors allow for that; those "
            "values as sigma would make them smaller."
        )
    return lines


def _excess_misfit(loss: Loss, misfit: float, dof: float) -> list[str]:
    """For known noise."""
    if not dof > 0 or stats.chi2.sf(misfit, dof) >= _REMARKABLE:
        return []
    if loss.is_squared:
        return [
            "Chi-square is too large for the given sigma: the model does not fit, or sigma is too "
            "small. The standard errors are then too small as well."
        ]
    # The deviance of few counts is only roughly chi-square, and may be 15% above it.
    if loss.can_draw and misfit > 1.3 * dof:
        return [
            f"The deviance is too large for loss={loss.name!r}: the model does not fit, or the "
            "counts are overdispersed. The standard errors are then too small as well."
        ]
    return []


def _goodness(stored: StoredFit) -> list[str]:
    fit = stored.state
    loss = stored.problem().loss
    label = "chi-square" if loss.is_squared else f"misfit ({loss.name})"
    if np.isnan(fit.dof_):
        return [f"{label} {fit.misfit_:.6g}"]
    lines = [f"{label} {fit.misfit_:.6g} on {fit.dof_:.6g} degrees of freedom"]
    if fit.dof_ > 0:
        lines[0] += f", reduced {fit.misfit_ / fit.dof_:.4g}"
    if isinstance(rule := getattr(stored.statement.prior, "alpha", None), str):
        lines.append(f"alpha {fit.alpha_:.6g}, chosen by the rule {rule!r}")
    likelihood = likelihood_of(stored)
    lines.append(f"AIC {likelihood.aic:.6g}, BIC {likelihood.bic:.6g}")
    if fit._noise_shape is not None:
        kind, params = describe_noise(fit._noise_shape, fit._noise_level)
        values = [
            f"{name} {' '.join(f'{value:.4g}' for value in np.ravel(own)[:_MOST_LISTED])}"
            for name, own in params.items()
        ]
        return [*lines, f"The noise was fitted as {kind!r}: {', '.join(values)}"]
    if fit._noise_known:
        return lines + _excess_misfit(loss, fit.misfit_, fit.dof_)
    return lines + _estimated_noise(stored)


def _doubt_of_noise(stored: StoredFit) -> list[str]:
    """With the errors that the estimates have under the noise that the residuals show."""
    if (doubt := stored.noise_doubt) is None:
        return _pattern(stored)
    free = stored.space.free
    better = stored.state.stderr_[free] * doubt.factors
    listed = ", ".join(f"{stored.space.names[k]} {error:.4g}" for k, error in zip(free, better))
    return [doubt.finding(), f"Better standard errors: {listed}. {doubt.remedy()}"]


def _pattern(stored: StoredFit) -> list[str]:
    """For the fits whose noise is not checked, and for a pattern that leaves the errors alone."""
    if not stored.state.converged_ or stored.data.x_variance is not None:
        return []
    with np.errstate(all="ignore"):
        problem = stored.problem()
        objective = problem.objective()
        residual = residuals_in_order(problem, objective, problem.start)
        if not problem.has_curve or not np.sum(residual**2) > 100 * cost_of_rounding(objective):
            return []
    n_params = len(problem.start)
    # Signs too, so that a few large residuals do not pass for a pattern.
    if not (
        has_pattern(residual, n_params, CLEAR) & has_pattern(np.sign(residual), n_params, FAINT)
    )[0]:
        return []
    correlation = serial_correlation(residual)[0]
    factor = np.sqrt((1 + correlation) / (1 - min(correlation, 0.99)))
    if describe_noise(stored.state._noise_shape, 1.0)[0] == "correlated":
        cause, remedy = "the model may lack a term", ""
    else:
        cause = "the model lacks a term, or the noise is correlated"
        remedy = (
            " Use noise_model='correlated' with the squared loss, or BootstrapCI(resample='block')."
        )
    return [
        f"The residuals follow a pattern (neighbours correlate by {correlation:.2f}): {cause}. "
        f"The standard errors are too small, perhaps {factor:.2g} times.{remedy}"
    ]


def _derived(fit: Any) -> list[str]:
    if fit.covariance_ is None or not (found := fit.derive()):
        return []
    table = np.array(list(found.values()))
    lines = parameter_table(list(found), table[:, 0], table[:, 1], table[:, 2:], [""] * len(found))
    return ["", lines[0].replace("parameter", "derived  "), *lines[1:]]


def summarise(stored: StoredFit, fit: Any) -> Summary:
    """`fit` is the estimator, whose own intervals are shown."""
    free = stored.space.lower < stored.space.upper
    names = fit.param_names_
    # The summary itself tells what the intervals would warn of.
    with silenced():
        ends = fit.conf_int()
        derived = _derived(fit)
    tags = np.where(free, np.where(fit.at_bound_, "on bound", ""), "fixed").tolist()
    for tie in stored.space.ties:
        tags[tie.index] = "tied"
    for index in fit._convention_state["integers"]:
        tags[index] = "integer"
    lines = [
        f"{type(fit).__name__}: {fit._n_used} data, {free.sum()} free parameters, "
        f"{fit.n_iter_} iterations",
        fit.message_,
        "",
        *parameter_table(names[:_MOST_ROWS], fit.params_, fit.stderr_, ends, tags),
    ]
    if len(names) > _MOST_ROWS:
        lines.append(f"... and {len(names) - _MOST_ROWS} more")
    lines += [
        *derived,
        "",
        *_goodness(stored),
        *_doubt_of_noise(stored),
        *filter(None, [fit._wald_warning()]),
        *_correlations(names, fit.covariance_, free),
    ]
    return Summary("\n".join(lines))
