"""Random spectra whose peaks the eye can tell apart."""

import numpy as np

from skinv.models import Exponential, Gaussian, Lorentzian, Polynomial, PseudoVoigt


def random_spectrum(seed):
    """The model, x, y and the true parameters, in units of any size."""
    rng = np.random.default_rng(seed)
    count, shape = rng.integers(2, 7), [Gaussian, Gaussian, Lorentzian, PseudoVoigt][seed % 4]
    x_unit, y_unit = 10.0 ** rng.integers(-6, 7, 2)
    x = (rng.choice([0, 3]) + np.linspace(0, 1, rng.integers(150, 600))) * x_unit
    while True:
        centres, widths = np.sort(rng.uniform(0.07, 0.93, count)), rng.uniform(0.007, 0.04, count)
        if (np.diff(centres) > 1.4 * (widths[1:] + widths[:-1])).all():
            break
    sign = -1 if seed % 7 == 0 else 1
    peaks = [
        [sign * rng.uniform(0.2, 1) * y_unit, x[0] + centre * x_unit, width * x_unit, 0.4]
        for centre, width in zip(centres, widths)
    ]
    level, slope = rng.uniform(0, 1, 2) * y_unit
    background, own = [
        (Polynomial(0), [level]),
        (Polynomial(1), [level, slope / x_unit]),
        (Exponential(), [(level + y_unit / 3) * np.exp(2 * x[0] / x_unit), 2 / x_unit]),
    ][seed % 3]
    model = sum(shape(name) for name in "abcdef"[:count]) + background
    truth = [value for peak in peaks for value in peak[: len(shape().param_names)]] + own
    return (
        model,
        x,
        model(x, *truth) + rng.normal(0, rng.uniform(0.005, 0.03) * y_unit, len(x)),
        truth,
    )
