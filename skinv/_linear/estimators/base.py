"""The fit that all linear estimators share. A method supplies `_solve`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags

from skinv._core.arguments import check_number, check_option
from skinv._core.base import FIT_REQUEST, Regressor
from skinv._core.data.arrays import as_finite, flatten, mask_missing
from skinv._core.data.observations import as_prediction, prepare_arguments
from skinv._core.data.tables import omits_nan
from skinv._core.data.units import in_unit, unit_of
from skinv._core.losses import RESIDUAL_LOSSES, read_loss
from skinv._core.losses.m_estimator import MEstimator
from skinv._core.many.clones import (
    CloneFitter,
    one_fit,
    refuse_counts_with_covariance,
    values_of_any,
)
from skinv._core.many.protocol import Errors, FitCall, Fits, FittedValues, Fitter
from skinv._core.model.calling import Convention
from skinv._core.model.constraints import read_constraints
from skinv._core.model.forward import ForwardModel
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._linear.alpha.noise_models import WHITE, read_noise_model
from skinv._linear.direct.choosing import describe_noise
from skinv._linear.direct.frame import seam_notices, within_frame
from skinv._linear.iterative.counts import Counting
from skinv._linear.iterative.reweighting import LinearSolve, Reweighting
from skinv._linear.problem.box import read_box
from skinv._linear.problem.fit import LinearFit, complete, stack
from skinv._linear.problem.kernel import (
    LinearData,
    grid_of,
    is_complex,
    read_kernel,
    read_linear_data,
)
from skinv._linear.problem.problem import LinearProblem
from skinv._linear.problem.regulariser import Regulariser
from skinv.operators import Convolution
from skinv.operators._difference import read_shape

LINEAR_REQUEST = FIT_REQUEST | {"background": True}


class _FittedModel:
    """The attributes that `fit` sets. With a 2-D y, the public ones have a row for each set.

    They stand on a plain base class, here and in each estimator, so as not to become arguments.
    """

    coef_: Array
    intercept_: float
    misfit_: float
    converged_: bool
    loss_scale_: float
    noise_model_: str
    noise_params_: dict[str, float]
    noise_level_: float
    param_names_: list[str]
    _several: bool
    _image_shape: tuple[int, ...] | None
    _convention_state: dict[str, Any] | None
    _y_unit: Any
    # With a column for each data set. If it has a row for each datum, so has the model's own data.
    _background: Array | None = None
    _fitted_data: Array | None = None


def _stacked_attributes(fits: list[LinearFit], several: bool) -> dict[str, Any]:
    """The attributes that the fits of all data sets have."""
    names = [name for name in fits[0].fitted if all(name in fit.fitted for fit in fits)]
    return {name: stack([fit.fitted[name] for fit in fits], several) for name in names}


def _kept_background(data: LinearData, coef: Array) -> dict[str, Any]:
    """A background that varies belongs to its rows, and the model's data identify those."""
    assert data.background is not None
    background = data.background.T
    if (background == background[0]).all():
        return {"_background": background[:1].copy()}
    return {"_background": background.copy(), "_fitted_data": data.kernel @ np.atleast_2d(coef).T}


