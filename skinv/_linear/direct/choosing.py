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
# A dense SVD of up to this many singular vectors and matrix entries costs no more than probing.
_FEW_VECTORS = 400
_FEW_VALUES = 1_000_000
# Only singular vectors show what very uneven weights do, so then they are worth more work.
_UNEVEN_WEIGHTS = 10.0
_MORE_IF_UNEVEN = 4
_OBSTACLES = {"fft": obstacle_to_fft, "kronecker": obstacle_to_factors}


def choose_solver(problem: LinearProblem, name: str = "auto", **limits: Any) -> Solver:
    """The named solver, or the fastest that applies. `limits` are for those that iterate."""
    for special, obstacle_to in _OBSTACLES.items():
        if name in ("auto", special):
            obstacle = obstacle_to(problem)
            if not obstacle:
                return SOLVERS[special](problem, **limits)
            if name == special:
                raise ValueError(f"For solver={name!r}, {obstacle}. Use solver='auto'.")
    if name == "svd" or (name == "auto" and isinstance(problem.kernel, np.ndarray)):
        return DenseSolver(problem)
    return KrylovSolver(problem, **limits)


def exact_if_small(solver: Solver) -> Solver:
    """A dense solver in place of one that probes, if the problem is small.

    Rules learn more from singular vectors than from random probes.
    """
    if solver.name not in ("krylov", "kronecker"):
        return solver
    problem = solver.problem
    shape = (problem.n_rows, len(problem.mean))
    factor = problem.noise.factor
    is_uneven = factor is not None and factor.max() > _UNEVEN_WEIGHTS * factor.min()
    allowance = _MORE_IF_UNEVEN if is_uneven else 1
    if min(shape) <= allowance * _FEW_VECTORS and shape[0] * shape[1] <= allowance * _FEW_VALUES:
        return DenseSolver(problem)
    return solver


def choose_alpha(
    solver: Solver, target: Array, rule: str, factor: float | None = None
) -> tuple[Chooser, Choice]:
    """Apply a rule to the spectrum of one data set."""
    latest: tuple[Chooser, Choice] | None = None

    def choose(spectrum: Spectrum) -> float:
        nonlocal latest
        chooser = Chooser(spectrum)
        latest = chooser, chooser.choose(rule, factor)
        return latest[1].alpha

    # The Krylov solver calls `choose` each time that it refines its spectrum. The others never do.
    spectrum = exact_if_small(solver).spectrum(target, choose)
    if latest is None:
        choose(spectrum)
    assert latest is not None
    return latest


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
    alpha = fitted.get("_alpha", choice.alpha)
    rank = fitted.get("_rank", np.inf)
    if rank < len(chooser.spectrum.squares):
        # Damping at the first value that is dropped lets about as much noise through.
        alpha = max(alpha, chooser.spectrum.squares[rank])
    assumed = chooser.assumed(alpha)
    if "loss_scale_" in fitted:
        # A robust loss has set the size of the errors already.
        del assumed["_noise_variance"]
    fitted.update(assumed)
