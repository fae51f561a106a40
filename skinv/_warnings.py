"""Warnings, attributed to the user's line of code."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class FitWarning(UserWarning):
    """A fit ran to its end, but some of its result should not be taken at face value."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
