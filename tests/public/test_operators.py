import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from skinv._linear.problem.matrices import to_sparse
from skinv.operators import Convolution, difference, dot_test, parallel_beam, straight_rays

MODES = {"periodic": "wrap", "zero": "constant", "reflect": "reflect", "nearest": "nearest"}


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(
    ("shape", "size"), [((11,), (4,)), ((9, 12), (3, 6)), ((5, 6, 7), (3, 2, 5))]
)
def test_convolution_matches_ndimage(boundary, shape, size):
    rng = np.random.default_rng(0)
    psf, model = rng.random(size), rng.random(shape)
    operator = pickle.loads(pickle.dumps(Convolution(psf, shape, boundary)))
    expected = ndimage.convolve(model, psf, mode=MODES[boundary]).ravel()
    assert_allclose(operator @ model.ravel(), expected)
    assert_allclose(to_sparse(operator) @ model.ravel(), expected)
    assert dot_test(operator)


@pytest.mark.parametrize("order", [1, 2])
def test_difference_matches_numpy(order):
    model = np.random.default_rng(0).random((4, 2, 5))
    expected = np.concatenate([np.diff(model, order, axis).ravel() for axis in range(3)])
    assert_allclose(difference(model.shape, order) @ model.ravel(), expected)
    assert dot_test(difference(model.shape, order, boundary="periodic"))


@pytest.mark.parametrize("shape", [(7, 5), (4, 5, 6)])
def test_rays_integrate_the_model(shape):
    rng = np.random.default_rng(0)
    model, (sources, receivers) = rng.random(shape), rng.uniform(-1, 3, (2, 20, len(shape)))
    kernel = straight_rays(sources, receivers, shape, [(-1, 3)] * len(shape))
    points = sources + (np.arange(20_000)[:, None, None] + 0.5) / 20_000 * (receivers - sources)
    along = model[tuple(((points + 1) / 4 * shape).astype(int).T)].mean(axis=1)
    assert_allclose(
        kernel @ model.ravel(), along * np.linalg.norm(receivers - sources, axis=1), 1e-3
    )
    assert dot_test(kernel)


def test_parallel_beam_sees_a_disc_alike_from_all_sides():
    radius = np.hypot(*(np.indices((96, 96)) - 47.5))
    kernel = parallel_beam(96, 12, 81)
    chords = 2 * np.sqrt(np.maximum(45**2 - (np.arange(81) - 40) ** 2, 0))
    assert_allclose(
        (kernel @ (radius < 45).ravel()).reshape(12, 81), np.tile(chords, (12, 1)), atol=3
    )
    assert dot_test(kernel)


def test_dot_test_finds_a_wrong_adjoint():
    K = np.random.default_rng(0).random((6, 6))
    assert dot_test(aslinearoperator(K.astype(np.float32)))
    with pytest.raises(ValueError, match="adjoint is wrong"):
        dot_test(LinearOperator((6, 6), K.dot, lambda v: 1.001 * K.T @ v))
    with pytest.raises(ValueError, match="no adjoint"):
        dot_test(LinearOperator((6, 6), K.dot))
