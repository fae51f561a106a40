"""From an estimator's arguments and its data to a Problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skinv._core.arguments import check_number, check_option
from skinv._core.data.fitted_noise import CORRELATED, WHITE, read_noise_model
from skinv._core.data.observations import Data, read_data
from skinv._core.data.tables import (
    as_model_reads,
    column_names,
    omits_nan,
    own_columns,
    take_columns,
)
from skinv._core.losses import Loss, read_loss
from skinv._core.losses.censored import censored_loss
from skinv._core.model.bounds import mask_of_names
from skinv._core.model.by_name import is_from_lmfit, labelled, with_lmfit_constraints
from skinv._core.model.calling import Convention, find_convention
from skinv._core.model.columns import how_columns_arrive, warn_of_unused_columns
from skinv._core.model.forward import ForwardModel
from skinv._core.model.parameters import ParameterSpace, read_parameters
from skinv._core.model.signature import (
    Signature,
    arguments_of,
    count_of_parameters,
    leading_columns,
    read_signatures,
)
from skinv._core.typing import Array
from skinv._core.warnings import silenced, warn

from .constraints import constrained
from .prior import GaussianPrior, PriorRows
from .problem import Problem

# Weighing the noise costs the cube of this number for each hypothesis.
_MOST_WITH_FITTED_NOISE = 100
# A constrained step is dense, which a large problem has not asked for by bounding a tie.
_MOST_WITH_CONSTRAINED_TIES = 200


def _warn_if_y_is_an_input(data: Data) -> None:
    """A table often holds y too, under a name that a parameter may share."""
    if len(data.columns) < 2 or data.y.ndim > 1 or data.y.dtype.kind == "c":
        return
    for name, column in zip(data.columns[1:], data.X.T[1:]):
        if np.array_equal(column[data.row_of_value], data.values) and np.ptp(data.values):
            warn(
                f"The model gets the column {name!r} of X, which equals y, so nothing of that "
                "name is fitted. If it is a parameter, name it in a dict p0, or drop the column."
            )


def _check_level_can_be_estimated(data: Data, n_free: int) -> None:
    """A curve through all exact data could make the level zero, and the likelihood infinite."""
    if data.noise.known:
        return
    if data.y.ndim > 1:
        raise ValueError(
            "With censored, several responses need sigma, since only one noise level is estimated."
        )
    n_exact = np.count_nonzero(data.noise.select(np.ravel(data.censored == 0)))
    if n_exact <= n_free:
        raise ValueError(
            f"Only {n_exact} data are not censored, which is too few for {n_free} parameters and "
            "a noise level. Pass sigma, or fix a parameter."
        )


@dataclass
class Statement:
    """The arguments that state a nonlinear problem, with the values of those left out."""

    function: Callable[..., Any]
    p0: Any = None
    bounds: Any = None
    fixed: Any = None
    log_params: Any = None
    linear_params: Any = None
    loss: Any = "squared"
    loss_scale: float | str = "auto"
    prior: GaussianPrior | None = None
    jac: Callable[..., Any] | None = None
    theory_cov: Any = None
    vectorized: bool | str = "auto"
    n_jobs: int | None = None
    tied: Any = None
    nan_policy: str = "raise"
    jac_sparsity: Any = None
    chosen_alpha: float | None = None
    noise_model: Any = "white"
    constraints: Any = None
    constrains_ties: bool = False  # the method can hold a linear tie within its bounds

    def __post_init__(self) -> None:
        if isinstance(self.tied, Mapping) and hasattr(self.function, "_ties_in_parameters"):
            self.tied = self.function._ties_in_parameters(self.tied)

    @classmethod
    def of(cls, estimator: Any, function: Callable[..., Any], **settings: Any) -> Self:
        """With those of the arguments that the estimator takes."""
        given = vars(estimator)
        shared = {name: given[name] for name in cls.__dataclass_fields__ if name in given}
        return cls(function, **shared | settings)

    @property
    def noise_is_relative(self) -> bool:
        """Whether sigma is a share of the value."""
        return False

    def columns_for(self, X: Any, y: Any) -> list[str]:
        """The columns that the model takes by name; none if it works on the whole table."""
        if not (names := column_names(X)):
            return []
        if hasattr(self.function, "_columns_among"):
            return self.function._columns_among(names)
        given = (self.p0, self.bounds, self.fixed, self.tied)
        parameters = {key for part in given if isinstance(part, Mapping) for key in part}
        if len(names) == 1:
            warn_of_unused_columns(self.function, names, 1, parameters)
            return []
        if not (columns := leading_columns(self.function, names, parameters)):
            return []
        try:
            with silenced(), np.errstate(all="ignore"):
                whole = self._takes_whole_table(X, y)
        except Exception:
            whole = False
        if not whole:
            warn_of_unused_columns(self.function, names, len(columns), parameters)
            return columns
        if len(columns) > 1:
            warn(
                f"The model works with all of X as its argument {columns[0]!r}, so "
                f"{columns[1]!r} is a parameter, and not the column of that name. Rename either."
            )
        return []

    def _takes_whole_table(self, X: Any, y: Any) -> bool:
        data = read_data(X, y, None, None, omit=True)
        return bool(self.read_model(data.X, data.y.shape, self.start_for(data)))

    def read(self, X: Any, y: Any, sample_weight: Any = None, sigma: Any = None) -> Data:
        """The arguments of `fit`."""
        if not read_loss(self.loss).takes_y:
            if y is not None and np.any(y):
                raise ValueError("loss='density' takes the samples as X, and no y: call fit(X).")
            y = np.zeros(len(X)) if y is None else y
        columns = self.columns_for(X, y)
        table = as_model_reads(self.function, take_columns(X, columns) if columns else X)
        data = read_data(table, y, sample_weight, sigma, self.theory_cov, omits_nan(self))
        data.columns = tuple(columns)
        data.names = tuple(column_names(X))
        # A list of starts says how many parameters there are, which settles any doubt.
        if (self.p0 is None or isinstance(self.p0, Mapping)) and not own_columns(self.function):
            _warn_if_y_is_an_input(data)
        return data

    def start_for(self, data: Data) -> Any:
        """p0, with a callable one applied to the rows that count."""
        if not callable(self.p0):
            return self.p0
        X, y = data.used_rows()
        if X.shape[1] == 1:
            try:
                return self.p0(X[:, 0].copy(), y.copy())
            except (IndexError, ValueError):
                pass  # It may say X[:, 0].
        return self.p0(X, y)

    def _space(self, signature: Signature, p0: Any) -> ParameterSpace:
        log_params = self.log_params
        if getattr(self.prior, "log", False) and isinstance(self.prior, GaussianPrior):
            logged = self.prior._rows(signature.names).logged
            log_params = np.flatnonzero(
                logged | mask_of_names(log_params, signature.names, "log_params")
            )
        return read_parameters(
            signature.names,
            signature.defaults,
            p0,
            self.bounds,
            self.fixed,
            log_params,
            self.tied,
            getattr(self.function, "_limits", None),
        )

    def _integers(self, signature: Signature) -> list[int]:
        """The parameters that the model takes as integers."""
        return []

    def _sizing(self) -> Any:
        """Without p0, what tells the length of a parameter vector."""
        return self.bounds

    def by_name(self, p0: Any) -> Self:
        """With this p0, and with other libraries' labelled values turned into dicts."""
        given = [p0, self.bounds, self.fixed]
        if any(hasattr(part, "iloc") for part in given):
            names = [argument.name for argument in arguments_of(self.function)]
            given = [labelled(part, names) for part in given]
        elif is_from_lmfit(p0):
            given = list(with_lmfit_constraints(*given))
        elif p0 is self.p0:
            return self
        return replace(self, p0=given[0], bounds=given[1], fixed=given[2])

    def read_model(
        self,
        X: Array,
        shape: tuple[int, ...] | None,
        p0: Any,
        columns: Sequence[str] = (),
        outputs: list[Array] | None = None,
        names: Sequence[str] = (),
    ) -> tuple[Convention, ParameterSpace]:
        """`names` are those of the user's table, and `columns` those that the model takes."""
        check_option("vectorized", self.vectorized, ("auto", True, False))
        plain = self.by_name(p0)
        function = self.function
        p0 = plain.p0
        sizing = plain._sizing()
        n_inputs = 1 if own_columns(function) else len(columns) or 1
        try:
            return find_convention(
                function,
                X,
                shape,
                read_signatures(function, p0, sizing, X.shape[1], n_inputs),
                lambda signature: plain._space(signature, p0),
                self._integers,
                count_of_parameters(p0, sizing) is None,
                columns,
                outputs,
                has_names=bool(names),
            )
        except ValueError as error:
            # Names that were lost or changed show as a wrong shape or count of parameters.
            advice = how_columns_arrive(names, columns, X.shape[1])
            if advice and type(error) is ValueError:
                error.args = (f"{error}{advice}",)
            raise

    def problem(self, data: Data) -> Problem:
        """Find out how the model wants to be called, and state the problem."""
        outputs: list[Array] = []
        convention, space = self.read_model(
            data.X, data.y.shape, self.start_for(data), data.columns, outputs, data.names
        )
        if convention.is_complex != (data.y.dtype.kind == "c"):
            raise ValueError(
                "The model returns complex values but y is real. Pass y.astype(complex), or return "
                "the real part or the modulus."
                if convention.is_complex
                else "Complex data not supported for a model that returns real values. Return "
                "complex values, or fit y.real or abs(y)."
            )
        problem = self.assemble(data, convention, self._constrained(space))
        for output in outputs:
            problem.model.remember(space.start, output)
        return problem

    def _constrained(self, space: ParameterSpace) -> ParameterSpace:
        is_small = len(space.free) <= _MOST_WITH_CONSTRAINED_TIES and self.jac_sparsity is None
        space = constrained(space, self.constraints, self.constrains_ties and is_small)
        if space.constraints and read_noise_model(self.noise_model) != (WHITE,):
            return space.without_constraints("a noise_model other than 'white'")
        return space

    def assemble(self, data: Data, convention: Convention, space: ParameterSpace) -> Problem:
        """The problem, once it is known how to call the model."""
        width = data.y.size // len(data.y) if data.has_whole_rows else 1
        loss = read_loss(self.loss, width)
        if data.censored is not None:
            self.check_takes_censored()
            loss = censored_loss(data)
            _check_level_can_be_estimated(data, len(space.free))
        scale = None
        if not (isinstance(self.loss_scale, str) and self.loss_scale == "auto"):
            scale = check_number("loss_scale", self.loss_scale)
        elif data.noise.known or not loss.has_scale:
            scale = 1.0
        if self.jac is not None and not callable(self.jac):
            raise ValueError(f"jac must be a function like the model, or None; got {self.jac!r}.")
        model = ForwardModel(self.function, data.X, convention, self.vectorized, self.n_jobs)
        problem = Problem(
            data,
            model,
            space,
            loss,
            scale,
            self._prior_rows(space),
            self.jac,
            self.linear_params,
            jac_sparsity=self.jac_sparsity,
            scale_is_estimated=scale is None,
            noise_kinds=self._noise_kinds(data, loss, space),
        )
        if loss.weights_are_trials and data.noise.weight is None:
            loss.check_unweighted(data.values, data.row_of_value)
        return problem

    def check_takes_censored(self) -> None:
        if not read_loss(self.loss).is_squared or read_noise_model(self.noise_model) != (WHITE,):
            raise ValueError(
                "censored needs Gaussian noise that is white, so it goes only with loss='squared' "
                "and noise_model='white'. For uneven noise, pass sigma or sample_weight."
            )

    def _noise_kinds(self, data: Data, loss: Loss, space: ParameterSpace) -> tuple[int, ...]:
        """Those that the fit may assume. What the user has stated of the noise comes first."""
        kinds = read_noise_model(self.noise_model)
        if kinds == (WHITE,):
            return kinds
        if not loss.is_squared:
            raise ValueError(
                f"noise_model={self.noise_model!r} fits Gaussian noise, so it does not go with "
                f"loss={loss.name!r}. Use loss='squared', or keep the loss and use BootstrapCI."
            )
        chooses_alpha = isinstance(getattr(self.prior, "alpha", None), str)
        if chooses_alpha or len(space.free) > _MOST_WITH_FITTED_NOISE:
            raise ValueError(
                f"noise_model={self.noise_model!r} goes neither with a rule for the prior's alpha "
                f"nor with over {_MOST_WITH_FITTED_NOISE} parameters. Pass the noise as sigma, or "
                "a number for alpha."
            )
        if data.noise.known:
            # A covariance states all of the noise, and standard deviations state its sizes.
            is_open = (WHITE,) if data.noise.is_correlated else (WHITE, CORRELATED)
            if not (kinds := tuple(kind for kind in kinds if kind in is_open)):
                raise ValueError(
                    f"noise_model={self.noise_model!r} would fit what sigma or theory_cov already "
                    "states. Leave out one of them; sample_weight still weighs rows."
                )
        return kinds

    def _prior_rows(self, space: ParameterSpace) -> PriorRows | None:
        if self.prior is None:
            return None
        if not isinstance(self.prior, GaussianPrior):
            raise ValueError(f"prior must be a skinv.GaussianPrior or None; got {self.prior!r}.")
        rows = self.prior._rows(space.names, self.chosen_alpha)
        return rows if len(rows.vector) else None
