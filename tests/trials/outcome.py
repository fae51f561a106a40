"""What a trial finds, and how a call to skinv is watched."""

import dis
import traceback
import warnings
from dataclasses import dataclass, field

from sklearn.exceptions import ConvergenceWarning

import skinv


class Fault(Exception):
    """An oracle was not met. The arguments are its name and what was seen."""


def require(holds, oracle, seen):
    if not holds:
        raise Fault(oracle, seen)


@dataclass
class Outcome:
    """`events` holds what may happen now and then, but not often: True where it happened."""

    seed: int
    choices: dict
    oracle: str | None = None
    seen: str = ""
    excuse: str | None = None
    events: dict = field(default_factory=dict)
    seconds: float = 0.0

    @property
    def failed(self):
        return self.oracle is not None and self.excuse is None

    def __str__(self):
        verdict = f"{self.oracle}: {self.seen}" if self.oracle else "passed"
        choices = ", ".join(f"{name}={value!r}" for name, value in self.choices.items() if value)
        return f"seed {self.seed}, {verdict}\n    {choices}"


def listen(call):
    """The result of a call, and the text of its warnings. A warning from NumPy is a fault."""
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = call()
    for warning in heard:
        is_ours = issubclass(warning.category, skinv.FitWarning | ConvergenceWarning)
        is_numerical = issubclass(warning.category, RuntimeWarning)
        require(is_ours or not is_numerical, "stray warning", f"{warning}")
    ours = (skinv.FitWarning, ConvergenceWarning)
    return result, " ".join(str(w.message) for w in heard if issubclass(w.category, ours))


def is_refusal(error):
    """Whether a `raise` in skinv made this error, rather than a slip in an array operation."""
    if not isinstance(error, ValueError | TypeError):
        return False
    last = error.__traceback__
    while last.tb_next is not None:
        last = last.tb_next
    frame = last.tb_frame
    is_deliberate = frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]
    return is_deliberate and frame.f_globals["__name__"].startswith("skinv")


def describe_error(error):
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {place.filename}:{place.lineno}: {error}"
