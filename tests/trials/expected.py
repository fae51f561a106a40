"""Kinds of failure that are known and not yet mended. Delete each with its cause."""

from .curve_ways import SCHEMES
from .drawing import pick

# Each entry has a reason, the oracles that it excuses, and a test of the trial's choices.
EXPECTED = [
    (
        "With no start, a search may end on a far alias of a frequency, or on a wrong one.",
        ("nearness", "same fit"),
        lambda outcome: (
            {("model", "wave"), ("start", "none")} <= outcome.choices.items()
            and outcome.choices["way"] != "from a start"
        ),
    ),
    (
        "Wild resamples of an absolute loss scatter too little under uneven weights.",
        ("scatter",),
        lambda outcome: (
            {("loss", "absolute"), ("stated", "sample_weight")} <= outcome.choices.items()
            and pick(outcome.seed, "scheme", SCHEMES) == "wild"
        ),
    ),
    (
        "Conjugate gradients magnify rounding, here from taking the background off the data.",
        ("same fit",),
        lambda outcome: (
            {("method", "iterative"), ("way", "with_a_background")} <= outcome.choices.items()
        ),
    ),
    (
        "A resample under the absolute loss may stop early, on a nearly flat edge of the cost.",
        ("same resamples",),
        lambda outcome: ("loss", "absolute") in outcome.choices.items(),
    ),
]


def excuse_for(outcome):
    for reason, oracles, applies in EXPECTED:
        if outcome.oracle in oracles and applies(outcome):
            return reason
    return None
