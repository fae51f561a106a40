"""Iterative reconstruction against ASTRA, SciPy and PyLops, on ASTRA's own matrix."""

import os

import astra
import numpy as np
import pylops
from harness import Row, peak_megabytes, race, relative_gap
from scipy.sparse.linalg import lsqr
from threadpoolctl import threadpool_limits

from skinv import ConjugateGradientRegressor, KaczmarzRegressor
from skinv.datasets import make_deblurring


def scan(size=128, n_angles=180):
    volume = astra.create_vol_geom(size, size)
    beams = astra.create_proj_geom(
        "parallel", 1.0, int(1.44 * size), np.linspace(0, np.pi, n_angles, False)
    )
    projector = astra.create_projector("linear", beams, volume)
    kernel = astra.matrix.get(astra.projector.matrix(projector)).astype(float)
    return kernel, kernel @ make_deblurring(size, noise=0).truth, (volume, beams, projector)


def astra_art(data, volume, beams, projector):
    config = astra.astra_dict("ART")
    config["ProjectorId"] = projector
    config["ProjectionDataId"] = astra.data2d.create("-sino", beams, data.reshape(180, -1))
    config["ReconstructionDataId"] = astra.data2d.create("-vol", volume, 0)
    astra.algorithm.run(astra.algorithm.create(config), 10 * len(data))
    return astra.data2d.get(config["ReconstructionDataId"])


def sweeps(kernel, data):
    return KaczmarzRegressor(stop=None, max_iter=10).fit(kernel, data).coef_


def gradients(kernel, data):
    return ConjugateGradientRegressor(stop=None, max_iter=30, n_jobs=2).fit(kernel, data).coef_


def kaczmarz():
    kernel, data, geometry = scan()
    (mine, peer), models = race(lambda: sweeps(kernel, data), lambda: astra_art(data, *geometry))
    accuracy, memory = (
        f"same model to {relative_gap(*models):.0e}",
        peak_megabytes(lambda: sweeps(kernel, data)),
    )
    yield Row("10 Kaczmarz sweeps, 128 x 128", "ASTRA CPU ART", peer / mine, accuracy, memory)


def conjugate_gradients():
    yield _against_lsqr("30 CG steps, n_jobs=2")
    with threadpool_limits(os.cpu_count()):
        row = _against_lsqr("30 CG steps, n_jobs=2, default BLAS threads")
    yield row


def _against_lsqr(task):
    kernel, data, _ = scan()
    (mine, *peers), models = race(
        lambda: gradients(kernel, data),
        lambda: lsqr(kernel, data, atol=0, btol=0, conlim=0, iter_lim=30)[0],
        lambda: pylops.optimization.basic.cgls(pylops.MatrixMult(kernel), data, niter=30, tol=0)[0],
        repeats=7,
    )
    accuracy, memory = (
        f"same model to {relative_gap(*models[:2]):.0e}",
        peak_megabytes(lambda: gradients(kernel, data)),
    )
    return Row(task, "LSQR or PyLops", min(peers) / mine, accuracy, memory)


def growth():
    small, large = scan()[:2], scan(276, 387)[:2]
    factor = large[0].nnz / small[0].nnz
    for name, run in (("Kaczmarz", sweeps), ("CG", gradients)):
        seconds = race(lambda run=run: run(*small), lambda run=run: run(*large))[0]
        memory = [
            peak_megabytes(lambda run=run, given=given: run(*given)) for given in (small, large)
        ]
        note = f"time x {seconds[1] / seconds[0]:.1f}, memory x {memory[1] / memory[0]:.1f}"
        task = f"{name} on {factor:.1f} times the non-zeros"
        yield Row(
            task,
            "12 times the small run",
            12 * seconds[0] / seconds[1],
            note,
            memory[1],
        )
