"""The singular components of a fit, and the curves that the rules search."""

import numpy as np
from sklearn.utils import Bunch

from .._arguments import check_option
from .._spectral.rules import RULES, Chooser
from .._typing import Array
from .linear_state import StoredProblem


class ComponentDiagnostics(StoredProblem):
    def _components(self, index: int) -> tuple[Array, Array]:
        """Squared singular values in falling order, and the data's power along each."""
        spectrum = self._spectrum(index)
        order = np.argsort(-spectrum.squares, kind="stable")
        repeats = (
            spectrum.counts[order].astype(int) if self._of_set("solver_", index) == "fft" else 1
        )
        return np.repeat(spectrum.squares[order], repeats), np.repeat(
            spectrum.power[order] / repeats, repeats
        )

    @property
    def singular_values_(self) -> Array:
        """Of the weighted kernel, relative to the penalty; Ritz values for the Krylov solver."""
        return self._each(lambda index: np.sqrt(self._components(index)[0]))

    @property
    def picard_coefficients_(self) -> Array:
        """The size of the weighted data along each of ``singular_values_``."""
        return self._each(lambda index: np.sqrt(self._components(index)[1]))

    @property
    def filter_factors_(self) -> Array:
        """The share that is kept of each of ``singular_values_``, before any positivity."""
        return self._each(lambda index: self._filters(index, self._components(index)[0]))

    def rule_curve(self, rule: str = "auto") -> Bunch:
        """The curve that a rule searches, for one data set and before any positivity.

        Parameters
        ----------
        rule : {"auto", "discrepancy", "lcurve", "gcv"}, default="auto"
            Whose curve.

        Returns
        -------
        Bunch
            ``alphas`` (or ``ranks``, for a truncation), ``residual_norm``, ``penalty_norm``, and
            ``criterion``: the expected model error over the least, chi-square over its target, the
            L-curve's curvature, or the GCV function.
        """
        check_option("rule", rule, RULES)
        if len(self._sets()) > 1:
            raise ValueError("rule_curve is for one data set. Fit one column of y.")
        with np.errstate(all="ignore"):
            spectrum = self._spectrum(0)
            if not spectrum.power.any():
                raise ValueError("Every alpha gives the same model here, so there is no curve.")
            chooser = Chooser(spectrum, truncate=self._rank < np.inf)
            alphas, damping = chooser.candidates(), chooser.damping
            residual = chooser.spectrum.residual(alphas, damping)
            curves = {
                "auto": chooser.regret,
                "gcv": chooser.gcv,
                "lcurve": chooser.curvature,
                "discrepancy": lambda _: (
                    residual / chooser.target(getattr(self, "discrepancy_factor", None))
                ),
            }
            curve = Bunch(
                criterion=curves[rule](alphas),
                residual_norm=np.sqrt(residual),
                penalty_norm=np.sqrt(chooser.spectrum.penalty(alphas, damping)),
            )
        if chooser.truncate:
            return Bunch(ranks=(spectrum.squares >= alphas[:, None]).sum(axis=1), **curve)
        return Bunch(alphas=alphas, **curve)
