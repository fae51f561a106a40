"""Pictures and maps with automatic alpha, against the quickest way to one fixed solve."""

import io

import numpy as np
import pylops
from harness import Row, peak_megabytes, race, relative_gap
from PIL import Image
from scipy import ndimage
from scipy.optimize import nnls
from skimage.restoration import unsupervised_wiener
from sklearn.datasets import load_sample_image

from skinv import TikhonovRegressor, TotalVariationRegressor
from skinv.datasets import make_deblurring
from skinv.operators import Convolution, Kronecker


def bell(x, centre, width):
    return np.exp(-0.5 * ((x - centre) / width) ** 2)


PSF = np.outer(*[bell(np.arange(17), 8, 2)] * 2) / (8 * np.pi)
SCENE = load_sample_image("china.jpg").mean(axis=2)


def deblur(picture, boundary):
    blur = Convolution(PSF, picture.shape, boundary)
    return TikhonovRegressor(penalty="gradient").fit(blur, picture).coef_


def reflecting():
    truth = ndimage.zoom(SCENE[:, :427], 512 / 427)
    noise = np.random.default_rng(0).normal(size=truth.shape)
    mirrored, wrapped = (ndimage.convolve(truth, PSF, mode=m) + noise for m in ("reflect", "wrap"))
    (mine, peer), models = race(
        lambda: deblur(mirrored, "reflect"), lambda: deblur(wrapped, "periodic")
    )
    accuracy = "model error {:.3f}; periodic {:.3f}".format(
        *(relative_gap(m, truth) for m in models)
    )
    memory = peak_megabytes(lambda: deblur(mirrored, "reflect"))
    yield Row("512 x 512, reflecting", "our periodic one", peer / mine, accuracy, memory)


def photograph():
    frame, stream = np.s_[80:336, 150:406], io.BytesIO()
    blurred = np.rint(ndimage.convolve(SCENE, PSF)[frame]).astype(np.uint8)
    Image.fromarray(blurred).save(stream, "JPEG", quality=90)
    picture = np.array(Image.open(stream))

    def wiener():
        # It assumes a periodic picture, so it gets a mirrored margin.
        padded = np.pad(picture / 255, 32, "symmetric")
        return 255 * unsupervised_wiener(padded, PSF, rng=0)[0][32:-32, 32:-32]

    (mine, peer), models = race(lambda: deblur(picture, "unknown"), wiener)
    gaps = (relative_gap(model, SCENE[frame]) for model in (*models, picture))
    accuracy = "error {:.3f}; the peer {:.3f}; the JPEG {:.3f}".format(*gaps)
    memory = peak_megabytes(lambda: deblur(picture, "unknown"))
    yield Row("a JPEG, unknown boundary", "unsupervised_wiener", peer / mine, accuracy, memory)


def relaxation_map():
    times = np.geomspace(0.1, 3000, 50)
    A = 1 - 2 * np.exp(-np.geomspace(1, 3000, 16)[:, None] / times)
    B = np.exp(-0.1 * np.arange(1, 1025)[:, None] / times)
    truth = np.outer(bell(np.log10(times), 2, 0.15), bell(np.log10(times), 1.2, 0.15))
    data = A @ truth @ B.T
    data += 1e-3 * np.abs(data).max() * np.random.default_rng(0).normal(size=data.shape)

    def ours():
        return TikhonovRegressor(positive=True).fit(Kronecker(A, B), data).coef_

    def compressed():
        left = np.linalg.svd(B, full_matrices=False)[0][:, :20]
        return nnls(np.kron(A, left.T @ B), (data @ left).ravel(), maxiter=10**5)[0]

    (mine, peer), models = race(ours, compressed)
    accuracy = "model error {:.2f}; the peer {:.2f}".format(
        *(relative_gap(m, truth) for m in models)
    )
    task = "positive 50 x 50 Laplace inversion"
    yield Row(task, "one compressed nnls", peer / mine, accuracy, peak_megabytes(ours))


def total_variation():
    shape, truth = (128, 128), make_deblurring(128, noise=0).truth
    for boundary in ("periodic", "reflect"):
        blur = Convolution(PSF, shape, boundary)
        data = blur @ truth + np.random.default_rng(0).normal(0, 0.01, truth.size)
        slopes = [pylops.FirstDerivative(shape, axis, kind="forward") for axis in (0, 1)]

        def ours(blur=blur, data=data):
            return TotalVariationRegressor().fit(blur, data)

        fit = ours()
        # The peer is handed our weight and its best coupling,
        # and stops as soon as its error is within 2% of ours.
        goal = 1.02 * relative_gap(fit.coef_, truth)

        def bregman(steps, blur=blur, data=data, slopes=slopes, alpha=fit.alpha_):
            return pylops.optimization.sparsity.splitbregman(
                pylops.aslinearoperator(blur), data, slopes, niter_outer=steps, niter_inner=1,
                mu=1, epsRL1s=[np.sqrt(alpha / 2)] * 2, lambdaRL1s=[alpha / 2] * 2,
                tol=0, iter_lim=5, damp=0,
            )[0]  # fmt: skip

        steps = next((n for n in range(40, 200, 10) if relative_gap(bregman(n), truth) < goal), 200)
        (mine, peer), (_, theirs) = race(ours, lambda steps=steps: bregman(steps), repeats=2)
        accuracy = f"model error {goal / 1.02:.3f}; the peer {relative_gap(theirs, truth):.3f}"
        task = f"total variation, 128 x 128, {boundary} boundary"
        yield Row(task, "three PyLops solves", 3 * peer / mine, accuracy, peak_megabytes(ours))
