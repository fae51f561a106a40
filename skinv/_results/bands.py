"""What a fitted nonlinear estimator says of the data: predictions and their bands."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._arguments import check_option
from .._base import Regressor, mask_rows
from .._data.noise import Noise, flatten, read_noise, unflatten
from .._data.observations import Data
from .._model.calling import Convention
from .._model.forward import ForwardModel
from .._newton.differences import TIGHTEST_GOAL, best_slopes
from .._newton.local_model import LocalModel
from .._nonlinear.problem import Problem
from .._typing import Array
from .intervals import FittedParameters


class FittedCurve(FittedParameters, Regressor):
    _predicts_from_params = True

    def _leverage(self) -> Array:
        """How much each fitted value follows its own datum."""
        problem = replace(self._fitted_problem(), loss=None)
        objective, theta = problem.objective(), problem.start
        if not len(theta):
            return np.zeros(objective.n_data)
        with np.errstate(all="ignore"):
            slopes = best_slopes(objective, theta, objective.values(theta))
            model = LocalModel.build(slopes.columns, 1.0, objective.target, slopes.error)
            root = model.factor(model.norm > 0).root[:, :, 0] * model.inverse_length
        return ((root.T @ slopes.columns[:, 0, : objective.n_data]) ** 2).sum(axis=0)

    def _model_at(self, table: Array) -> ForwardModel:
        convention = Convention(**self._convention_state)
        return ForwardModel(self._function(), table, convention, self.vectorized, self.n_jobs)

    def predict(self, X: Any) -> Array:
        """The model at the fitted parameters.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            Where to predict.

        Returns
        -------
        ndarray of shape (n,) or (n, k)
            Predicted data.
        """
        table, masked = self._read_table(X)
        return mask_rows(self._model_at(table).predict(self.params_), masked)

    def _predict_many(self, X: Any, params: Array) -> Array:
        """Flat predictions, with a row for each row of `params`."""
        model = self._model_at(self._read_table(X)[0])
        with np.errstate(all="ignore"):
            return model.confirmed(lambda: model(params.T), lambda _: params.T)

    def _noise_std(self, predicted: Array, sigma: Any) -> Array:
        """Of a new observation, for each flat predicted value."""
        flat = flatten(predicted)
        if sigma is not None:
            noise = read_noise(predicted, None, None, sigma)
            return np.broadcast_to(noise.marginal_std(), flat.shape)
        if self.loss == "poisson":
            return np.sqrt(np.maximum(flat, 0))
        if callable(self.loss):
            raise ValueError(
                "A callable loss gives no noise level. Pass sigma to predict_interval."
            )
        typical = Data.from_state(self._data_state).typical_std()
        return self._noise_level * np.tile(typical, len(predicted))

    def predict_interval(
        self, X: Any, confidence_level: float = 0.95, kind: str = "confidence", sigma: Any = None
    ) -> Array:
        """A band around the prediction.

        Parameters
        ----------
        X : array-like of shape (n,) or (n, n_features)
            Where to predict.
        confidence_level : float, default=0.95
            The probability that the band holds the truth at each point.
        kind : {"confidence", "prediction"}, default="confidence"
            A band for the curve, or a wider one for a new observation.
        sigma : float or array-like, optional
            The noise of the new observations. By default, the root mean square of the fit's
            sigma, or the noise level estimated for a weight of 1.

        Returns
        -------
        ndarray of shape (n, 2) or (n, k, 2)
            Lower and upper ends. For complex data, of the real and imaginary parts.
        """
        check_option("kind", kind, ("confidence", "prediction"))
        table, masked = self._read_table(X)
        critical, model = self._critical(confidence_level), self._model_at(table)
        predicted = model.predict(self.params_)
        with np.errstate(all="ignore"):
            problem = Problem(Data(table, predicted, Noise(False)), model, self._fitted_space())
            variance = model.confirmed(
                lambda: self._curve_variance(problem), lambda _: self.params_[:, None].repeat(2, 1)
            )
            if kind == "prediction":
                variance += self._noise_std(predicted, sigma) ** 2
            ends = flatten(predicted) + critical * np.sqrt(variance) * [[-1], [1]]
        return mask_rows(np.moveaxis(unflatten(ends, predicted), 0, -1), masked)

    def _curve_variance(self, problem: Problem) -> Array:
        objective, theta = problem.objective(), problem.start
        values = objective.values(theta)
        if not len(theta):
            return np.zeros(values.size)
        # One point outside the model's domain must not spoil the differences at the others.
        finite = np.isfinite(values[0])
        curves = objective.curves
        objective.curves = lambda points: np.where(finite, curves(points), 0)
        slopes = best_slopes(objective, theta, objective.values(theta), goal=TIGHTEST_GOAL).columns[
            :, 0
        ]
        variance = self._dispersion * ((self._root.T @ slopes) ** 2).sum(axis=0)
        # A prediction that an undetermined direction changes is undetermined too.
        moves = np.abs(self._null.T @ slopes) > 1e-5 * (np.abs(self._null.T) @ np.abs(slopes))
        return np.where(moves.any(axis=0) | np.isinf(self._dispersion), np.inf, variance)
