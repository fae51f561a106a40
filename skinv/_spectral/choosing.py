"""The solver that suits a linear problem, and a rule's choice of alpha through it."""

from typing import Any

import numpy as np

from .._linear.problem import LinearProblem
from .._typing import Array
from .dense import DenseSolver
from .fourier import FourierSolver, obstacle_to_fft
from .krylov import KrylovSolver
from .rules import Choice, Chooser
from .spectrum import Spectrum

Solver = DenseSolver | FourierSolver | KrylovSolver
SOLVERS: dict[str, Any] = {"svd": DenseSolver, "fft": FourierSolver, "krylov": KrylovSolver}


def choose_solver(problem: LinearProblem, name: str = "auto", **krylov: Any) -> Solver:
    obstacle = obstacle_to_fft(problem)
    if name == "fft" and obstacle:
        raise ValueError(f"For solver='fft', {obstacle}. Use solver='auto'.")
    if name == "fft" or (name == "auto" and not obstacle):
        return FourierSolver(problem)
    if name == "svd" or (name == "auto" and isinstance(problem.kernel, np.ndarray)):
        return DenseSolver(problem)
    return KrylovSolver(problem, **krylov)


def choose_alpha(
    solver: Solver, target: Array, rule: str, factor: float | None = None
) -> tuple[Chooser, Choice]:
    made: list[tuple[Chooser, Choice]] = []

    def choose(spectrum: Spectrum) -> float:
        chooser = Chooser(spectrum)
        made[:] = [(chooser, chooser.choose(rule, factor))]
        return made[0][1].alpha

    spectrum = solver.spectrum(target, choose)
    if not made:
        choose(spectrum)
    return made[0]
