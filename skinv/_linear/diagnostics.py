"""What can be said of a model that is a filter of the data's singular components, on demand."""

import pickle
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import Bunch

from .._arguments import check_fits_in_memory, check_option
from .._problem.linear import LinearProblem
from .._problem.matrices import is_operator, to_dense
from .._problem.noise import Noise
from .._problem.regulariser import Regulariser
from .._solvers.choosing import SOLVERS, Solver
from .._solvers.dense import DenseSolver
from .._solvers.rules import RULES, Chooser
from .._solvers.spectrum import Spectrum
from .._typing import Array
from .base import PenalisedRegressor, SetFit, stack
from .kernel import read_kernel

_REMEDY = "Use BootstrapCI for errors, and invert the data of a spike to see the resolution."


def problem_state(problem: LinearProblem) -> dict[str, Any]:
    """Arrays and built-ins, and the user's own operator, from which the problem can be rebuilt."""
    noise, regulariser = problem.noise, problem.regulariser
    return {
        "data": problem.data,
        "noise": {name: getattr(noise, name) for name in Noise.__dataclass_fields__},
        "regulariser": {
            name: getattr(regulariser, name) for name in Regulariser.__dataclass_fields__
        },
        "mean": problem.mean,
        "fit_intercept": problem.fit_intercept,
    }


