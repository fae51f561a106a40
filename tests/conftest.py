import matplotlib
import pytest
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test processes share the cores, and BLAS threads would fight over them."""
    with threadpool_limits(1):
        yield
