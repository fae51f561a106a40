import zlib

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


def pytest_addoption(parser):
    text = "run the first case of each test, and about one in N of its other cases"
    parser.addoption("--one-in", type=int, default=1, metavar="N", help=text)


def pytest_collection_modifyitems(config, items):
    """The sample depends on a test's name and not on its file, so it stays when files move."""
    seen, kept, dropped = set(), [], []
    for item in items:
        test = item.nodeid.partition("[")[0]
        is_drawn = zlib.crc32(item.name.encode()) % config.getoption("one_in") == 0
        (kept if is_drawn or test not in seen else dropped).append(item)
        seen.add(test)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test processes share the cores, and BLAS threads would fight over them."""
    with threadpool_limits(1):
        yield


@pytest.fixture(params=["traced", "compiled"])
def way(request, monkeypatch):
    """The `evaluation_` that a batch is made to have."""
    if request.param == "compiled":
        pytest.importorskip("numba")
    monkeypatch.setenv("SKINV_COMPILE", "always" if request.param == "compiled" else "never")
    return request.param
