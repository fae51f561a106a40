"""
Pore sizes of a sandstone
=========================

The NMR echoes of water in a rock are a sum of decays, with a time T2 for each pore size. Undoing
that sum is severely ill-posed; positivity and the automatic alpha make it stable. The band
allows for the bias of regularising.

Data: Bunter sandstone, from NMRInversions.jl.
"""

import matplotlib.pyplot as plt
import numpy as np
from data_folder import find

from skinv import TikhonovRegressor
from skinv.plot import ModelDisplay

SOURCE = "example_data/geospec_txt/ in the GitHub repository aris-mav/NMRInversions.jl"
t, _, real, imaginary = np.loadtxt(find("nmr_sandstone/CPMG_bunter.txt", SOURCE), skiprows=168).T
echoes = real + 1j * imaginary
signal = (echoes * np.exp(-1j * np.angle(echoes[:50].sum()))).real

T2 = np.logspace(-2, 4, 121)
kernel = np.exp(-t[:, None] / T2)
fit = TikhonovRegressor(positive=True).fit(kernel, signal)
share = fit.coef_ / fit.coef_.sum()
log_mean = np.exp(share @ np.log(T2))
print(f"alpha = {fit.alpha_:.3g}, log-mean T2 = {log_mean:.2f} ms (the instrument: 12.78 ms)")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.semilogx(t, signal, ".", ms=2, color="0.6", label="echoes")
left.plot(t, fit.predict(kernel), label="fit")
left.set(xlabel="time (ms)", ylabel="magnetisation (instrument units)")
left.legend()
ModelDisplay.from_estimator(fit, T2, label="T2 (ms)", ax=right)
right.axvline(log_mean, color="C3", lw=1, label=f"log mean {log_mean:.1f} ms")
right.set(xscale="log", ylabel="magnetisation (instrument units)")
right.legend()
plt.show()
