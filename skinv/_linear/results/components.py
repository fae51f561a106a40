"""The singular components of a fit, and the curves that the rules search."""

import numpy as np
from sklearn.utils import Bunch

from skinv._core.arguments import check_option
from skinv._core.typing import Array
from skinv._linear.alpha.rules import RULES, Chooser

from .stored_fit import StoredLinearFit


def components(fit: StoredLinearFit, index: int) -> tuple[Array, Array]:
    """Squared singular values in falling order, and the data's power along each."""
    spectrum = fit.spectrum(index)
    order = np.argsort(-spectrum.squares, kind="stable")
    # The Fourier solver holds a mode and its complex conjugate as one component.
    repeats = spectrum.counts[order].astype(int) if fit.of_set("solver_", index) == "fft" else 1
    squares = np.repeat(spectrum.squares[order], repeats)
    power = np.repeat(spectrum.power[order] / repeats, repeats)
    return squares, power


def curve_of_rule(fit: StoredLinearFit, rule: str) -> Bunch:
    """A rule's criterion and both norms of the L-curve, at each alpha or rank that it tries."""
    check_option("rule", rule, RULES)
    if len(fit.sets) > 1:
        raise ValueError("rule_curve is for one data set. Fit one column of y.")
    with np.errstate(all="ignore"):
        spectrum = fit.spectrum(0)
        if not spectrum.power.any():
            raise ValueError("Every alpha gives the same model here, so there is no curve.")
        chooser = Chooser(spectrum, truncate=fit.state._rank < np.inf)
        alphas = chooser.candidates()
        damping = chooser.damping
        factor = getattr(fit.state, "discrepancy_factor", None)
        residual = chooser.spectrum.residual(alphas, damping)
        curves = {
            "auto": chooser.regret,
            "gcv": chooser.gcv,
            "lcurve": chooser.curvature,
            "discrepancy": lambda _: residual / chooser.target(factor),
        }
        curve = Bunch(
            criterion=curves[rule](alphas),
            residual_norm=np.sqrt(residual),
            penalty_norm=np.sqrt(chooser.spectrum.penalty(alphas, damping)),
        )
    if chooser.truncate:
        return Bunch(ranks=(spectrum.squares >= alphas[:, None]).sum(axis=1), **curve)
    return Bunch(alphas=alphas, **curve)
