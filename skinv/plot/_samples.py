"""Bootstrap and posterior samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skinv._core.model.bounds import index_of
from skinv._core.typing import Array

from ._display import CHOSEN, Display, fitted_with, panel_grid

# The panels grow as the square of the parameters, and more would be too small to read.
_MOST_PARAMETERS = 10
_BINS = 30


@dataclass(eq=False, repr=False)
class CornerDisplay(Display):
    """The samples' distribution for each parameter and pair. Make one with `from_estimator`."""

    samples: Array
    estimate: Array
    names: list[str]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        params: Sequence[Any] | None = None,
        *,
        labels: Sequence[str] | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw ``samples_``, with ``params_`` marked.

        Parameters
        ----------
        estimator : fitted BootstrapCI or MetropolisInverter
            It supplies the samples.
        params : list of names, optional
            Up to ten; by default all that vary.
        labels : list of str, optional
            For the axes, in place of the names; for example with units.
        ax : matplotlib Axes or square array of them, optional
            Where to draw.

        Returns
        -------
        CornerDisplay
            The display.
        """
        fit = fitted_with(estimator, "samples_", "BootstrapCI or MetropolisInverter")
        chosen = np.flatnonzero(np.ptp(fit.samples_, axis=0)).tolist()
        if params is not None:
            chosen = [index_of(key, fit.param_names_, "params") for key in params]
        names = [fit.param_names_[index] for index in chosen] if labels is None else list(labels)
        if not 0 < len(chosen) <= _MOST_PARAMETERS or len(names) != len(chosen):
            raise ValueError(
                f"A corner plot takes 1 to {_MOST_PARAMETERS} parameters, and a label for each; "
                f"got {len(chosen)} and {len(names)}. Choose some with params."
            )
        return cls(fit.samples_[:, chosen], fit.params_[chosen], names).plot(ax)

    def _panels(self, ax: Any) -> Any:
        count = len(self.names)
        return panel_grid(ax, (count, count), (1.2 + 1.7 * count,) * 2)

    def _draw(self, ax: Any) -> None:
        # A few stray samples must not squeeze the rest into one bin.
        limits = np.quantile(self.samples, [0.001, 0.999], axis=0).T
        edges = [np.histogram_bin_edges([], _BINS, tuple(ends)) for ends in limits]
        for (row, column), panel in np.ndenumerate(ax):
            if column > row:
                panel.set_axis_off()
                continue
            x = self.samples[:, column]
            if row == column:
                panel.hist(x, edges[column], alpha=0.7)
                panel.axvline(self.estimate[column], lw=1, **CHOSEN)
                panel.set(yticks=[], xlim=edges[column][[0, -1]])
            else:
                panel.hist2d(x, self.samples[:, row], [edges[column], edges[row]], cmap="Blues")
                panel.plot(self.estimate[column], self.estimate[row], "+", ms=9, **CHOSEN)
                panel.set(ylabel=self.names[row] if column == 0 else "")
            last = row == len(ax) - 1
            panel.set(xlabel=self.names[column] if last else "")
            panel.locator_params(nbins=3, axis="x" if row == column else "both")
            panel.tick_params(labelbottom=last, labelleft=column == 0)
