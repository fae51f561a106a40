"""What the displays share."""

import re
from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skinv._core.pipelines import last_step

# The style of a mark for what the fit chose.
CHOSEN = {"color": "C3", "zorder": 5}


def pyplot() -> Any:
    """Import matplotlib, or say how to install it. Displays call this before any costly work."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which is in the extra skinv[plot]. Install it with "
            '`pip install matplotlib`, or with `pip install ".[plot]"` in a clone of skinv.'
        ) from error
    return plt


def _has(estimator: Any, attribute: str) -> bool:
    """Like hasattr, but without computing a property."""
    return attribute in vars(estimator) or hasattr(type(estimator), attribute)


def literal(name: str) -> str:
    """A name for a label. Dollar signs stand for themselves, unless they enclose valid TeX."""
    from matplotlib.mathtext import MathTextParser

    encloses_text = re.search(r"\$[^$\s][^$]*\$", name)
    # TeX has a command, a superscript or a subscript, or else is a single letter.
    looks_like_tex = re.search(r"\$[^$]*[\\^_][^$]*\$|\$\w\$", name)
    if encloses_text and looks_like_tex:
        with suppress(ValueError):
            MathTextParser("path").parse(name)
            return name
    return re.sub(r"(?<!\\)\$", r"\\$", name)


def fitted_with(estimator: Any, attribute: str, example: str) -> Any:
    """The estimator that has the attribute: this one, a pipeline's end, or a bootstrap's inner."""
    inner = last_step(estimator)
    check_is_fitted(inner)
    if not _has(inner, attribute) and hasattr(inner, "estimator_"):
        return fitted_with(inner.estimator_, attribute, example)
    if not _has(inner, attribute):
        raise TypeError(
            f"{type(inner).__name__} cannot give this plot. It needs one like {example}."
        )
    return inner


class Display:
    ax_: Any
    figure_: Any

    def _draw(self, ax: Any) -> None:
        raise NotImplementedError

    def _panels(self, ax: Any) -> Any:
        """The axes to draw on; a display with several divides `ax` among them."""
        return pyplot().subplots(layout="constrained")[1] if ax is None else ax

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default in a new figure. A display with several panels takes either
            one Axes, whose place it divides, or an array with one for each panel.

        Returns
        -------
        self
            With ``figure_`` and ``ax_`` set. ``ax_`` is an array where there are several panels.
        """
        self.ax_ = self._panels(ax)
        self.figure_ = np.ravel(self.ax_)[0].figure
        self._draw(self.ax_)
        return self


def panel_grid(ax: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any) -> Any:
    """A 2-D array of axes: in a new figure of this size, those given, or in the place of one."""
    if ax is None:
        figure = pyplot().figure(figsize=size, layout="constrained")
        return figure.subplots(*shape, squeeze=False, gridspec_kw=options)
    if np.size(ax) == shape[0] * shape[1]:
        return np.reshape(ax, shape)
    if np.size(ax) != 1:
        raise ValueError(f"ax must be one Axes or {shape[0] * shape[1]}; got {np.size(ax)}.")
    ax.set_axis_off()
    return ax.get_subplotspec().subgridspec(*shape, **options).subplots(squeeze=False)
