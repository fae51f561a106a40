"""Finding the parameters that enter a model linearly. The truth is read from its formula."""

import numpy as np
import pytest

from skinv._nonlinear.local.projection import find_linear
from skinv._nonlinear.problem.objective import Objective

X = np.linspace(400, 700, 50)


def linear_in(model, points, lower=-np.inf, wanted=(True, True, True)):
    def curves(theta, sets):
        return model(X, *theta[:, :, None])

    box = np.full((3, 1), lower), np.full((3, 1), np.inf)
    objective = Objective(curves, np.zeros((1, len(X))), len(X), *box)
    with np.errstate(all="ignore"):
        return find_linear(objective, points, np.array(wanted)).tolist()


def random_points():
    return 10 ** np.random.default_rng(0).uniform(-2, 3, (3, 40))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda x, a, b, c: a + b * x + c * x**2, [True, True, True]),
        (lambda x, a, b, c: a * b * x + c, [True, False, True]),
        (lambda x, a, b, c: np.hypot(a, b) * x + c, [False, False, True]),
        (lambda x, a, b, c: np.abs(a) * x + b + c / x, [False, True, True]),
        (lambda x, a, b, c: a * x + 0 * b + c, [True, False, True]),
        (lambda x, m, a, c: a * np.exp(-(((x - m) / 9) ** 2)) + c, [False, True, True]),
    ],
)
def test_at_random_points(model, expected):
    assert linear_in(model, random_points()) == expected


def test_only_wanted_parameters_count():
    def product(x, a, b, c):
        return a * b * x + c

    assert linear_in(product, random_points(), wanted=[False, True, False]) == [False, True, False]


def test_linearity_matters_only_inside_the_bounds():
    def kinked(x, a, b, c):
        return np.abs(a) * x + b + c / x

    assert linear_in(kinked, random_points(), lower=0.0) == [True, True, True]


def test_at_a_start_where_a_term_is_tiny():
    def decay(x, c, a, k):
        return c + a * np.exp(-k * x)

    assert linear_in(decay, np.array([[5.0], [1.0], [0.2]])) == [True, True, False]
