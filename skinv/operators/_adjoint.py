"""The test that an operator's adjoint is right."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from skinv._core.arguments import make_generator
from skinv._core.typing import Array, Seed


def _fits_single_precision(values: Array) -> bool:
    return np.array_equal(values, values.real.astype(np.float32))


def dot_test(operator: Any, rtol: float | None = None, random_state: Seed = 0) -> bool:
    """Check an operator's adjoint on random vectors.

    ``v @ (A @ u)`` must equal ``(A.T @ v) @ u``. Every linear estimator runs this on an
    operator before it fits.

    Parameters
    ----------
    operator : LinearOperator or matrix
        A SciPy or PyLops operator.
    rtol : float, optional
        The allowed mismatch, relative to the size of such a product. By default 1e-8, or 1e-3
        for an operator that computes in single precision.
    random_state : int or Generator, default=0
        The seed.

    Returns
    -------
    bool
        True. A failure raises a ValueError that gives the mismatch.

    Examples
    --------
    >>> from skinv.operators import Convolution, dot_test
    >>> dot_test(Convolution([1, 2, 4], 10, boundary="reflect"))
    True
    """
    operator = aslinearoperator(operator)
    rng = make_generator(random_state)
    # One pair of vectors could hide a mismatch by chance.
    for _ in range(2):
        u = rng.standard_normal(operator.shape[1])
        v = rng.standard_normal(operator.shape[0])
        # The operator may change its input, or reuse its output.
        forward = np.asarray(operator.matvec(u.copy())).copy()
        try:
            backward = np.asarray(operator.rmatvec(v.copy()))
        except NotImplementedError as error:
            raise ValueError("The operator has no adjoint. Give it an rmatvec.") from error
        if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
            raise ValueError("The operator returns NaN or inf for finite input. Check its entries.")
        size = np.linalg.norm(forward) + np.linalg.norm(backward)
        mismatch = abs(np.vdot(v, forward) - np.vdot(backward, u))
        # An operator may compute in single precision whatever dtype it declares.
        is_single = (
            operator.dtype == np.float32
            or _fits_single_precision(forward)
            or _fits_single_precision(backward)
        )
        default_rtol = 1e-3 if is_single else 1e-8
        if mismatch > (rtol or default_rtol) * size:
            raise ValueError(
                f"The operator's adjoint is wrong: v . (A u) and (A.T v) . u differ by "
                f"{mismatch / size:.2g} of their size. rmatvec must be the exact transpose of "
                "matvec."
            )
    return True
