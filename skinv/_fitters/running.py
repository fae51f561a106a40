"""The one loop over many data sets: chunks, workers, progress, and sets that make a fit raise."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._arguments import check_fits_in_memory
from .._model.failures import describe_failure, is_failure
from .._parallel import run_tasks, split
from .._progress import Progress
from .._warnings import silenced
from .protocol import DataSets, Errors, Fits, Fitter, Plans

Draw = Callable[[slice], DataSets]


def _fit_sparing_the_others(fitter: Fitter, sets: DataSets, errors: Errors) -> Fits:
    try:
        return fitter(sets, errors)
    except Exception as error:
        if not is_failure(error):
            raise
        if len(sets) == 1:
            return Fits.failed(1, fitter.width, describe_failure(error))
    # Halving finds the sets that are to blame.
    fits = Fits.failed(len(sets), fitter.width)
    for half in (slice(len(sets) // 2), slice(len(sets) // 2, None)):
        fits.put(half, _fit_sparing_the_others(fitter, sets.take(half), errors))
    return fits


def _fit_task(shared: tuple[Fitter, Errors, Draw | None], task: Any) -> Fits:
    fitter, errors, draw = shared
    with silenced(), np.errstate(all="ignore"):
        return _fit_sparing_the_others(fitter, task if draw is None else draw(task), errors)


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
    for part, found in zip(parts, run_tasks(_fit_task, shared, tasks, n_jobs)):
        fits.put(part, found)
        progress.advance(len(found.params))
    return fits


def list_reasons(reasons: Iterable[str]) -> str:
    """The commonest reasons, with their counts."""
    counted = Counter(reasons).most_common()
    lines = [f"\n  {count} x {reason}" for reason, count in counted[:3]]
    others = sum(count for _, count in counted[3:])
    return "".join(lines) + f"\n  {others} x other reasons" * bool(others)
