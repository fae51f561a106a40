"""The one loop over many data sets: chunks, workers, progress, and sets that make a fit raise."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from skinv._core.arguments import check_fits_in_memory
from skinv._core.model.failures import describe_failure, is_failure
from skinv._core.parallel import Workers, split
from skinv._core.pipelines import innermost
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import Notice, silenced

from .clones import CloneFitter
from .protocol import DataSets, Errors, Fits, Fitter, Plans

Draw = Callable[[slice], DataSets]


def _fit_sparing_the_others(fitter: Fitter, sets: DataSets, errors: Errors) -> Fits:
    try:
        return fitter(sets, errors)
    except Exception as error:
        if not is_failure(error):
            raise
        if len(sets) == 1:
            return Fits.failed(1, fitter.width, Notice(describe_failure(error)))
    # Halving finds the sets that are to blame.
    fits = Fits.failed(len(sets), fitter.width)
    for half in (slice(len(sets) // 2), slice(len(sets) // 2, None)):
        fits.put(half, _fit_sparing_the_others(fitter, sets.take(half), errors))
    return fits


def _fit_task(shared: tuple[Fitter, Errors, Draw | None], task: Any) -> Fits:
    fitter, errors, draw = shared
    with silenced(), np.errstate(all="ignore"):
        return _fit_sparing_the_others(fitter, task if draw is None else draw(task), errors)


def _sample_of_users_code(task: Any, shared: tuple[Fitter, Errors, Draw | None]) -> Array:
    """The model's values if the fitter has them at hand, and else the result of a small task."""
    fitter, _, draw = shared
    if sample := getattr(getattr(fitter, "engine", fitter), "sample", None):
        return sample()
    if isinstance(fitter, CloneFitter):
        if not hasattr(innermost(fitter.template), "forward"):
            return np.empty(0)
        seeds = {name: 0 for name in fitter.template.get_params() if name.endswith("random_state")}
        fitter = replace(fitter, template=clone(fitter.template).set_params(**seeds))
    return _fit_task((fitter, Errors.NONE, draw), task).params


def fit_many(
    fitter: Fitter,
    sets: DataSets | Draw,
    count: int,
    errors: Errors,
    n_jobs: int | None,
    progress: Progress,
) -> Fits:
    """`sets` holds them all, or draws those of a slice, which workers then do themselves."""
    check_fits_in_memory(
        "The parameters of all fits", (count, fitter.width), "Fit fewer at a time."
    )
    if isinstance(fitter, Plans):
        fitter.expect(count)
    parts, fits = split(count, fitter.sets_per_task), Fits.failed(count, fitter.width)
    tasks: list[Any] = [sets.take(part) for part in parts] if isinstance(sets, DataSets) else parts
    shared = fitter, errors, None if isinstance(sets, DataSets) else sets
    first = sets.take(slice(1)) if isinstance(sets, DataSets) else slice(0, 1)
    workers = Workers(n_jobs, partial(_sample_of_users_code, first))
    for part, found in zip(parts, workers.run(_fit_task, shared, tasks)):
        fits.put(part, found)
        progress.advance(len(found.params))
    return fits


def list_reasons(reasons: Iterable[str]) -> str:
    """The commonest reasons, with their counts."""
    counted = Counter(reasons).most_common()
    lines = [f"\n  {count} x {reason}" for reason, count in counted[:3]]
    others = sum(count for _, count in counted[3:])
    return "".join(lines) + f"\n  {others} x other reasons" * bool(others)
