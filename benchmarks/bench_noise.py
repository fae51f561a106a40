"""What fitting the noise costs in a batch."""

import numpy as np
from harness import Row, peak_megabytes, race
from noise import CURVES, simulate

import skinv


def _noise_row(noise):
    model, x, truth = CURVES["decay"]
    sets = simulate(noise, model(x, *truth), 10_000)

    def batch(noise_model):
        inner = skinv.NewtonInverter(model, truth, noise_model=noise_model)
        return lambda: skinv.BatchInverter(inner, x).fit(sets)

    (white, auto), (_, fit) = race(batch("white"), batch("auto"))
    kinds, counts = np.unique(fit.noise_model_, return_counts=True)
    taken = f"{counts.max() / len(sets):.0%} taken as {kinds[counts.argmax()]}"
    task = f'10,000 sets, {noise} noise, noise_model="auto"'
    return Row(task, 'noise_model="white"', white / auto, taken, peak_megabytes(batch("auto")))


def fitted_noise():
    yield from map(_noise_row, ["white", "proportional", "AR 0.8"])
