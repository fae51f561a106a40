"""Problems whose model is an image."""

from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skinv._core.arguments import check_count, check_number
from skinv._core.data.arrays import as_finite
from skinv._core.typing import Array, Seed
from skinv.operators import Convolution, parallel_beam

from ._common import check_size, midpoints, observe_linear

# The density added, the centre, the half-axes and the tilt of each ellipse of a head-like object.
_ELLIPSES = [
    (1.0, (0.0, 0.0), (0.72, 0.9), 0.0),
    (-0.6, (0.0, 0.0), (0.62, 0.8), 0.0),
    (-0.3, (0.24, 0.02), (0.12, 0.33), -0.3),
    (-0.3, (-0.24, 0.0), (0.15, 0.38), 0.3),
    (0.3, (0.0, 0.48), (0.22, 0.18), 0.0),
    (0.5, (0.05, -0.55), (0.12, 0.08), 0.0),
]


def _image(image: Any, size: int) -> Array:
    """The user's image, or else a phantom of ellipses."""
    if image is not None:
        given = as_finite("image", image)
        if given.ndim != 2:
            raise ValueError(f"image must be 2-D; got shape {given.shape}. Convert it to grey.")
        return given.copy()
    check_size(check_count("size", size, 2), size, 2)
    axis = midpoints(-1, 1, size)
    # Pixels are points of the complex plane, where a rotation is a product.
    places = axis - 1j * axis[:, None]
    phantom = np.zeros((size, size))
    for density, centre, (across, along), tilt in _ELLIPSES:
        turned = (places - complex(*centre)) * np.exp(-1j * tilt)
        phantom += density * (np.hypot(turned.real / across, turned.imag / along) < 1)
    return phantom


def make_deblurring(
    size: int = 64,
    *,
    blur: float = 2.0,
    boundary: str = "periodic",
    image: Any = None,
    noise: float = 0.01,
    random_state: Seed = None,
) -> Bunch:
    """An image seen through a Gaussian point spread function of unit sum.

    Parameters
    ----------
    size : int, default=64
        The side of the built-in image, which is made of flat ellipses.
    blur : float, default=2.0
        The Gaussian's standard deviation in pixels.
    boundary : str, default="periodic"
        As for `skinv.operators.Convolution`.
    image : array-like, optional
        A grey image of your own.
    noise : float, default=0.01
        The noise's standard deviation, as a share of the data's root mean square.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X`` and ``kernel`` (an operator), flat ``data`` and ``truth``, ``sigma`` and ``shape``.
    """
    truth = _image(image, size)
    # The Gaussian is cut off at four standard deviations.
    reach = int(np.ceil(4 * check_number("blur", blur)))
    check_size(2 * reach + 1, 2 * reach + 1)
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / blur) ** 2)
    kernel = Convolution(np.outer(profile, profile) / profile.sum() ** 2, truth.shape, boundary)
    return observe_linear(kernel, truth.ravel(), noise, random_state, shape=truth.shape)


def make_tomography(
    size: int = 64,
    n_angles: int = 60,
    *,
    image: Any = None,
    noise: float = 0.01,
    random_state: Seed = None,
) -> Bunch:
    """Parallel-beam X-ray projections of an image.

    Parameters
    ----------
    size : int, default=64
        The side of the built-in image, which is made of flat ellipses.
    n_angles : int, default=60
        Projections, over half a turn.
    image : array-like, optional
        A grey image of your own.
    noise : float, default=0.01
        The noise's standard deviation, as a share of the data's root mean square.
    random_state : int or Generator, optional
        The seed.

    Returns
    -------
    Bunch
        ``X`` and ``kernel`` (sparse), flat ``data`` and ``truth``, ``sigma`` and ``shape``.
    """
    truth = _image(image, size)
    kernel = parallel_beam(truth.shape, n_angles)
    return observe_linear(kernel, truth.ravel(), noise, random_state, shape=truth.shape)
