import pickle

import numpy as np
import pytest
from common import SEARCHES, T, X, decay
from nonlinear import test_hard_inputs as hard
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skinv import BatchInverter, BootstrapCI, GaussianPrior, MLPInverter, NewtonInverter

BOX = [(1, 3), (0.5, 2), (0, 1)]


def unseen(count=2000, noise=0.03):
    rng = np.random.default_rng(1)
    truth = rng.uniform(*np.transpose(BOX), (count, 3))
    return truth, decay(T, *truth.T[:, :, None]) + rng.normal(0, noise, (count, 40))


def rms(errors):
    return np.sqrt(np.mean(errors**2, axis=0))


def test_the_error_is_near_that_of_least_squares():
    (truth, D), network = (
        unseen(),
        MLPInverter(decay, bounds=BOX, random_state=0).fit(T, sigma=0.03),
    )
    best = BatchInverter(NewtonInverter(decay, bounds=BOX), T).transform(D)
    errors = rms(network.invert(D) - truth)
    assert (errors < 1.3 * rms(best - truth)).all()
    assert_allclose(network.held_out_error_, errors, rtol=0.15)
    saved = pickle.dumps(network)
    assert b"skinv._" not in saved
    assert_array_equal(pickle.loads(saved).invert(D[0]), network.invert(D[0]))
    with pytest.warns(ConvergenceWarning, match="1 of 2 data sets.*does not reproduce"):
        network.invert([D[0], D[0][::-1]])
    assert_allclose(network.set_params(polish=True).invert(D), best, atol=1e-6)


def test_no_hidden_layer_learns_the_linear_inverse():
    K = np.random.default_rng(0).normal(size=(6, 4))
    network = MLPInverter(
        lambda K, m: K @ m, prior=GaussianPrior(cov=4), hidden_layer_sizes=(), random_state=0
    )
    expected = np.linalg.solve(K.T @ K / 0.25 + np.eye(4) / 4, K.T / 0.25)
    assert_allclose(network.fit(K, sigma=0.5).inverse_matrix_, expected, atol=0.03)


@pytest.mark.parametrize("sigma", [None, 0.01])
def test_an_ambiguous_inverse_is_no_quiet_zero(sigma):
    network = MLPInverter(
        lambda x, m: m**2, bounds=(-2, 2), n_simulations=2000, max_iter=20, random_state=0
    )
    with pytest.warns(ConvergenceWarning, match="does not reproduce the data"):
        assert not network.fit([0, 1], [1, 1], sigma=sigma).converged_


def test_a_range_of_noise_levels():
    network = MLPInverter(
        decay, bounds=BOX, noise_range=(0.01, 0.1), n_simulations=5000, random_state=0
    ).fit(T)
    errors = [
        rms(network.invert(D) - truth) for truth, D in (unseen(noise=0.01), unseen(noise=0.1))
    ]
    assert (errors[0] < errors[1] / 4).all() and (errors[1] < 0.12).all()


def test_pairs_of_the_users_own():
    truth, D = unseen(3000)
    network = MLPInverter(random_state=0).fit_pairs(D[500:], truth[500:])
    assert (rms(network.invert(D[:500]) - truth[:500]) < 0.06).all()


def test_meta_estimators_train_once():
    (truth, D), network = (
        unseen(50),
        MLPInverter(
            decay, bounds=BOX, n_simulations=3000, max_iter=40, polish=True, random_state=0
        ),
    )
    assert_allclose(BatchInverter(network, T, 0.03).fit_transform(D), truth, atol=0.2)
    for scheme in ("pairs", "parametric"):
        boot = BootstrapCI(network, 300, scheme, random_state=0).fit(T, D[0], sigma=0.03)
        assert_allclose(boot.stderr_, boot.estimator_.stderr_, rtol=0.5)


class Polished(MLPInverter):
    def __init__(self, forward, p0=None, **arguments):
        super().__init__(forward, p0, n_simulations=500, max_iter=8, polish=True, **arguments)

    def get_params(self, deep=True):
        return {"random_state": self.random_state}


@pytest.mark.parametrize(
    "case",
    [
        hard.test_nanoseconds,
        hard.test_tiny_data,
        hard.test_timestamps_as_x,
        hard.test_answer_on_a_bound,
        hard.test_small_integers_do_not_overflow,
        hard.test_complex_data,
        hard.test_models_with_side_effects,
        hard.test_wrong_shape_and_wrong_names,
        hard.test_lambda_with_two_jobs,
        hard.test_fixed_parameter,
        hard.test_bands,
        hard.test_no_degrees_of_freedom,
        lambda method: hard.test_masked_rows_are_left_out(method, np.nan),
        lambda method: hard.test_undetermined_parameters(method, {}),
        lambda method: hard.test_undefined_trials_are_rejected(method, np.sqrt),
        lambda method: [hard.test_bad_input_is_named(method, *bad) for bad in hard.BAD_INPUTS],
    ],
)
def test_hard_inputs(case, monkeypatch):
    monkeypatch.setattr("common.SEARCHES", [*SEARCHES, Polished])
    case(Polished)


def test_open_bounds_are_refused():
    with pytest.raises(ValueError, match="finite bounds"):
        MLPInverter(decay).fit(X, sigma=1)
