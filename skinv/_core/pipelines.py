"""Looking through pipelines and meta-estimators."""

from typing import Any

from sklearn.pipeline import Pipeline


def last_step(estimator: Any) -> Any:
    return last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def prefix_of_last_step(estimator: Any) -> str:
    """What a pipeline needs before an argument's name to route it, such as "fit__"."""
    if not isinstance(estimator, Pipeline):
        return ""
    return f"{estimator.steps[-1][0]}__{prefix_of_last_step(estimator[-1])}"


def innermost(estimator: Any) -> Any:
    """The estimator inside all pipelines and meta-estimators, whose arguments state the problem."""
    step = last_step(estimator)
    return innermost(step.estimator) if "estimator" in vars(step) else step
