"""How far, and how carefully, the engine goes."""

from dataclasses import dataclass, field

from .._progress import Progress


@dataclass(frozen=True)
class Settings:
    """`tol` bounds the step that remains, as its effect on the values over the residual's norm."""

    max_iter: int = 1000
    tol: float = 1e-10
    exact: bool = True
    damping: float = 0.0
    full_hessian: bool = False
    short_steps: bool = False  # no parameter moves by more than half its size at a time
    scouting: bool = False  # a look at where the steps lead, on rough differences alone
    looped_tol: float | None = None  # takes the place of tol where each call of the model counts
    max_quick_iter: int = 0  # steps from a trace are cheap, so they may go on beyond max_iter
    thrifty: bool = False  # precise differences wait for the last step
    progress: Progress = field(default_factory=Progress)
