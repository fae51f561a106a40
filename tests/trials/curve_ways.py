"""Ways to run one nonlinear problem. Each gives an `Answer`, and all must give the same."""

import os
from dataclasses import dataclass
from inspect import Parameter, Signature
from unittest import mock

import numpy as np
import pandas as pd

import skinv

from .drawing import pick, stream
from .outcome import listen, require

RESAMPLES = 24
# A likelihood has no residuals to draw, so it takes only the first three.
SCHEMES = ["pairs", "cluster", "parametric", "residual", "wild"]


@dataclass
class Answer:
    """`bands` maps each kind of band to its ends at `band_points`. A batch has none."""

    params: np.ndarray
    stderr: np.ndarray
    misfit: float
    warning: str
    bands: dict
    evaluation: str


def band_points(problem):
    return np.linspace(0.1, 0.9, 5) * problem.choices["x_unit"]


def _bands(fit, points):
    kinds = ("confidence", "prediction")
    return listen(lambda: {kind: fit.predict_interval(points, kind=kind) for kind in kinds})[0]


def _answer_of(problem, fit, warning):
    require(fit.trusted_ == (not warning), "trusted_", f"{fit.trusted_}, with {warning!r}")
    bands = _bands(fit, band_points(problem))
    return Answer(fit.params_, fit.stderr_, fit.misfit_, warning, bands, fit.evaluation_)


def _answer_in_row(many, row, warning, bands):
    require(many.trusted_.all() or warning, "trusted_", "an untrusted fit gave no warning")
    own = "" if many.trusted_[row] else many.message_[row]
    return Answer(
        many.params_[row], many.stderr_[row], many.misfit_[row], own, bands, many.evaluation_
    )


def single(problem, **changes):
    return _answer_of(problem, *listen(lambda: problem.fit(problem.estimator(**changes))))


def looped(problem):
    return single(problem, vectorized=False)


def reordered(problem):
    order = stream(problem.seed, "another order").permutation(len(problem.x))
    stated = {name: values[order] for name, values in problem.stated.items()}
    x, y = problem.x[order], problem.with_gaps(problem.y)[order]
    return _answer_of(problem, *listen(lambda: problem.estimator().fit(x, y, **stated)))


def _sets_among_others(problem, count):
    """Data sets of the same truth, and the row that holds the problem's own."""
    row = stream(problem.seed, "row").integers(count)
    sets = [problem.y if i == row else problem.draw_data(f"set {i}") for i in range(count)]
    stack = np.stack if problem.used.all() else np.ma.stack
    return stack([problem.with_gaps(y) for y in sets]), row


def _count_of_sets(problem):
    is_quick = problem.choices["start"] == "near" and problem.choices["rows"] < 1000
    return pick(problem.seed, "sets", [2, 5, 20, 70]) if is_quick else 2


def traced(problem, **changes):
    """A row of a batch, which skinv traces where it can."""
    sets, row = _sets_among_others(problem, _count_of_sets(problem))
    batch = skinv.BatchInverter(problem.estimator(**changes), problem.x, **problem.stated)
    _, warning = listen(lambda: batch.fit(sets))
    return _answer_in_row(batch, row, warning, {})


def _signature(names):
    return Signature([Parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in names])


def batched(problem):
    """A row of a batch whose model takes arrays of parameters, but cannot be traced."""

    def opaque(x, *params):
        return problem.model(x, *map(np.asarray, params))

    opaque.__signature__ = _signature(["x", *problem.names])
    return traced(problem, forward=opaque)


def compiled(problem):
    with mock.patch.dict(os.environ, SKINV_COMPILE="always"):
        return traced(problem)


def _long_table(problem):
    """Each row's group, its row in the problem, and its datum; and the problem's own group.

    The groups differ in length, and their rows are interleaved.
    """
    count, rows = min(_count_of_sets(problem), 20), len(problem.x)
    sets, own = _sets_among_others(problem, count)
    group, row = np.tile(np.arange(count), rows), np.repeat(np.arange(rows), count)
    kept = (group == own) | (row % 20 != group)
    return group[kept], row[kept], sets[group[kept], row[kept]], own


def _answer_of_group(problem, estimator, columns, y, stated, own):
    fit, table = skinv.GroupedInverter(estimator, by="group"), pd.DataFrame(columns)
    _, warning = listen(lambda: fit.fit(table, y, **stated))
    # The bands are asked for beside another group's, which must not leak into them.
    points = band_points(problem)
    firsts = table.drop_duplicates("group").set_index("group", drop=False)
    asked = firsts.loc[np.repeat([int(own == 0), own], len(points))].assign(x=np.tile(points, 2))
    bands = {kind: band[len(points) :] for kind, band in _bands(fit, asked).items()}
    return _answer_in_row(fit, own, warning, bands)


def grouped(problem):
    group, row, y, own = _long_table(problem)
    stated = {name: values[row] for name, values in problem.stated.items()}
    columns = {"x": problem.x[row], "group": group}
    return _answer_of_group(problem, problem.estimator(), columns, y, stated, own)


def dosed(problem):
    """A group whose model reads its dose from its first row. The other groups have twice that."""

    def model(x, dose, *params):
        return dose[0] * problem.model(x, *params)

    model.__signature__ = _signature(["x", "dose", *problem.names])
    group, row, y, own = _long_table(problem)
    dose = np.where(group == own, 1, 2)
    stated = {name: values[row] for name, values in problem.stated.items()}
    if "sigma" in stated:
        stated["sigma"] *= dose
    estimator = problem.estimator(forward=model)
    columns = {"x": problem.x[row], "dose": dose, "group": group}
    return _answer_of_group(problem, estimator, columns, dose * y, stated, own)


def bootstrap(problem, **changes):
    schemes = SCHEMES[:3] if problem.is_likelihood else SCHEMES
    scheme = pick(problem.seed, "scheme", schemes)
    boot = skinv.BootstrapCI(problem.estimator(**changes), RESAMPLES, scheme, random_state=0)
    # Neighbours are independent here, so drawing them in twos must give the same errors.
    groups = {"groups": np.arange(len(problem.x)) // 2} if scheme == "cluster" else {}
    y = problem.with_gaps(problem.y)
    return listen(lambda: boot.fit(problem.x, y, **problem.stated, **groups))


def resampled(problem):
    """The fit inside a bootstrap. The resamples have an oracle of their own."""
    boot, warning = bootstrap(problem)
    inner = boot.estimator_
    require(inner.trusted_ or warning, "trusted_", "an untrusted fit gave no warning")
    return _answer_of(problem, inner, "" if inner.trusted_ else inner.message_), boot
