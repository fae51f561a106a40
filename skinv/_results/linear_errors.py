"""The covariance and the resolution of a model that filters singular components."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._arguments import check_fits_in_memory, check_option
from .._data.matrices import to_dense
from .._linear.regulariser import Regulariser
from .._spectral.dense import DenseSolver
from .._typing import Array
from .linear_state import StoredProblem

_REMEDY = "Use BootstrapCI for errors, and invert the data of a spike to see the resolution."


class ErrorDiagnostics(StoredProblem):
    def _linear_map(self, index: int) -> tuple[Array, DenseSolver, Array]:
        """The parameters not held at zero, a solver for those, and its filter factors."""
        problem, alpha = self._sets()[index][0], self._of_set("_alpha", index)
        size = len(problem.mean)
        check_fits_in_memory("The inverse of the kernel", (size, problem.n_rows), _REMEDY)
        free = (
            np.flatnonzero(self._of_set("coef_", index) > 0) if self._positive else np.arange(size)
        )
        if 0 < len(free) < size:
            penalty = sparse.csr_array(problem.regulariser.matrix)[:, free]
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
