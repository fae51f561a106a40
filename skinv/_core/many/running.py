"""The one loop over many data sets: chunks, workers, progress, and sets that make a fit raise."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from skinv._core.arguments import check_fits_in_memory
from skinv._core.model.failures import describe_failure, is_failure
from skinv._core.parallel import Workers, split
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import Notice, silenced

from .protocol import DataSets, Errors, Fits, Fitter, Plans, SamplesModel

Draw = Callable[[slice], DataSets]
_MOST_REASONS_LISTED = 3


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
    """Numbers that every worker must reproduce: by default, the result of a small task."""
    fitter, _, draw = shared

    def fit_one(chosen: Fitter) -> Array:
        return _fit_task((chosen, Errors.NONE, draw), task).params

    return fitter.sample(fit_one) if isinstance(fitter, SamplesModel) else fit_one(fitter)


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
    is_compiled = isinstance(fitter, Plans) and fitter.expect(count)
    parts = split(count, fitter.sets_per_task)
    fits = Fits.failed(count, fitter.width)
    tasks: list[Any]
    first: DataSets | slice
    if isinstance(sets, DataSets):
        draw = None
        tasks = [sets.take(part) for part in parts]
        first = sets.take(slice(0, 1))
    else:
        draw = sets
        tasks = parts
        first = slice(0, 1)
    workers = Workers(n_jobs, partial(_sample_of_users_code, first))
    run = workers.run_on_threads if is_compiled else workers.run
    for part, found in zip(parts, run(_fit_task, (fitter, errors, draw), tasks)):
        fits.put(part, found)
        progress.advance(len(found.params))
    return fits


def list_reasons(reasons: Iterable[str]) -> str:
    """The commonest reasons, with their counts."""
    counted = Counter(reasons).most_common()
    lines = [f"\n  {count} x {reason}" for reason, count in counted[:_MOST_REASONS_LISTED]]
    others = sum(count for _, count in counted[_MOST_REASONS_LISTED:])
    if others:
        lines.append(f"\n  {others} x other reasons")
    return "".join(lines)
