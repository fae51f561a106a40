"""
The Sun's rotation with depth
=============================

Rotation splits the frequencies of the Sun's sound waves. The first splitting coefficient of a
mode is the rotation rate averaged over the depths that it visits, and over latitude. The kernels
here come from the ray approximation, so the profile is a sketch, and not a published result.

Data: NASA/SDO and the HMI science team; Model S by Christensen-Dalsgaard et al. (1996).
"""

import matplotlib.pyplot as plt
import numpy as np
from data_folder import find

from skinv import TikhonovRegressor

HMI = "mode-params/ in the GitHub repository samarth-kashyap/globalHelioseismology"
modes = np.loadtxt(find("hmi_splittings/hmi.6328.36", HMI))
# Modes of order 0 are surface waves, which no ray describes.
degree, _, frequency, a1, sigma = modes[(modes[:, 48] > 0) & (modes[:, 1] > 0)][
    :, [0, 1, 2, 12, 48]
].T

MODEL_S = "tests/data/ in the GitHub repository warrickball/tomso"
lines = find("solar_model_s/modelS.fgong", MODEL_S).read_text().splitlines()[5:]
numbers = np.array(
    [float(line[i : i + 16]) for line in lines for i in range(0, len(line) - 15, 16)]
)
r, pressure, density, gamma = numbers[15:].reshape(-1, 25)[-2::-1, [0, 3, 4, 9]].T
speed, edges = np.sqrt(gamma * pressure / density), np.linspace(0, 1, 101) ** 0.7

turning = np.interp(2e-6 * np.pi * frequency / (degree + 0.5), (speed / r)[::-1], r[::-1])
kernel, u = np.empty((len(a1), 100)), (np.arange(5000) + 0.5) / 5000
for row, deepest in zip(kernel, turning):
    # Points bunch towards the turning point, where the time spent is singular.
    radius = deepest + (numbers[1] - deepest) * u**2
    horizontal = np.interp(radius, r, speed / r) / np.interp(deepest, r, speed / r)
    time = u / (np.interp(radius, r, speed) * np.sqrt(np.maximum(1 - horizontal**2, 1e-12)))
    row[:] = np.histogram(radius / numbers[1], edges, weights=time / time.sum())[0]

# The approximation's own error, about 0.3 nHz, is larger than many of the measured ones.
fit = TikhonovRegressor(penalty="gradient").fit(kernel, a1, sigma=np.hypot(sigma, 0.3))
print(f"{len(a1)} modes, alpha = {fit.alpha_:.3g}, chi-square per mode {fit.misfit_ / len(a1):.2f}")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(turning / numbers[1], a1, ".", ms=2, color="0.6", label="measured")
left.plot(turning / numbers[1], fit.predict(kernel), ".", ms=1, label="fit")
left.set(xlabel="turning point / solar radius", ylabel="a1 (nHz)", xlim=(0.2, 1), ylim=(425, 450))
left.legend(markerscale=5)
middle = (edges[1:] + edges[:-1]) / 2
right.plot(middle, fit.coef_)
right.fill_between(
    middle,
    fit.coef_ - 2 * fit.stderr_,
    fit.coef_ + 2 * fit.stderr_,
    alpha=0.3,
    label="noise, 2 std. errors",
)
right.axvline(0.713, color="0.5", ls=":", label="base of the convection zone")
right.set(xlabel="radius / solar radius", ylabel="rotation rate (nHz)", xlim=(0.2, 1))
right.legend(loc="upper left")
plt.show()
