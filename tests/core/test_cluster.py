"""The same numbers from worker processes, and from a Dask cluster on loopback."""

import importlib
import os
import sys
import threading
import time
import warnings

import numpy as np
import pytest
from common import T, decay, noisy_decay
from distributed import Client, LocalCluster
from joblib import parallel_config
from joblib.externals.loky import get_reusable_executor
from numpy.testing import assert_allclose, assert_array_equal

from skinv import (
    BatchInverter,
    BootstrapCI,
    GroupedInverter,
    MonteCarloInverter,
    NewtonInverter,
    SimplexInverter,
)


@pytest.fixture
def client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


@pytest.fixture
def mapped(tmp_path):
    np.save(tmp_path / "sets.npy", noisy_decay(count=25_000).astype(np.float32))
    return np.load(tmp_path / "sets.npy", mmap_mode="r")


def traced_model(folder, pause=0.0):
    """A model that cannot be batched, and leaves a mark for each process that ran it."""

    def model(t, amplitude, rate, floor):
        (folder / str(os.getpid())).touch()
        time.sleep(pause)
        return float(amplitude) * np.exp(-rate * t) + floor

    return model


def everything(folder, sets, **jobs):
    fit, d = NewtonInverter(lambda t, a, k, c: a * np.exp(-k * t) + c), noisy_decay()
    search = MonteCarloInverter(
        traced_model(folder), bounds=(0, 3), n_trials=2000, random_state=0, **jobs
    )
    return [
        BootstrapCI(fit, 25_000, random_state=0, **jobs).fit(T, d).samples_,
        BatchInverter(fit, T, **jobs).fit(sets).params_,
        search.fit(T, d).path_,
    ]


def test_dask_gives_the_same_numbers(client, mapped, tmp_path):
    (marks := tmp_path / "marks").mkdir()
    expected = everything(marks, mapped, n_jobs=1)
    with parallel_config(backend="dask"):
        found = everything(marks, mapped)
    for ours, theirs in zip(found, expected):
        assert_array_equal(ours, theirs)
    assert len(list(marks.iterdir())) > 1


def test_a_worker_may_be_closed_during_the_run(client, tmp_path):
    def resample(pause):
        fit = NewtonInverter(traced_model(tmp_path, pause))
        return BootstrapCI(fit, 400, random_state=0).fit(T, noisy_decay()).samples_

    def close_a_busy_worker():
        processes, deadline = client.run(os.getpid), time.monotonic() + 60
        while time.monotonic() < deadline:
            for address, process in processes.items():
                if (tmp_path / str(process)).exists():
                    nannies = {n.worker_address: n for n in client.cluster.workers.values()}
                    client.cluster.sync(nannies[address].close)
                    return
            time.sleep(0.01)

    expected, closer = resample(0), threading.Thread(target=close_a_busy_worker)
    closer.start()
    with parallel_config(backend="dask"):
        assert_array_equal(resample(2e-4), expected)
    closer.join()
    assert len(client.nthreads()) == 1


def test_what_chunks_share_is_sent_once(client, monkeypatch):
    sent, scatter = [], Client.scatter

    def counting(self, data, *given, **named):
        sent.append(data.nbytes)
        return scatter(self, data, *given, **named)

    monkeypatch.setattr(Client, "scatter", counting)
    t = np.linspace(0, 4, 100_000)
    with parallel_config(backend="dask"):
        BootstrapCI(NewtonInverter(lambda t, a: a * t), 24, random_state=0).fit(
            t, 2 * t + np.sin(99 * t)
        )
    assert len(sent) == 1 and sent[0] > 2 * t.nbytes


def test_local_processes_read_a_memory_map(mapped, monkeypatch):
    monkeypatch.setattr("skinv._core.parallel._START_SECONDS", 0)
    monkeypatch.setattr("skinv._core.parallel._DISPATCH_SECONDS", 0)
    assert_array_equal(
        *(BatchInverter(NewtonInverter(decay), T, n_jobs=n).transform(mapped) for n in (1, 2))
    )


@pytest.fixture
def eager(monkeypatch):
    """Workers get even the smallest work."""
    monkeypatch.setattr("skinv._core.parallel._START_SECONDS", 0)
    monkeypatch.setattr("skinv._core.parallel._DISPATCH_SECONDS", 0)


def many_ways(model, n_jobs):
    """Each gives parameters from exact data, for which they are (2, 0.7)."""
    y, inner = 2 * np.exp(-0.7 * T), NewtonInverter(model, [1, 1])
    table = np.c_[np.arange(100).repeat(len(T)), np.tile(T, 100)]
    search = MonteCarloInverter(model, bounds=(0, 3), n_trials=300, random_state=0, n_jobs=n_jobs)
    simplex = SimplexInverter(model, [1, 1])
    return [
        lambda: BatchInverter(inner, T, n_jobs=n_jobs).fit([y] * 100).params_,
        lambda: BatchInverter(simplex, T, n_jobs=n_jobs).fit([y] * 30).params_,
        lambda: GroupedInverter(inner, 0, n_jobs=n_jobs).fit(table, np.tile(y, 100)).params_,
        lambda: search.fit(T, y).path_,
    ]


def test_a_worker_with_another_model_is_not_used(eager, tmp_path, monkeypatch):
    (tmp_path / "with_setting.py").write_text(
        "import numpy as np\nUNIT = 60\n"
        "def model(t, a, k):\n    return float(a) * np.exp(-k * t / UNIT)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("with_setting")
    monkeypatch.setitem(sys.modules, "with_setting", module)
    module.UNIT = 1
    # New workers know the new path.
    get_reusable_executor(2).shutdown()
    for alone, spread in zip(many_ways(module.model, 1), many_ways(module.model, 2)):
        with pytest.warns(UserWarning, match="other values in a worker"):
            found = spread()
        assert_array_equal(found, alone())


class Locked:
    """It cannot be pickled, and two threads must not share its buffer."""

    def __init__(self):
        lock = threading.Lock()

        def solve(t, a, k):
            with lock:
                return float(a) * np.exp(-k * t)

        self.solve, self.out = solve, np.empty(len(T))

    def __call__(self, t, a, k):
        self.out[:] = self.solve(t, a, k)
        time.sleep(0)
        return self.out


def test_threads_take_a_model_that_cannot_be_pickled(eager):
    for alone, spread in zip(many_ways(Locked().__call__, 1), many_ways(Locked().__call__, 2)):
        with parallel_config(backend="threading"):
            assert_array_equal(spread(), alone())


def test_a_model_that_cannot_be_sent_runs_here(eager):
    with pytest.warns(UserWarning, match="cannot be sent to worker processes"):
        found = many_ways(Locked().__call__, 2)[0]()
    assert_allclose(found, [[2, 0.7]] * 100)


def test_a_random_model_still_goes_to_workers(eager, tmp_path):
    def model(t, a):
        (tmp_path / str(os.getpid())).touch()
        return float(a) * t + np.random.default_rng().normal(0, 1e-3, len(t))

    search = MonteCarloInverter(model, bounds=(0, 3), n_trials=300, random_state=0, n_jobs=2)
    with warnings.catch_warnings(record=True, action="always") as seen:
        assert_allclose(search.fit(T, 2 * T).params_, 2, atol=0.05)
    assert len(list(tmp_path.iterdir())) > 1
    assert not any("worker" in str(warning.message) for warning in seen)
