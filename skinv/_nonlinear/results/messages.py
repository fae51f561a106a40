"""The words for each reason to doubt a nonlinear fit. `verdict.py` decides which apply."""

from sklearn.exceptions import ConvergenceWarning

from skinv._core.reasons import Reason
from skinv._core.warnings import FitWarning, Notice

CONVERGED = "Converged."
STOPPED = "Stopped by the callback. The result is the best point seen so far."
NOT_CONVERGED = (
    Reason.MAX_ITER | Reason.STALLED | Reason.UNRESPONSIVE | Reason.BAD_START | Reason.INTERRUPTED
)
_MISSED = (
    "Either this is a local minimum, or the model, its bounds or its fixed values cannot describe "
    "the data. Pass a p0 nearer the answer, or bounds to MultiStartInverter; else change the model."
)
_SEARCHED = " A search found no better minimum, so look to the model first."
# In the order in which they are told. The first is the message of a fit among many.
_MESSAGES = {
    Reason.MAX_ITER: (
        "Not converged: max_iter was reached, and the result is the best point seen. Raise "
        "max_iter, or start closer with p0."
    ),
    Reason.STALLED: (
        "Not converged: no step lowers the misfit further, although its slope is not zero. The "
        "model may be noisy, not smooth or undefined nearby, or a parameter may be running off to "
        "infinity. Try another p0, bounds, or SimplexInverter."
    ),
    Reason.UNRESPONSIVE: (
        "Not converged: the model does not respond to {names} here, so the fit cannot tell "
        "which way to go. Try a p0 at which the model overlaps the data, or give bounds and use "
        "MultiStartInverter."
    ),
    Reason.BAD_START: "Not converged: the model or the data are not finite at the start.",
    Reason.INTERRUPTED: "Not converged: interrupted. The result is the best point seen so far.",
    Reason.WORSE_THAN_CONSTANT: "The fit is worse than a constant. {cause}",
    Reason.BEYOND_NOISE: (
        "The misfit is far too large for its degrees of freedom, so the standard errors are too "
        "small. If the curve follows the data, sigma is too small, counts are overdispersed, or "
        "there are outliers: correct sigma or leave it out, or use BootstrapCI or loss='huber'. "
        "If it does not: {cause}"
    ),
    Reason.MISSES_SIGNAL: (
        "The fit leaves most of the data's variation unexplained, and what it leaves is no noise. "
        "{cause}"
    ),
    Reason.MISSES_FEATURE: (
        "A stretch of neighbouring data lies far off the curve, as where a peak is missed. {cause}"
    ),
    Reason.UNDETERMINED: (
        "The data do not determine {names}: other values fit equally well, so the standard errors "
        "are infinite. Fix or remove a parameter, or add a prior. If the curve misses the data, "
        "the start may be to blame: try another p0. If only values nearby fit as well, "
        "conf_int(method='profile') finds the limits."
    ),
    Reason.NO_FREEDOM: (
        "No degrees of freedom remain, so the noise level and the standard errors cannot be "
        "estimated. Pass sigma, or more data."
    ),
    Reason.INEXACT_JACOBIAN: (
        "jac is off by {jac_error:.1%} against finite differences. The fit used it, so the result "
        "and its errors are approximate."
    ),
}


def notices_for(
    flags: int, undetermined: str = "", jac_error: float = 0.0, searched: bool = False
) -> list[Notice]:
    """`undetermined` lists the parameters that the data leave open, where they are known."""
    if not flags:
        return []
    reasons = Reason(int(flags))
    if Reason.UNRESPONSIVE in reasons:
        # Its message names the same parameters, and gives the cause.
        reasons &= ~Reason.UNDETERMINED
    notices = []
    for reason, text in _MESSAGES.items():
        if reason in reasons:
            unnamed = "its parameters" if reason is Reason.UNRESPONSIVE else "every parameter"
            message = text.format(
                names=undetermined or unnamed,
                jac_error=jac_error,
                cause=_MISSED + _SEARCHED if searched else _MISSED,
            )
            category = ConvergenceWarning if reason in NOT_CONVERGED else FitWarning
            notices.append(Notice(message, category, reason))
    return notices