class Diagnosed(PenalisedRegressor):
    """Each data set has `_alpha`, `_rank` and `_solver`. Factorisations are cached, never saved."""

    def _remember(self, problems: list[LinearProblem], fits: list[SetFit]) -> dict[str, Any]:
        first = problems[0]
        return {
            "_kernel": first.source if is_operator(first.source) else first.kernel,
            "_problem_states": [problem_state(problem) for problem in problems],
            "_cache": {"problems": problems, "solvers": [fit.solver for fit in fits]},
        }

    def _problems(self, X: Any, data: Any) -> list[LinearProblem]:
        if not is_operator(data.kernel):
            # Diagnostics come later, when the user may have changed X.
            data.kernel = data.kernel.copy()
        return super()._problems(X if is_operator(X) else None, data)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if "_cache" in state:
            state["_cache"] = {}
        if is_operator(state.get("_kernel")):
            try:
                pickle.dumps(state["_kernel"])
            except Exception:
                state["_kernel"] = None
        return state

    def _sets(self) -> list[tuple[LinearProblem, int]]:
        self._check_fitted()
        if "problems" not in self._cache:
            if (source := self._kernel) is None:
                raise ValueError("The operator X could not be pickled. Fit again for diagnostics.")
            kernel = read_kernel(source, test_adjoint=False)[0]
            self._cache["problems"] = [
                LinearProblem(
                    kernel,
                    **state
                    | {
                        "noise": Noise(**state["noise"]),
                        "regulariser": Regulariser(**state["regulariser"]),
                    },
                    source=source,
                )
                for state in self._problem_states
            ]
        return [(p, column) for p in self._cache["problems"] for column in range(len(p.data))]

    def _of_set(self, name: str, index: int) -> Any:
        return getattr(self, name)[index] if self._several else getattr(self, name)

    def _each(self, compute: Any) -> Any:
        with np.errstate(all="ignore"):
            return stack([compute(index) for index in range(len(self._sets()))], self._several)

    def _solver_of(self, index: int) -> Solver:
        sets = self._sets()
        solvers = self._cache.setdefault("solvers", [None] * len(sets))
        if solvers[index] is None:
            solver = SOLVERS[self._of_set("solver_", index)](sets[index][0])
            if solver.name == "krylov":
                return solver  # Its vectors are too large to keep.
            solvers[:] = [solver if p is sets[index][0] else s for (p, _), s in zip(sets, solvers)]
        return solvers[index]

    def _spectrum(self, index: int) -> Spectrum:
        if ("spectrum", index) not in self._cache:
            (problem, column), alpha = self._sets()[index], self._of_set("_alpha", index)
            spectrum = self._solver_of(index).spectrum(
                problem.targets[:, column], lambda _: alpha / 10
            )
            self._cache["spectrum", index] = spectrum
        return self._cache["spectrum", index]

    def _filters(self, index: int, squares: Array) -> Array:
        """For squared singular values in falling order."""
        kept = np.arange(len(squares)) < self._of_set("_rank", index)
        return kept * squares / (squares + self._of_set("_alpha", index))

    def _linear_map(self, index: int) -> tuple[Array, DenseSolver, Array]:
        """The parameters not held at zero, a solver for those, and its filter factors."""
        problem, alpha = self._sets()[index][0], self._of_set("_alpha", index)
        size = len(problem.mean)
        check_fits_in_memory("The inverse of the kernel", (size, problem.n_rows), _REMEDY)
        free = (
            np.flatnonzero(self._of_set("coef_", index) > 0) if self._positive else np.arange(size)
        )
        if 0 < len(free) < size:
            penalty = sparse.csr_array(problem.regulariser.matrix)[:, free].toarray()
            regulariser = Regulariser(penalty, None, (len(free),))
            kernel = to_dense(problem.kernel, _REMEDY)[:, free]
            solver: Any = DenseSolver(
                replace(problem, kernel=kernel, regulariser=regulariser, mean=problem.mean[free])
            )
        elif (solver := self._solver_of(index)).name != "svd":
            solver = DenseSolver(problem, remedy=_REMEDY)
        if alpha == 0 and self._of_set("_rank", index) == np.inf:
            solver = solver.unregularised
        return free, solver, self._filters(index, solver.svd[1] ** 2)

    def _dof(self, index: int) -> float:
        if self._positive or self._of_set("solver_", index) == "svd":
            _, solver, filters = self._linear_map(index)
            return float(solver.form.n_data - filters.sum())
        return float(self._spectrum(index).dof(np.array([self._of_set("_alpha", index)]))[0])

    def _noise_variance(self, index: int) -> float:
        if self._sets()[index][0].noise.known:
            return 1.0
        dof = self._dof(index)
        return self._of_set("misfit_", index) / dof if dof > 1e-9 else np.inf

    def _error_root(self, index: int, kind: str) -> Array:
        """A matrix whose product with its transpose is the covariance, for unit noise."""
        free, solver, filters = self._linear_map(index)
        inverse, alpha = solver.inverse(filters), self._of_set("_alpha", index)
        if kind == "posterior" and alpha > 0:
            size = solver.form.basis.size
            check_fits_in_memory("The prior's covariance", (size, size), _REMEDY)
            prior = solver.form.basis.lift(np.eye(size)) / np.sqrt(alpha)
            inverse = np.hstack([inverse, prior - inverse @ (solver.form.matrix @ prior)])
        root = np.zeros((len(self._of_set("coef_", index)), inverse.shape[1]))
        root[free] = inverse[: len(free)]
        return root

    @property
    def _default_kind(self) -> str:
        return "noise" if self._sets()[0][0].regulariser.cov is None else "posterior"

    def _check_square(self, what: str) -> None:
        check_fits_in_memory(what, (self.params_.shape[-1],) * 2, _REMEDY)

    def covariance(self, kind: str = "noise") -> Array:
        """The covariance of the model. Parameters that `positive` holds at zero count as fixed.

        Parameters
        ----------
        kind : {"noise", "posterior"}, default="noise"
            "noise" is the scatter that the noise causes, and leaves out the bias of regularising.
            "posterior" reads the penalty as a Gaussian prior, and adds what that leaves unknown.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            Scaled by the residuals unless sigma was given.
        """
        check_option("kind", kind, ("noise", "posterior"))
        self._check_square("The covariance")

        def compute(index: int) -> Array:
            root = self._error_root(index, kind)
            return self._noise_variance(index) * (root @ root.T)

        return self._each(compute)

    @property
    def covariance_(self) -> Array:
        """`covariance` of kind "posterior" if there is a `prior_cov`, else of kind "noise"."""
        return self.covariance(self._default_kind)

    @property
    def stderr_(self) -> Array:
        """The square roots of the diagonal of ``covariance_``."""

        def compute(index: int) -> Array:
            if self._of_set("solver_", index) == "fft" and not self._positive:
                solver: Any = self._solver_of(index)
                total = np.sum(
                    solver.counts
                    * solver.squares
                    * solver.response(self._of_set("_alpha", index)) ** 2
                )
                variance = np.full(solver.problem.n_rows, total / solver.problem.n_rows)
            else:
                variance = np.sum(self._error_root(index, self._default_kind) ** 2, axis=1)
            return np.sqrt(self._noise_variance(index) * variance)

        return self._each(compute)

    @property
    def dof_(self) -> float:
        """The data used, less the effective number of parameters."""
        return self._each(self._dof)

    def resolution_matrix(self) -> Array:
        """How the estimate responds to the true model.

        Returns
        -------
        ndarray of shape (n_params, n_params)
            Row i is the average of the true model that estimate i is.
        """
        self._check_square("The resolution matrix")

        def compute(index: int) -> Array:
            free, solver, filters = self._linear_map(index)
            kernel = to_dense(self._sets()[index][0].matrix, _REMEDY)
            resolution = np.zeros((kernel.shape[1],) * 2)
            resolution[free] = (solver.inverse(filters) @ kernel)[: len(free)]
            return resolution

        return self._each(compute)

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