@dataclass(eq=False, repr=False, kw_only=True)
class LinearRegressor(_FittedModel, Regressor):
    shape: Any = None
    loss: str = "squared"
    loss_scale: float | str = "auto"
    prior_mean: Any = None
    fit_intercept: bool = False
    forward: Callable[..., Any] | None = None
    n_params: int | None = None
    nan_policy: str = "raise"
    noise_model: str | Sequence[str] = "auto"

    __metadata_request__fit: ClassVar = LINEAR_REQUEST
    # Whether the method minimises a penalised misfit, so that the misfit may be Poisson's.
    _takes_counts: ClassVar[bool] = False

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        sigma: Any = None,
        *,
        background: Any = None,
    ) -> Self:
        """Find the model.

        Parameters
        ----------
        X : array-like, sparse matrix or LinearOperator of shape (n, n_params)
            The kernel; or, with `forward`, its auxiliary variables. It may be complex, but the
            model is real.
        y : array-like of shape (n,) or (n, n_sets)
            The data, or several sets that are each fitted apart; or one image, in its own shape.
            Masked entries are left out.
        sample_weight : array-like of shape (n,), optional
            Relative weights. Zero drops a row.
        sigma : float or array-like, optional
            Known noise: a standard deviation, one for each datum, or a covariance matrix.
        background : float or array-like, optional
            A known part of the data, which are then expected to be ``X @ m + background``.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight, sigma, background)

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, sigma: Any, background: Any, **options: Any
    ) -> Self:
        # Shared arguments and the method's own are all checked before any work is done.
        self._check_arguments()
        with np.errstate(all="ignore"):
            given = {"X": X, "y": y, "sample_weight": sample_weight, "sigma": sigma}
            kernel, y, sample_weight, sigma = prepare_arguments(given, omits_nan(self))
            data = read_linear_data(kernel, y, sample_weight, sigma, self.forward, self.n_params)
            data.background = self._read_background(data, background, unit_of(given["y"]))
            problems = [within_frame(problem) for problem in self._problems(X, data, **options)]
            with Progress(type(self).__name__, verbose=getattr(self, "verbose", False)) as progress:
                problems, fits = self._solve_all(problems, progress)
            sets = [(problem, row) for problem in problems for row in range(len(problem.data))]
            for (problem, column), fit in zip(sets, fits):
                complete(problem, column, fit)
                describe_noise(problem, column, fit)
            fits[0].notices = seam_notices(problems[0]) + fits[0].notices
        fitted = _stacked_attributes(fits, data.several)
        fitted.update(
            n_features_in_=data.n_features,
            _several=data.several,
            _image_shape=data.image_shape,
            _convention_state=None,
            _y_unit=unit_of(given["y"]),
        )
        if data.convention is not None:
            fitted.update(param_names_=data.names, _convention_state=dict(vars(data.convention)))
        if background is not None:
            fitted |= _kept_background(data, fitted["coef_"])
        # A notice that several data sets share is given once.
        notices = list(dict.fromkeys(notice for fit in fits for notice in fit.notices))
        self._commit(X, fitted | self._remember(problems, fits), notices)
        return self

    def _check_arguments(self) -> None:
        check_option("fit_intercept", self.fit_intercept, (True, False))
        check_option("positive", getattr(self, "positive", False), (True, False))
        check_option("loss", self.loss, (*RESIDUAL_LOSSES, "poisson"))
        if self.loss == "poisson" and not self._takes_counts:
            raise ValueError(
                f"{type(self).__name__} does not take loss='poisson'. Use TikhonovRegressor, "
                "MaxEntropyRegressor, TotalVariationRegressor, or MARTRegressor(update='em')."
            )
        if not (isinstance(self.loss_scale, str) and self.loss_scale == "auto"):
            check_number("loss_scale", self.loss_scale)

    def _read_background(self, data: LinearData, given: Any, unit: Any) -> Array | None:
        if given is None and self.loss != "poisson":
            return None
        if self.loss == "poisson" and data.kernel.shape[0] != data.n_rows:
            raise ValueError("loss='poisson' needs one real response. Put the others in more rows.")
        return data.read_background(in_unit("background", 0.0 if given is None else given, unit))

    def _regulariser(self, X: Any, size: int) -> Regulariser:
        given = (grid_of(X, "model_shape", "dims") or size) if self.shape is None else self.shape
        shape = read_shape(given)
        if math.prod(shape) != size:
            raise ValueError(
                f"shape={shape} has {math.prod(shape)} cells, but there are {size} parameters."
            )
        return Regulariser(
            penalty=getattr(self, "penalty", "identity"),
            cov=getattr(self, "prior_cov", None),
            shape=shape,
            periodic=isinstance(X, Convolution) and X.boundary == "periodic",
            spacing=getattr(self, "spacing", None),
        )

    def _mean(self, size: int) -> Array:
        mean = as_finite("prior_mean", 0.0 if self.prior_mean is None else self.prior_mean)
        if mean.size not in (1, size):
            raise ValueError(f"prior_mean has {mean.size} values, but there are {size} parameters.")
        return np.zeros(size) + mean.ravel()

    def _noise_kinds(self, data: LinearData) -> tuple[str, ...] | None:
        kinds = read_noise_model(self.noise_model)
        if kinds and WHITE not in kinds and any(noise.is_correlated for noise, _ in data.groups):
            raise ValueError(
                f"noise_model={self.noise_model!r} cannot be fitted when sigma is a covariance "
                "matrix, which states the noise in full. Drop one of the two."
            )
        return kinds

    def _problems(self, X: Any, data: LinearData, **options: Any) -> list[LinearProblem]:
        """A problem for each group of data sets. `options` are a method's own arguments of fit.

        Not every method has a penalty, bounds or threads, so those are read with a default.
        """
        n_values, size = data.kernel.shape
        data_shape = data.image_shape or grid_of(X, "data_shape", "dimsd")
        if n_values != data.n_rows:
            if self.fit_intercept:
                raise ValueError(
                    "fit_intercept needs one real response. Put the constant in forward."
                )
            # Each response, or each part of complex data, is a line of its own.
            data_shape = (data.n_rows, n_values // data.n_rows)
        bounds = getattr(self, "bounds", None)
        positive = getattr(self, "positive", False)
        make_problem = partial(
            LinearProblem,
            regulariser=self._regulariser(X, size),
            mean=self._mean(size),
            noise_kinds=self._noise_kinds(data),
            bounds=read_box(bounds, positive, size, data.names),
            constraints=read_constraints(getattr(self, "constraints", None), size),
            fit_intercept=bool(self.fit_intercept),
            n_jobs=getattr(self, "n_jobs", None),
            source=X,
            data_shape=data_shape,
        )
        if data.background is None:
            return [make_problem(data.kernel, sets, noise) for noise, sets in data.groups]
        ends = np.cumsum([len(sets) for _, sets in data.groups])
        return [
            make_problem(data.kernel, sets - background, noise, background=background)
            for (noise, sets), background in zip(data.groups, np.split(data.background, ends))
        ]

    def _solve_all(
        self, problems: list[LinearProblem], progress: Progress
    ) -> tuple[list[LinearProblem], list[LinearFit]]:
        """A fit for each data set, and the least-squares problems that they answer."""
        loss = read_loss(self.loss)
        if loss.is_squared:
            return problems, [fit for problem in problems for fit in self._solve(problem, progress)]

        def solver_of(estimator: LinearRegressor) -> LinearSolve:
            return lambda problem: next(estimator._solve(problem, progress))

        def frozen_solver(fitted: dict[str, Any], factor: float) -> LinearSolve:
            return solver_of(self._frozen_at(fitted, factor))

        scale = None if isinstance(self.loss_scale, str) else float(self.loss_scale)
        method: Callable[[LinearProblem], Counting | Reweighting] = Counting
        if isinstance(loss, MEstimator):
            method = partial(Reweighting, loss=loss, scale=scale, chooses_alpha=self._chooses_alpha)
        found = [
            method(single).fit(solver_of(self), frozen_solver)
            for problem in problems
            for single in problem.each_set()
        ]
        return [problem for problem, _ in found], [fit for _, fit in found]

    @property
    def _chooses_alpha(self) -> bool:
        """By a rule, or, with no such argument, by cross-validation."""
        return isinstance(getattr(self, "alpha", "cv"), str)

    def _solve(self, problem: LinearProblem, progress: Progress) -> Iterator[LinearFit]:
        """A fit for each of the problem's data sets."""
        raise NotImplementedError

    def _remember(self, problems: list[LinearProblem], fits: list[LinearFit]) -> dict[str, Any]:
        """Further state, for what is computed on demand."""
        return {}

    @property
    def params_(self) -> Array:
        """The same as ``coef_``."""
        self._check_fitted()
        return self.coef_

    def _apply(self, X: Any, coefs: Array) -> tuple[Array, Array | None]:
        """The data of each row of `coefs`, along the last axis, and which rows of X are masked."""
        self._check_fitted()
        if self._convention_state is None:
            X = in_unit("X", X, vars(self).get("_x_unit"))
            kernel, masked = read_kernel(
                mask_missing("X", X) if omits_nan(self) else X, test_adjoint=False
            )
            self._check_features(X, kernel.shape)
            values = kernel @ coefs.T
            if is_complex(X):
                values = values[::2] + 1j * values[1::2]
            return values, masked
        table, masked = self._read_table(X)
        assert self.forward is not None
        model = ForwardModel(self.forward, table, Convention(**self._convention_state))
        return np.stack([model.predict(coef) for coef in coefs], axis=-1), masked

    def _background_at(self, values: Array, given: Any) -> Array:
        """What to add to these data of the model, which have a column for each data set."""
        if given is not None:
            background = as_finite("background", in_unit("background", given, self._y_unit))
            if background.shape == self._image_shape:
                background = background.ravel()
            if background.shape not in ((), values.shape[:1], values.shape):
                raise ValueError(
                    f"background has shape {background.shape}, but X has {len(values)} rows."
                )
            return background[:, None] if background.ndim == 1 else background
        assert self._background is not None
        known = self._fitted_data
        if known is None or (
            known.shape == values.shape
            and np.allclose(known, values, atol=1e-9 * np.abs(known).max())
        ):
            return self._background
        raise ValueError(
            "The background differed from row to row, and these are other rows. Pass theirs to "
            "predict as background. To choose alpha on held-out rows, use TikhonovRegressorCV."
        )

    def predict(self, X: Any, background: Any = None) -> Array:
        """The data that the model gives.

        Parameters
        ----------
        X : array-like, sparse matrix or LinearOperator
            A kernel; or, with `forward`, its auxiliary variables.
        background : float or array-like, optional
            By default that of `fit`. One that differed from row to row serves only the same X.

        Returns
        -------
        ndarray of shape (n,) or (n, n_sets)
            Predicted data; an image, if y was one.
        """
        values, masked = self._apply(X, np.atleast_2d(self.params_))
        if background is not None or self._background is not None:
            values = values + self._background_at(values, background)
        if not self._several:
            values = values[..., 0]
        values = as_prediction(values + self.intercept_, X, masked)
        image = self._image_shape
        return values.reshape(image) if image and values.size == math.prod(image) else values

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        """Refuse, since the bias of this method cannot be estimated.

        Parameters
        ----------
        confidence_level : float, default=0.95
            Not used.

        Returns
        -------
        ndarray
            Never; it raises a ``ValueError`` that says what to use.
        """
        self._check_fitted()
        raise ValueError(
            f"{type(self).__name__} has no intervals that allow for its bias. Use those of "
            "TikhonovRegressor, or BootstrapCI for the scatter alone."
        )

    # The protocol FitsMany.

    def _fitter(self, example: FitCall, own_sigma: bool) -> Fitter:
        return CloneFitter.tried_on(self, example)

    def _refitter(self, call: FitCall, counts: bool, errors: Errors) -> Fitter:
        refuse_counts_with_covariance(self, call, counts)
        return CloneFitter.like(self, call, self._frozen())

    def _as_fits(self, errors: Errors) -> Fits:
        intercepts: Any = np.ravel(self.intercept_) if self.fit_intercept else []
        return one_fit(self, np.r_[self.coef_.ravel(), intercepts], errors, self._reason)

    def _fitted_values(self, call: FitCall) -> FittedValues:
        values = values_of_any(self, call)
        return replace(values, loss=read_loss(self.loss)) if self.loss == "poisson" else values

    def _predict_many(self, X: Any, params: Array) -> Array:
        """Flat predictions for each row of `params`: all the models, then any intercepts."""
        size = self.coef_.size
        count = len(params)
        values = self._apply(X, params[:, :size].reshape(-1, self.coef_.shape[-1]))[0]
        values = values.reshape(*values.shape[:-1], count, -1)
        if self._background is not None:
            values = (
                values
                + self._background_at(self._apply(X, np.atleast_2d(self.coef_))[0], None)[:, None]
            )
        if params.shape[1] > size:
            values = values + params[:, size:]
        return flatten(np.moveaxis(values, -2, 0), 1)

    def _frozen(self) -> "LinearRegressor":
        """A clone for resamples, with this alpha, since repeated rows would fool a rule."""
        return clone(self) if self._several else self._frozen_at(dict(vars(self)), 1.0)

    def _frozen_at(self, fitted: dict[str, Any], factor: float) -> "LinearRegressor":
        """With the regularisation that these attributes show; a chosen alpha is times `factor`."""
        if isinstance(getattr(self, "alpha", None), str):
            return clone(self).set_params(alpha=factor * float(fitted["alpha_"]))
        return clone(self)

    def _migrate(self, state: dict[str, Any]) -> None:
        state["_image_shape"] = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.forward is None
        tags.target_tags.multi_output = True
        return tags
