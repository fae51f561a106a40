"""Telling a fit that fails on its data from an error in the code."""

import dis
import traceback

from skinv._core.arguments import TooLargeError

from .calling import Caller

# No data set is to blame for these.
BUGS = (
    AssertionError,
    AttributeError,
    ImportError,
    LookupError,
    MemoryError,
    NameError,
    NotImplementedError,
    RecursionError,
    SyntaxError,
    TooLargeError,
    TypeError,
)


def _raised_by_model(error: BaseException) -> bool:
    """Whether the user's code, or a library other than NumPy and SciPy, gave up."""
    modules = [f.f_globals.get("__name__", "") for f, _ in traceback.walk_tb(error.__traceback__)]
    for module in reversed(modules):
        package = module.partition(".")[0]
        if package not in ("numpy", "scipy"):
            return package != "skinv" or module == Caller.__module__
    return False


def is_failure(error: BaseException) -> bool:
    """Whether the user's code gave up, or a check refused the data. Anything else is a bug."""
    if isinstance(error, BUGS) or not isinstance(error, Exception):
        return False
    if _raised_by_model(error):
        return True
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None:
        return True
    # A check refuses data with a `raise` statement. An error from any other instruction, such as
    # adding arrays of unlike shapes, is a bug of ours.
    instruction = last.tb_frame.f_code.co_code[last.tb_lasti]
    return instruction == dis.opmap["RAISE_VARARGS"]


def describe_failure(error: BaseException) -> str:
    return f"The fit raised {type(error).__name__}: {str(error)[:300]}"
