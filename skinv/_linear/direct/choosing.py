"""The solver that suits a linear problem, and a rule's choice of alpha through it."""

from typing import Any

import numpy as np

from skinv._core.typing import Array
from skinv._linear.alpha.noise_models import WHITE
from skinv._linear.alpha.rules import Choice, Chooser
from skinv._linear.alpha.spectrum import Spectrum
from skinv._linear.problem.fit import LinearFit
from skinv._linear.problem.problem import LinearProblem

from .dense import DenseSolver
from .fourier import FourierSolver, obstacle_to_fft
from .kronecker import KroneckerSolver, obstacle_to_factors
from .krylov import KrylovSolver

Solver = DenseSolver | FourierSolver | KroneckerSolver | KrylovSolver
SOLVERS: dict[str, Any] = {
    "svd": DenseSolver,
    "fft": FourierSolver,
    "kronecker": KroneckerSolver,
    "krylov": KrylovSolver,
}
_FEW_VECTORS, _FEW_VALUES = 400, 1_000_000
# Only singular vectors show what very uneven weights do, so then they are worth more work.
_UNEVEN_WEIGHTS, _MORE_IF_UNEVEN = 10.0, 4
_OBSTACLES = {"fft": obstacle_to_fft, "kronecker": obstacle_to_factors}


def choose_solver(problem: LinearProblem, name: str = "auto", **limits: Any) -> Solver:
    """`limits` are for the solvers that iterate."""
    for special, obstacle_to in _OBSTACLES.items():
        if name in ("auto", special):
            if not (obstacle := obstacle_to(problem)):
                return SOLVERS[special](problem, **limits)
            if name == special:
                raise ValueError(f"For solver={name!r}, {obstacle}. Use solver='auto'.")
    if name == "svd" or (name == "auto" and isinstance(problem.kernel, np.ndarray)):
        return DenseSolver(problem)
    return KrylovSolver(problem, **limits)


def exact_if_small(solver: Solver) -> Solver:
    """Rules see more in singular vectors than in probes, and few of them cost no more."""
    rows, columns = solver.problem.n_rows, len(solver.problem.mean)
    factor = solver.problem.noise.factor
    uneven = factor is not None and factor.max() > _UNEVEN_WEIGHTS * factor.min()
    more = _MORE_IF_UNEVEN if uneven else 1
    small = min(rows, columns) <= more * _FEW_VECTORS and rows * columns <= more * _FEW_VALUES
    return (
        DenseSolver(solver.problem) if small and solver.name in ("krylov", "kronecker") else solver
    )


def choose_alpha(
    solver: Solver, target: Array, rule: str, factor: float | None = None
) -> tuple[Chooser, Choice]:
    made: list[tuple[Chooser, Choice]] = []

    def choose(spectrum: Spectrum) -> float:
        chooser = Chooser(spectrum)
        made[:] = [(chooser, chooser.choose(rule, factor))]
        return made[0][1].alpha

    spectrum = exact_if_small(solver).spectrum(target, choose)
    if not made:
        choose(spectrum)
    return made[0]


def describe_noise(problem: LinearProblem, column: int, fit: LinearFit) -> None:
    """Add the noise's attributes to a fit that needed no rule.

    Its noise is taken to be white, unless the user named other kinds. Its errors allow for those.
    """
    fitted = fit.fitted
    if "noise_model_" in fitted:
        return
    if problem.noise_kinds in (None, (WHITE,)):
        fitted.update(noise_model_=WHITE, noise_params_={})
        return
    solver = fit.solver or choose_solver(problem)
    chooser, choice = choose_alpha(solver, problem.targets[:, column], "auto")
    alpha, rank = fitted.get("_alpha", choice.alpha), fitted.get("_rank", np.inf)
    if rank < len(chooser.spectrum.squares):
        # Damping at the first value that is dropped lets about as much noise through.
        alpha = max(alpha, chooser.spectrum.squares[rank])
    assumed = chooser.assumed(alpha)
    if "loss_scale_" in fitted:
        # A robust loss has set the size of the errors already.
        del assumed["_noise_variance"]
    fitted.update(assumed)
