"""How the objective fell during a fit."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.typing import Array

from ._display import Display, fitted_with


@dataclass(eq=False, repr=False)
class ConvergenceDisplay(Display):
    """The objective, misfit plus penalty, as a fit went on. Make one with `from_estimator`."""

    history: Array
    name: str | None = None

    @classmethod
    def from_estimator(cls, estimator: Any, *, name: str | None = None, ax: Any = None) -> Self:
        """Draw ``history_``. Several can share one Axes.

        Parameters
        ----------
        estimator : fitted estimator
            Any with ``history_``, fitted to one data set.
        name : str, optional
            For the legend; by default the class's.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        ConvergenceDisplay
            The display.
        """
        inner = fitted_with(estimator, "history_", "NewtonInverter or LandweberRegressor")
        if np.ndim(inner.history_[0]):
            raise ValueError("This plot is for one data set. Fit one column of y.")
        return cls(inner.history_, name or type(inner).__name__).plot(ax)

    def _draw(self, ax: Any) -> None:
        ax.plot(self.history, marker="o" if len(self.history) < 50 else "", ms=3, label=self.name)
        ax.set(
            xlabel="step",
            ylabel="misfit + penalty",
            yscale="log" if self.history.min() > 0 else "linear",
        )
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend()
