"""What every loss provides to the solvers, the errors, the bands and the bootstrap."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from skinv._core.typing import Array
from skinv._core.warnings import Notice

# The least variance or probability. Its inverse can still be squared.
TINY = 1e-140


class Derivatives(NamedTuple):
    """Of half the misfit of each datum, by its prediction."""

    score: Array  # minus the first derivative
    curvature: Array  # the second derivative, which may be zero or negative
    # A positive curvature that is safe far from the minimum. Its parabola is least at the datum,
    # so it is the weight of iteratively reweighted least squares.
    irls_weight: Array


@dataclass
class FittedData:
    """Data and their predictions at a solution, in units of sigma, with a row for each problem.

    `weight`, `counts` and `scale` may have one row for all.
    """

    y: Array
    predicted: Array
    weight: Array  # multiplies each datum's misfit, and includes `counts`
    counts: Array  # how often each datum occurs: 0 if it is left out
    scale: Array  # of a robust loss, as a column
    response: Array | None  # which response each datum belongs to, if there are several
    n_params: int
    noise_is_known: bool
    scale_is_estimated: bool = False  # it is the noise level that a pilot fit found

    @cached_property
    def residual(self) -> Array:
        return self.y - self.predicted

    @property
    def n_used(self) -> Array:
        return self.counts.sum(axis=1) + np.zeros(len(self.y))


@dataclass
class Information:
    """What the data say of their predictions, from which the errors of the parameters follow.

    With J the Jacobian and W the diagonal matrix of `curvature` times the weights, the covariance
    is `dispersion * inv(J'WJ)`. Where `excess` is given it is the sandwich estimate
    `dispersion * inv(J'WJ) J'(excess W)J inv(J'WJ)`.
    """

    curvature: Array | None = None  # the expected curvature of each datum's misfit; None for 1
    dispersion: Array | float = 1.0  # before it is corrected for the degrees of freedom
    is_estimated: Array | bool = False  # the dispersion comes from the residuals
    excess: Array | None = None  # the variance of each score, over dispersion * curvature
    noise_level: Array | float | None = 1.0  # None for the square root of the dispersion
    response_levels: Array | None = None  # each response's noise, relative to the noise level
    use_hessian: Array | bool = False  # `curvature` is rough, and the cost's Hessian is better


class Loss(ABC):
    """A misfit, as -2 log likelihood for one datum.

    Arrays have a row for each problem. `y` is the data and `f` their prediction, both in units of
    sigma. `scale` is a column, and matters to robust losses alone.
    """

    name: str
    # Chi-square. Solvers take shortcuts for it, and fold the weights into the residuals.
    is_squared: ClassVar[bool] = False
    # It expects outliers, so a fit is judged by the bulk of its residuals.
    is_robust: ClassVar[bool] = False
    # It has a `loss_scale`, which is the noise level unless the user gives one.
    has_scale: ClassVar[bool] = False
    # It has a corner at the datum. Solvers round that over `scale`, which they shrink in stages.
    has_corner: ClassVar[bool] = False
    # Where those stages end, as a share of a typical residual.
    rounding: ClassVar[float] = 0.0
    # It is a likelihood that fixes the noise by itself, so sigma has no meaning with it.
    sets_noise: ClassVar[bool] = False
    # It is zero for a perfect fit, and about 1 for each degree of freedom of a sound one. The
    # loss of a datum also depends on that datum alone.
    is_deviance: ClassVar[bool] = True
    # The samples are in X, and there is no y.
    takes_y: ClassVar[bool] = True
    # With noise of size s, the misfit is proportional to s to this power; None if to no power.
    degree: ClassVar[int | None] = None
    # The least and the greatest value that a prediction or a datum can have.
    limits: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    # `draw` can make new data.
    can_draw: ClassVar[bool] = False
    # A weight divides the variance of its datum, and does not multiply its misfit.
    weights_are_precisions: ClassVar[bool] = False
    # A weight is a number of trials, and new data have as many as the fitted ones.
    weights_are_trials: ClassVar[bool] = False
    # The likelihood may rise without end as a parameter goes to infinity.
    may_separate: ClassVar[bool] = False
    # `value` and `derivatives` are elementwise NumPy, and so can be traced along with the model.
    is_traceable: ClassVar[bool] = False
    # The `irls_weight` of a datum is its information, so the last traced step gives the errors too.
    steps_by_information: ClassVar[bool] = False
    # In traced steps, the share of the safe weight in the curvature. The rest is the true one.
    irls_share: ClassVar[float] = 1.0

    def scale_at(self, y: Array, f: Array, weight: Array | None, scale: Array) -> Array:
        """The `scale` that `value` and `derivatives` get, for a loss that fits its own."""
        return scale

    @abstractmethod
    def value(self, y: Array, f: Array, scale: Array) -> Array:
        """The misfit of each datum; NaN where the prediction is impossible."""

    @abstractmethod
    def derivatives(self, y: Array, f: Array, scale: Array) -> Derivatives:
        """What Newton's method needs."""

    def standardised(self, y: Array, f: Array, scale: Array) -> Array:
        """Each residual over its standard deviation, as the loss sees it: Pearson's residual."""
        score, _, irls_weight = self.derivatives(y, f, scale)
        return np.where(irls_weight > 0, score / np.sqrt(irls_weight), 0)

    @abstractmethod
    def information(self, fit: FittedData) -> Information:
        """What the errors of the parameters need."""

    def allow_for_leverage(
        self, information: Information, fit: FittedData, leverage: Callable[[], Array]
    ) -> Information:
        """The information revised, now that it is known how far each datum pulls its prediction."""
        return information

    @abstractmethod
    def deviance(self, fit: FittedData, misfit: Array) -> Array:
        """-2 log likelihood of each problem, with its constants, for data in units of sigma."""

    def check_data(self, y: Array, rows: Array) -> None:
        """Refuse data that this loss cannot describe. `rows` holds the row of each datum."""
        return None

    def check_unweighted(self, y: Array, rows: Array) -> None:
        """As `check_data`, for data that were given without weights."""
        return None

    def check_model(self, X: Array, curve: Callable[[Array], Array]) -> list[Notice]:
        """Doubts about a fitted `curve`, as a function of X, that only this loss can have."""
        return []

    def best_predictions(self, y: Array) -> Array:
        """The prediction that suits each datum best, at which the search for a start aims."""
        return y

    def start_variance(self, y: Array) -> Array | float:
        """Variances with which least squares stands in for the loss while a start is sought."""
        return 1.0

    def variance(self, f: Array) -> Array:
        """Of a new datum of weight 1, for a loss that sets its own noise."""
        raise ValueError(
            "This loss gives no noise level, which a prediction band needs. For a single fit, pass "
            "sigma to predict_interval."
        )

    def confidence_band(self, f: Array, reach: Array) -> Array:
        """The lower and upper ends, on a new first axis, for errors that reach so far from f."""
        return np.clip(np.stack([f - reach, f + reach]), *self.limits)

    def draw(self, rng: np.random.Generator, f: Array, weight: Array | float = 1.0) -> Array:
        """New data around their predictions, for a loss that `can_draw`."""
        raise NotImplementedError

    def depends_on_residuals_alone(self, y: Array, f: Array) -> bool:
        """Whether noise that is added to the predictions makes data of the right kind."""
        return not self.sets_noise

    def centre(self, residuals: Array, scale: float) -> Array:
        """The constant that fits each column of residuals best. A bootstrap takes it off."""
        return residuals.mean(axis=0)

    def unshrink(
        self, residuals: Array, leverage: Callable[[], Array], noise_level: float
    ) -> Array | None:
        """The noise before the fit shrank it; None if the rules of least squares hold."""
        return None
