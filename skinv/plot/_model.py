"""A regularised model with its intervals."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.typing import Array

from ._display import Display, fitted_with, literal, pyplot


@dataclass(eq=False, repr=False)
class ModelDisplay(Display):
    """A model along one axis, in a band that allows for bias. Make one with `from_estimator`."""

    coordinates: Array
    model: Array
    band: Array
    confidence_level: float = 0.95
    label: str = "cell"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        coordinates: Any = None,
        *,
        confidence_level: float = 0.95,
        label: str = "cell",
        ax: Any = None,
    ) -> Self:
        """Draw the model, and the intervals of ``conf_int`` as a band.

        Parameters
        ----------
        estimator : fitted estimator
            Such as `TikhonovRegressor`, fitted to one data set.
        coordinates : array-like of shape (n_params,), optional
            The cells' positions.
        confidence_level : float, default=0.95
            The share of the cells at which the band should hold the truth.
        label : str, default="cell"
            What the positions are, with their unit.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        ModelDisplay
            The display.
        """
        pyplot()
        fit = fitted_with(estimator, "conf_int", "TikhonovRegressor")
        model = fit.params_
        if model.ndim > 1:
            raise ValueError("This plot is for one data set. Fit one column of y.")
        places = np.arange(len(model)) if coordinates is None else np.asarray(coordinates)
        if places.shape != model.shape:
            raise ValueError(f"coordinates must have one value for each of {len(model)} cells.")
        return cls(places, model, fit.conf_int(confidence_level), confidence_level, label).plot(ax)

    def _draw(self, ax: Any) -> None:
        (line,) = ax.plot(self.coordinates, self.model, label="estimate")
        name = f"{100 * self.confidence_level:g}% interval"
        style = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
        ax.fill_between(self.coordinates, *self.band.T, label=name, **style)
        ax.set(xlabel=literal(self.label), ylabel="model")
        ax.legend()
