"""Published answers for measured data."""

import numpy as np
import pandas as pd
import pytest
from common import ENGINE
from numpy.testing import assert_allclose
from public_data import NIST_MODELS, data_path, nist_nonlinear
from scipy.special import exp1

from skinv import BatchInverter, NewtonInverter


@pytest.mark.parametrize("method", ENGINE)
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST_MODELS)
def test_nist(name, start, method):
    problem = nist_nonlinear(name)
    fit = method(problem.model, problem.starts[start]).fit(problem.X, problem.y)
    assert_allclose(fit.params_, problem.params, rtol=1e-6)
    # Lanczos1's residuals are rounding errors, and its standard errors are made of them.
    assert_allclose(fit.stderr_, problem.stderr, rtol=1e-2 if name == "Lanczos1" else 1e-4)


def test_pumping_test():
    wells = {r: np.loadtxt(data_path("pumping_test", f"piezometer_h{r}.txt")) for r in (30, 90)}
    r, minutes, head = np.vstack([np.insert(well, 0, r, axis=1) for r, well in wells.items()]).T

    def theis(X, T, S):
        return 788 / (4 * np.pi * T) * exp1(X[:, 0] ** 2 * S / (4 * T * X[:, 1]))

    fit = NewtonInverter(theis, [100, 1e-3]).fit(np.column_stack([r, minutes / 1440]), -head)
    assert_allclose(fit.params_, [462.6, 1.779e-4], rtol=3e-4)


def test_brain_relaxation_rates():
    table = pd.read_csv(data_path("mri_t1_brain", "t1_brain_data.csv"))
    angles, repetition, signals = (
        np.array([cell.split() for cell in table[name]], float) for name in ("FA", "TR", "s")
    )

    def signal(angle, s0, R1):
        recovery = np.exp(-repetition[0] * R1)
        return s0 * np.sin(angle) * (1 - recovery) / (1 - recovery * np.cos(angle))

    batch = BatchInverter(NewtonInverter(signal), np.radians(angles[0])).fit(signals)
    assert len(signals) == 76
    assert_allclose(batch.params_[:, 1], table["R1"], rtol=1e-4)
