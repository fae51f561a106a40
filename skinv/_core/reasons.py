"""Why a fit should be doubted. Code tests these flags, and never the text of a message."""

from enum import IntFlag, auto


class Reason(IntFlag):
    """A fit may have several. Their values are stored with estimators, so new ones go last."""

    NONE = 0
    # How the solver ended.
    MAX_ITER = auto()
    STALLED = auto()
    UNRESPONSIVE = auto()
    BAD_START = auto()
    INTERRUPTED = auto()
    # What the residuals show.
    WORSE_THAN_CONSTANT = auto()
    BEYOND_NOISE = auto()
    MISSES_SIGNAL = auto()
    # What the errors show.
    UNDETERMINED = auto()
    NO_FREEDOM = auto()
    INEXACT_JACOBIAN = auto()
    # One data set among many could not be fitted.
    NO_DATA = auto()
    BAD_DATA = auto()
    # Anything that only its message tells.
    OTHER = auto()
    # What the residuals show, too.
    MISSES_FEATURE = auto()
