"""Regularised inversion against scikit-learn, pytikhonov and SciPy."""

import os

import numpy as np
import pytikhonov
from harness import Row, peak_megabytes, race, relative_gap
from public_data import australia
from scipy import fft, sparse
from scipy.sparse.linalg import lsqr
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold

from skinv import TikhonovRegressor, TikhonovRegressorCV
from skinv.operators import Convolution, difference


def blurred_line(n=1000):
    t = (np.arange(n) + 0.5) / n
    kernel = 1 / (1 + ((t[:, None] - t) / 0.02) ** 2) / n
    truth = np.sin(3 * np.pi * t) + np.exp(-(((t - 0.7) / 0.05) ** 2))
    clean = kernel @ truth
    return kernel, clean + 0.01 * clean.std() * np.random.default_rng(0).normal(size=n), truth


def cross_validation():
    (K, d, _), alphas, cv = (
        blurred_line(),
        np.logspace(-10, 0, 50),
        KFold(5, shuffle=True, random_state=0),
    )
    search = GridSearchCV(
        Ridge(fit_intercept=False), {"alpha": alphas}, cv=cv, scoring="neg_mean_squared_error"
    )

    def ours():
        return TikhonovRegressorCV(alphas, cv).fit(K, d)

    (mine, peer), (fit, _) = race(ours, lambda: search.fit(K, d), repeats=2)
    accuracy = f"same model to {relative_gap(fit.coef_, search.best_estimator_.coef_):.0e}"
    yield Row(
        "50 alphas by 5 folds, 1000 x 1000",
        "GridSearchCV(Ridge)",
        peer / mine,
        accuracy,
        peak_megabytes(ours),
    )


def curvature_penalty():
    K, d, truth = blurred_line()
    L = difference(1000, 2).toarray()

    def ours():
        return TikhonovRegressor(penalty="curvature").fit(K, d).coef_

    (mine, peer), models = race(
        ours, lambda: pytikhonov.gcvmin(pytikhonov.TikhonovFamily(K, L, d))["x_lambdah"], repeats=2
    )
    accuracy = "model error {:.4f}; the peer {:.4f}".format(
        *(relative_gap(m, truth) for m in models)
    )
    yield Row(
        "automatic alpha, curvature, 1000 x 1000",
        "pytikhonov",
        peer / mine,
        accuracy,
        peak_megabytes(ours),
    )


def megapixel():
    rng, shape = np.random.default_rng(0), (1024, 1024)
    image = np.kron(rng.random((32, 32)), np.ones((32, 32)))
    psf = np.exp(-np.add.outer(*[np.arange(-12, 13.0) ** 2] * 2) / 18)
    d = Convolution(psf / psf.sum(), shape) @ image.ravel() + rng.normal(0, 0.01, image.size)

    def ours():
        return TikhonovRegressor().fit(Convolution(psf / psf.sum(), shape), d).coef_

    (mine, peer), (model, _) = race(
        ours, lambda: [fft.fft2(image).shape for _ in range(30)], repeats=5
    )
    accuracy = (
        f"model error {relative_gap(model, image):.3f}; the data's {relative_gap(d, image):.3f}"
    )
    yield Row(
        "deblurring 1024 x 1024, automatic alpha",
        "30 FFTs",
        peer / mine,
        accuracy,
        peak_megabytes(ours),
    )


def surface_waves():
    if not os.environ.get("SKINV_DATA"):
        return
    K, d, roughness, _ = australia()
    held = np.random.default_rng(0).random(len(d)) < 0.2
    train, observed = K[~held], d[~held]

    def ours():
        return TikhonovRegressor(penalty=roughness).fit(train, observed)

    stacked = sparse.vstack([train, np.sqrt(ours().alpha_) * roughness]).tocsr()
    right = np.r_[observed, np.zeros(roughness.shape[0])]
    (mine, peer), (fit, theirs) = race(ours, lambda: lsqr(stacked, right, atol=1e-8, btol=1e-8)[0])
    rms = np.sqrt(np.mean((fit.predict(K[held]) - d[held]) ** 2))
    accuracy = f"held-out RMS {rms:.2e}; same model to {relative_gap(fit.coef_, theirs):.0e}"
    yield Row(
        "Australia, automatic alpha",
        "one LSQR solve at that alpha",
        peer / mine,
        accuracy,
        peak_megabytes(ours),
    )
