"""Inputs that users bring, for every linear estimator."""

import numpy as np
import pandas as pd
import pytest
from common import ITERATIVE, LINEAR, X, Y, line
from linear.test_tikhonov import smoothing_problem
from nonlinear.test_hard_inputs import BAD_INPUTS, read_only
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import skinv
from skinv import FitWarning

every = pytest.mark.parametrize("method", LINEAR)
iterative = pytest.mark.parametrize("method", ITERATIVE)
K = np.column_stack([np.ones(5), X])


def unregularised(method, **arguments):
    if method is skinv.TikhonovRegressorCV:
        return method([0], **arguments)
    if method is skinv.TruncatedSVDRegressor:
        return method(2, **arguments)
    return method(1e-10 if method is skinv.MaxEntropyRegressor else 0, **arguments)


@every
@pytest.mark.parametrize(
    ("kernel", "y"),
    [
        (K.tolist(), Y.tolist()),
        (pd.DataFrame(K), pd.Series(Y)),
        (read_only(K), pd.DataFrame(Y)),
        (np.asfortranarray(K), np.repeat(Y, 2)[::2, None]),
        (K.astype(np.int16), Y.astype(np.float32)),
        (K, np.ma.array([1, 3, 999, 7, 9], mask=[0, 0, 1, 0, 0])),
    ],
)
def test_containers(method, kernel, y):
    assert_allclose(unregularised(method).fit(kernel, y).coef_, [1, 2], rtol=1e-5)


@every
def test_forward_models(method):
    def changes_x(x, a, b):
        x *= b
        return x + a

    for model in (line, changes_x, lambda X, m: m[0] + m[1] * X[:, 0]):
        x = X.copy()
        assert_allclose(unregularised(method, forward=model).fit(x, Y).predict([2]), 5, rtol=1e-5)
        assert_array_equal(x, X)
    fit = unregularised(method, forward=lambda x, a, b: (a + 1j * b) * x).fit(X, (2 + 3j) * X)
    assert_allclose(fit.params_, [2, 3], rtol=1e-5)


@every
@pytest.mark.parametrize(("change", "message"), BAD_INPUTS)
def test_bad_input_is_named(method, change, message):
    with pytest.raises(ValueError, match=message):
        method(forward=line).fit(**{"X": X, "y": Y} | change)


@every
def test_pandas_indices_that_disagree(method):
    with pytest.warns(FitWarning, match="matched by position"):
        unregularised(method).fit(pd.DataFrame(K), pd.Series(Y, index=[4, 3, 2, 1, 0]))


@pytest.mark.parametrize("method", [skinv.TikhonovRegressor, *ITERATIVE])
def test_gradient_penalty(method):
    assert_allclose(method(1, penalty="gradient").fit(np.eye(3), [0, 4, 0]).coef_, [1, 2, 1], 1e-6)


@iterative
def test_a_start_is_not_a_prior(method):
    assert_allclose(method(1).fit([[1]], [2], coef_init=[10]).coef_, 1, rtol=1e-6)


@every
def test_tiny_kernel(method):
    estimator = unregularised(method).set_params(
        **{"alpha": 1e-22} if method is skinv.MaxEntropyRegressor else {}
    )
    assert_allclose(estimator.fit(1e-6 * np.eye(2), [1e-6, 2e-6]).coef_, [1, 2], rtol=1e-6)


@iterative
@pytest.mark.parametrize("stop", ["auto", None])
def test_a_row_of_zeros(method, stop):
    assert_allclose(
        method(stop=stop, max_iter=50).fit([[1, 0], [0, 0], [0, 1]], [1, 0, 2]).coef_, [1, 2]
    )


@pytest.mark.filterwarnings("ignore::skinv.FitWarning")
@every
def test_data_of_zeros(method):
    assert_allclose(method().fit(K, np.zeros(5)).coef_, 0, atol=1e-3)


@every
def test_automatic_choices_do_not_depend_on_units(method):
    kernel, d, _ = smoothing_problem()
    model = method().fit(kernel, d).coef_
    for first, second in ((1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)):
        assert_allclose(
            method().fit(first * kernel, second * d).coef_ * first / second, model, atol=1e-4
        )


@every
def test_a_wrong_adjoint(method):
    with pytest.raises(ValueError, match="adjoint is wrong"):
        method().fit(LinearOperator(K.shape, K.dot, lambda v: K.T @ v[::-1]), Y)


def test_timestamps_in_a_kernel():
    kernel = np.column_stack([np.ones(5), X + 1.7e9])
    assert skinv.TikhonovRegressor(0).fit(kernel, Y).coef_[1] == pytest.approx(2)
    for estimator in (
        skinv.TikhonovRegressor(0, solver="krylov"),
        skinv.ConjugateGradientRegressor(),
    ):
        with pytest.warns(FitWarning, match="columns differ in size"):
            estimator.fit(kernel, Y)
