"""A fit leaves the user's arrays and process as they were."""

import io
import platform
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from common import LINEAR, T, decay, noisy_decay
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, get_config
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

import skinv
from skinv import BatchInverter, BootstrapCI, NewtonInverter, TikhonovRegressor
from skinv.plot import FitDisplay


def untidy(dtype, form):
    """Unsorted entries, one of them given twice, in arrays that cannot be written to."""
    entries = np.array([2, 1, 1, 2, 1, 5, 1, 1, 4], dtype)
    matrix = sparse.csr_array((entries, [1, 0, 1, 0, 0, 1, 0, 1, 0], [0, 2, 5, 7, 9]), (4, 2))
    matrix = form(matrix)
    for part in ("data", "indices", "indptr"):
        getattr(matrix, part, np.empty(0)).flags.writeable = False
    return matrix


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("method", LINEAR)
@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_matrix, sparse.coo_array])
def test_sparse_kernels_and_penalties_are_only_read(method, dtype, form):
    kernel, dense = untidy(dtype, form), np.array([[1.0, 2], [3, 1], [1, 5], [4, 1]])
    own = {"penalty": kernel} if "penalty" in method().get_params() else {}
    fit = method(**own).fit(kernel, dense @ [1, 2])
    assert_array_equal(kernel.toarray(), dense)
    assert_allclose(fit.predict(kernel), dense @ fit.coef_)


@pytest.mark.parametrize("inner", [TikhonovRegressor(1.0), Lasso(1e-9, max_iter=1)])
def test_threads_leave_the_warning_filters_alone(inner):
    kernel = np.vander(T, 3)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        before = list(warnings.filters)
        with parallel_config(backend="threading", n_jobs=2):
            BootstrapCI(inner, 100, random_state=0).fit(kernel, noisy_decay())
        assert warnings.filters == before


def test_other_threads_are_heard_during_many_fits():
    def model(t, amplitude, rate, floor):
        if not threads:
            threads.append(threading.Thread(target=warnings.warn, args=("from elsewhere",)))
            threads[0].start()
            threads[0].join()
        warnings.warn("from the model", stacklevel=1)
        return decay(t, amplitude, rate, floor)

    threads = []
    with warnings.catch_warnings(record=True, action="always") as seen:
        BatchInverter(NewtonInverter(model), T).fit(noisy_decay(count=2))
    assert [str(warning.message) for warning in seen] == ["from elsewhere"]


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_the_config_reaches_workers(backend, monkeypatch):
    def model(t, amplitude, rate, floor):
        assert get_config()["working_memory"] == 77
        return decay(t, float(amplitude), rate, floor)

    monkeypatch.setattr("skinv._core.parallel._START_SECONDS", 0)
    monkeypatch.setattr("skinv._core.parallel._DISPATCH_SECONDS", 0)
    with config_context(working_memory=77), parallel_config(backend=backend):
        batch = BatchInverter(NewtonInverter(model, [2, 1, 0]), T, n_jobs=2)
        assert batch.fit(noisy_decay(count=100)).converged_.all()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="reads glibc's behaviour")
def test_freed_memory_still_goes_back_to_the_system():
    script = """
import numpy as np, skinv
t = np.arange(9.0)
skinv.BootstrapCI(skinv.NewtonInverter(lambda t, a: a * t), 50).fit(t, t + np.sin(t))
resident = lambda: int(open("/proc/self/statm").read().split()[1])
before, arrays = resident(), [np.ones(2_000_000) for _ in range(11)]
del arrays[:10]
print(resident() - before)
"""
    pages = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert int(pages) < 12_000


def test_showing_a_large_fit_computes_nothing(monkeypatch):
    fit = TikhonovRegressor(1.0).fit(sparse.identity(3000, format="csr"), np.ones(3000))
    monkeypatch.setattr(TikhonovRegressor, "_stored", lambda self: pytest.fail("computed"))
    assert "TikhonovRegressor" in estimator_html_repr(make_pipeline(fit))
    assert {"coef_", "resolution_matrix"} <= set(dir(fit))


def test_a_small_fit_lists_its_errors():
    assert "stderr_" in dir(TikhonovRegressor(1.0).fit(np.eye(3), [1, 2, 3]))


@pytest.mark.parametrize(
    ("name", "label"),
    [("a_$ per b_$", r"a_\$ per b_\$"), ("$ in, $ out", r"\$ in, \$ out"), (r"$\tau$", r"$\tau$")],
)
def test_dollar_signs_in_a_label(name, label):
    x, y = pd.Series(T, name=name), pd.Series(noisy_decay(), name=name)
    display = FitDisplay.from_estimator(skinv.NewtonInverter(decay).fit(x, y), x, y)
    display.figure_.savefig(io.BytesIO())
    assert display.ax_[1].get_xlabel() == label
