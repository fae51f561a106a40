"""Plain calls at many parameter sets, which go to workers once their timing shows that it pays."""

import time
from copy import copy
from functools import partial

import numpy as np

from skinv._core.parallel import Workers, count_workers, worth_spreading
from skinv._core.typing import Array
from skinv._core.warnings import silenced

from .plain import PlainModel

# More sets than a Jacobian usually has. So many go to a backend that the user chose, however quick.
_BULK = 200
# So many calls are timed before the rest may go to workers.
_TIMED_CALLS = 2
# Tasks of about a second even out the load. The cap bounds the cost of sending them.
_MOST_TASKS_PER_WORKER = 16


class Loop:
    """Remembers how long one model's calls take, and which workers it has."""

    def __init__(self) -> None:
        self._seconds = 0.0
        self._n_timed = 0
        self._workers: Workers | None = None

    def run(self, model: PlainModel, params: Array, n_jobs: int | None) -> Array:
        """The values of `model.plain(params)`, wherever they are computed."""
        count = params.shape[1]
        out = np.empty((count, model.size))
        done = 0
        while done < count and not model.interrupted:
            left = count - done
            seconds = self._seconds / max(self._n_timed, 1) * left
            if left > 1 and worth_spreading(seconds, n_jobs, self._seconds, left > _BULK):
                out[done:] = self._on_workers(model, params[:, done:], n_jobs, seconds)
                return out
            needs_timing = self._n_timed < _TIMED_CALLS and n_jobs != 1
            stop = min(done + _TIMED_CALLS, count) if needs_timing else count
            began = time.perf_counter()
            out[done:stop] = model.plain(params[:, done:stop])
            self._seconds += time.perf_counter() - began
            self._n_timed += stop - done
            done = stop
        out[done:] = np.nan  # Ctrl-C ended the loop, if any sets are left.
        return out

    @property
    def lost_workers(self) -> bool:
        """Whether the workers could not be given the model, so that it must run here."""
        return self._workers is not None and self._workers.n_jobs == 1

    def _on_workers(
        self, model: PlainModel, params: Array, n_jobs: int | None, seconds: float
    ) -> Array:
        n_workers = count_workers(n_jobs)
        n_tasks = n_workers * int(np.clip(seconds / n_workers, 1, _MOST_TASKS_PER_WORKER))
        tasks = np.array_split(params, min(n_tasks, params.shape[1]), axis=1)
        if self._workers is None:
            self._workers = Workers(n_jobs, partial(values_for_workers, params[:, [0, -1]]))
        results = list(self._workers.spread(_run_task, model, tasks))
        for _, n_failures, failures in results:
            model.n_failures += n_failures
            model.failures = model.failures | failures
        return np.concatenate([values for values, _, _ in results])


def values_for_workers(params: Array, model: PlainModel) -> Array:
    """Values that a worker must reproduce, to show that it has the same model."""
    with silenced():
        return _run_task(model, params)[0]


def _run_task(model: PlainModel, params: Array) -> tuple[Array, int, dict[str, str]]:
    """The values, and the number and descriptions of the failures among them."""
    # The caller adds the failures up, so a task that runs in its process must count on a copy.
    model = copy(model)
    model.n_failures = 0
    model.failures = {}
    with np.errstate(all="ignore"):
        values = model.plain(params)
    if model.interrupted:
        raise KeyboardInterrupt
    return values, model.n_failures, model.failures
