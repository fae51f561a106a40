"""
The smoothest earth under a magnetotelluric sounding
====================================================

Fifty layers are far more than 85 frequencies can determine. Occam's inversion takes the smoothest
resistivity profile that fits the data within their errors. The resolution shows over which depths
each layer is really an average.

Data: Hoël Seillé and the Espresso contributors; Coompana Province, South Australia.
"""

import matplotlib.pyplot as plt
import numpy as np
from data_folder import find

from skinv import GaussianPrior, NewtonInverter

SOURCE = "src/espresso/contrib/magnetotelluric_1D/data/ in the GitHub repository inlab-geo/espresso"
DEPTHS = np.geomspace(5, 2e5, 49)


def response(frequency, log_rho):
    """Log apparent resistivity and phase, by carrying the impedance up from the half-space."""
    omega_mu = 8e-7 * np.pi**2 * frequency
    impedance = np.sqrt(1j * omega_mu * 10 ** log_rho[-1])
    for rho, thickness in zip(10 ** log_rho[-2::-1], np.diff(DEPTHS, prepend=0)[::-1]):
        own = np.sqrt(1j * omega_mu * rho)
        tanh = np.tanh(own * thickness / rho)
        impedance = own * (impedance + own * tanh) / (own + impedance * tanh)
    return np.stack([np.log10(abs(impedance) ** 2 / omega_mu), np.angle(impedance, deg=True)], -1)


table = np.loadtxt(find("mt_sounding/16-A_KN2.dat", SOURCE), skiprows=1)
frequency, rho, rho_error, phase, phase_error = table.T
sigma = np.c_[np.maximum(rho_error / rho, 0.05) / np.log(10), np.maximum(phase_error, 1.4324)]

smoothest = GaussianPrior(penalty="gradient", alpha="discrepancy")
fit = NewtonInverter(response, np.full(50, 2.0), prior=smoothest)
fit.fit(frequency, np.c_[np.log10(rho), phase], sigma=sigma)
print(f"alpha {fit.alpha_:.1f}, chi-square {fit.misfit_:.1f}, {fit.n_evaluations_} evaluations")

_, (data, model, resolution) = plt.subplots(1, 3, figsize=(11, 4), layout="constrained")
data.errorbar(frequency, rho, rho * np.log(10) * sigma[:, 0], fmt="k.", ms=3, elinewidth=0.5)
data.loglog(frequency, 10 ** fit.predict(frequency)[:, 0], zorder=3)
data.set(xlabel="frequency (Hz)", ylabel="apparent resistivity (Ω m)")
tops = np.r_[DEPTHS[0] ** 2 / DEPTHS[1], DEPTHS]
model.fill_betweenx(tops, *10 ** fit.conf_int().T, alpha=0.3, lw=0)
model.loglog(10**fit.params_, tops)
model.set(xlabel="resistivity (Ω m), with its 95% interval", ylabel="depth (m)", ylim=(2e5, 4))
for layer in (12, 24, 36):
    resolution.semilogy(fit.resolution_matrix([layer])[0], tops, label=f"at {tops[layer]:,.0f} m")
resolution.set(xlabel="weight in the estimate", ylim=(2e5, 4))
resolution.legend()
plt.show()
