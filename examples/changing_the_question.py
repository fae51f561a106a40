"""
Why linearising, or swapping x and y, changes the answer
========================================================

A fit assumes where the noise is. Taking logarithms, or regressing x on y, assumes something else.
"""

import matplotlib.pyplot as plt
import numpy as np

from skinv import LinearizedInverter, NewtonInverter, OrthogonalDistanceInverter

rng = np.random.default_rng(3)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

# The noise is the same everywhere, so the logarithm blows it up in the tail.
t = np.linspace(0, 5, 40)
d = np.abs(2 * np.exp(-0.9 * t) + rng.normal(0, 0.06, 40))
left.plot(t, d, "k.", label="data, true rate 0.9 / s")
for label, estimator in {
    "least squares": NewtonInverter(lambda t, a, b: a * np.exp(b * t), [1, -1]),
    "logarithm": LinearizedInverter(reweight=False),
    "logarithm, reweighted": LinearizedInverter(),
}.items():
    left.plot(t, estimator.fit(t, d).predict(t), label=f"{label}: {-estimator.params_[1]:.2f}")
left.set(xlabel="time (s)", ylabel="signal (V)")
left.legend()


def line(x, a, b):
    return a + b * x


# Both coordinates are noisy. Blaming one alone flattens the line towards that axis.
x, y = rng.normal(np.linspace(0, 4, 200), 0.8, (2, 200))
forward, backward = NewtonInverter(line).fit(x, y), NewtonInverter(line).fit(y, x)
both = OrthogonalDistanceInverter(line).fit(x, y, sigma=0.8, sigma_x=0.8)
ends = np.array([-1.0, 5])
right.plot(x, y, ".", color="0.6", label="data, true slope 1")
right.plot(ends, forward.predict(ends), label=f"y on x: {forward.params_[1]:.2f}")
right.plot(backward.predict(ends), ends, label=f"x on y: {1 / backward.params_[1]:.2f}")
right.plot(ends, both.predict(ends), label=f"errors in both: {both.params_[1]:.2f}")
right.set(xlabel="first gauge (mm)", ylabel="second gauge (mm)", ylim=(-2.5, 8))
right.legend(loc="upper left")
plt.show()
