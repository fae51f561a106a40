"""
A map of Australia's crust
==========================

Surface waves crossed the continent along 15,661 paths. Their mean slownesses give the speed in
11,916 cells, and the kernel stays sparse.

The paths of one station share its errors. Those fit the kernel so well that no residual shows
them, and an automatic alpha maps them as speckle. So alpha is chosen by holding out whole stations.

Data: Magrini et al. (2023).
"""

import matplotlib.pyplot as plt
import numpy as np
from data_folder import find
from matplotlib.collections import PolyCollection
from scipy import sparse

from skinv import TikhonovRegressorCV

SOURCE = "data/sw_tomography/ in the GitHub repository inlab-geo/cofi-examples"
stored = np.load(find("australia_surface_waves/sw_tomography.npz", SOURCE))
kernel, roughness = (
    sparse.csr_array(
        (stored[f"{name}_data"], stored[f"{name}_indices"], stored[f"{name}_indptr"]),
        tuple(stored[f"{name}_shape"]),
    )
    for name in ("jac", "R")
)

stations = np.unique(stored["station_coords"].reshape(-1, 2), axis=0, return_inverse=True)[1]
held_out = [(stations.reshape(-1, 2) % 4 == fold).any(axis=1) for fold in range(4)]
folds = [(np.flatnonzero(~paths), np.flatnonzero(paths)) for paths in held_out]
fit = TikhonovRegressorCV(np.logspace(-6, -3, 13), folds, penalty=roughness)
fit.fit(kernel, stored["slowness"])
print(f"alpha = {fit.alpha_:.3g}, R² = {fit.score(kernel, stored['slowness']):.3f}")

crossed = kernel.sum(axis=0) > 0
corners = stored["grid_mesh"][crossed][:, [[2, 0], [3, 0], [3, 1], [2, 1]]]
figure, ax = plt.subplots(figsize=(7.5, 5.5), layout="constrained")
cells = PolyCollection(
    corners, array=1e-3 / fit.coef_[crossed], cmap="RdBu", clim=(2.7, 3.6), edgecolors="face"
)
ax.add_collection(cells)
ax.autoscale()
ax.set(
    xlabel="longitude (°E)",
    ylabel="latitude (°N)",
    aspect=1.1,
    facecolor="0.85",
    title="Speed of surface waves (grey where no path crosses)",
)
figure.colorbar(cells, label="phase velocity (km/s)", extend="both", shrink=0.8)
plt.show()
