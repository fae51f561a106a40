"""Automatic regularisation when the noise is not white."""

import io
import warnings

import numpy as np
import pytest
from noises import NOISES, error_ratios, smooth_problems
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage, sparse
from sklearn.datasets import load_sample_image

import skinv
from skinv import FitWarning, TikhonovRegressor
from skinv._linear.direct import choosing
from skinv.operators import Convolution


def bell(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


def distance(model, truth):
    return np.linalg.norm(np.ravel(model) - np.ravel(truth)) / np.linalg.norm(truth)


def as_jpeg(picture, quality):
    stream = io.BytesIO()
    grey = np.clip(np.rint(picture), 0, 255).astype(np.uint8)
    Image.fromarray(grey).save(stream, "JPEG", quality=quality)
    return np.array(Image.open(stream))


def decays():
    logs = np.linspace(-2, 2, 60)
    kernel = np.exp(-np.geomspace(1e-2, 100, 200)[:, None] / 10**logs)
    return kernel, bell(logs, -0.9, 0.25) + 0.6 * bell(logs, 0.7, 0.3)


SCENE = load_sample_image("flower.jpg").mean(axis=2)[60:360:2, 150:470:2]
FRAME = np.s_[12:-12, 12:-12]
SPOT = np.outer(*[bell(np.arange(13), 6, 1.8)] * 2) / (2 * np.pi * 1.8**2)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("method", [TikhonovRegressor, skinv.ConjugateGradientRegressor])
def test_near_the_best_alpha(kind, method):
    ratios, warned = error_ratios(method(), kind, smooth_problems(70), [3e-3, 3e-2], seed=0)
    # Ten draws show no rates; the benchmarks measure those.
    assert np.median(ratios) < 1.5 and not (ratios[~warned] > 10).any()
    assert warned.sum() <= (0 if kind == "white" else 2)


@pytest.mark.parametrize("kind", ["relative", "autoregressive 0.8"])
def test_the_krylov_solver_probes_the_noise(kind, monkeypatch):
    monkeypatch.setattr(choosing, "_FEW_VECTORS", 0)
    problems = smooth_problems(100)
    ratios = error_ratios(TikhonovRegressor(), kind, problems, [1e-2], 1, sparse.csr_array)[0]
    assert np.median(ratios) < 1.5 and ratios.max() < 6


@pytest.mark.parametrize(
    "estimator",
    [
        TikhonovRegressor(),
        TikhonovRegressor(positive=True),
        skinv.TruncatedSVDRegressor(),
        skinv.ConjugateGradientRegressor(),
        skinv.ConjugateGradientRegressor(positive=True),
        skinv.MaxEntropyRegressor(),
        skinv.TotalVariationRegressor(),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("kind", "name"),
    [("white", "white"), ("relative", "relative"), ("autoregressive 0.8", "correlated")],
)
def test_every_rule_reports_the_noise(estimator, kind, name):
    kernel, truth = decays()
    clean = kernel @ truth
    fit = estimator.fit(kernel, clean + 0.02 * NOISES[kind](np.random.default_rng(1), clean))
    assert fit.noise_model_ == name and 0.01 < fit.noise_level_ < 0.04
    assert distance(fit.coef_, truth) < 0.4


def test_errors_allow_for_correlated_noise():
    (kernel, truth), rng = decays(), np.random.default_rng(0)
    clean, draw = kernel @ truth, NOISES["autoregressive 0.8"]
    fit = TikhonovRegressor().fit(kernel, clean + 0.02 * draw(rng, clean))
    others = np.array([0.02 * draw(rng, clean) for _ in range(300)]).T
    scatter = TikhonovRegressor(fit.alpha_).fit(kernel, others).coef_.std(axis=0)
    assert 0.6 < np.median(fit.stderr_ / scatter) < 1.6


@pytest.mark.parametrize("level", [0, 1e-5])
@pytest.mark.parametrize("size", [30, 80])
def test_smooth_data_are_not_taken_for_noise(size, level):
    """Onion peeling, whose singular vectors spread a smooth profile as they would noise."""
    edges = np.arange(size + 1.0)
    kernel = 2 * np.diff(np.sqrt(np.maximum(edges**2 - (edges[:-1, None] + 0.5) ** 2, 0)), axis=1)
    truth = np.cos(np.pi * (edges[:-1] + 0.5) / (2 * size)) ** 2
    sigma = level * size
    data = kernel @ truth + sigma * np.random.default_rng(0).normal(size=size)
    for given in {None, sigma or None}:
        assert_allclose(TikhonovRegressor().fit(kernel, data, sigma=given).coef_, truth, atol=0.01)


def test_entropy_does_not_chase_an_offset():
    kernel, truth = decays()
    data = kernel @ truth + 0.1 + 0.01 * np.random.default_rng(0).normal(size=200)
    assert distance(skinv.MaxEntropyRegressor().fit(kernel, data).coef_, truth) < 0.6


@pytest.mark.filterwarnings("ignore:The best alpha")
@pytest.mark.parametrize(
    "estimator",
    [
        TikhonovRegressor(positive=True),
        TikhonovRegressor(1e9),
        skinv.ConjugateGradientRegressor(stop=None, max_iter=1),
        skinv.MaxEntropyRegressor(1.0),
    ],
    ids=str,
)
def test_a_misfit_far_above_sigma_warns(estimator):
    kernel, truth = decays()
    with pytest.warns(FitWarning, match="far above what sigma allows"):
        estimator.fit(kernel, kernel @ (truth - truth[::-1]), sigma=1e-3)


@pytest.mark.parametrize("psf", [SPOT, np.eye(7) / 7], ids=["spot", "motion"])
@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_a_photograph_saved_as_jpeg(psf, penalty):
    truth, picture = SCENE[FRAME], as_jpeg(ndimage.convolve(SCENE, psf)[FRAME], 90)
    blur = Convolution(psf, picture.shape, "unknown")
    fit = TikhonovRegressor(penalty=penalty).fit(blur, picture)
    assert distance(fit.coef_, truth) < (0.9 if penalty == "gradient" else 1) * distance(
        picture, truth
    )
    with pytest.warns(FitWarning, match="boundary='unknown'"):
        TikhonovRegressor(0.1).fit(Convolution(psf, picture.shape), picture + np.arange(136))


def test_an_unknown_boundary_beats_a_mirror():
    psf = np.eye(9) / 9
    truth, picture = SCENE[FRAME], np.rint(ndimage.convolve(SCENE, psf)[FRAME])
    mirror, unknown = (
        TikhonovRegressor(1e-3, penalty="gradient", tol=1e-4).fit(
            Convolution(psf, truth.shape, name), picture
        )
        for name in ("reflect", "unknown")
    )
    assert distance(unknown.coef_, truth) < 0.8 * distance(mirror.coef_, truth)


@pytest.mark.parametrize("penalty", ["identity", "gradient"])
def test_a_picture_is_not_taken_for_correlated_noise(penalty):
    blur = Convolution(SPOT, SCENE.shape)
    data = blur @ SCENE.ravel() + np.random.default_rng(0).normal(0, 2, SCENE.size)
    with warnings.catch_warnings(action="error"):
        fit = TikhonovRegressor(penalty=penalty).fit(blur, data)
    assert fit.noise_model_ == "white" and fit.noise_level_ == pytest.approx(2, rel=0.05)
