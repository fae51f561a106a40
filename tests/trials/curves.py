"""Nonlinear problems. A new argument joins `CHOICES`, and `settings` learns what it means."""

import inspect

import numpy as np

import skinv

from .drawing import draw_choices, noise_std, row_order, stated_noise, stream
from .losses import LOSSES, Likelihood


def decay(x, height, rate, floor):
    return height * np.exp(-rate * x) + floor


def saturation(x, height, half, floor):
    return height * x / (half + x) + floor


def peak(x, height, centre, width, floor):
    return height * np.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def resonance(x, height, centre, width, floor):
    return height / (1 + ((x - centre) / width) ** 2) + floor


def step(x, height, centre, width, floor):
    return height * (1 + np.tanh((x - centre) / width)) / 2 + floor


def wave(x, height, rate, phase, floor):
    return height * (1 + np.sin(rate * x + phase)) / 2 + floor


def pulse(x, height, rate, floor):
    return height * (rate * x) ** 2 * np.exp(-rate * x) + floor


def plateau(x, height, centre, width, floor):
    """An even power of a negative number, and a choice between branches."""
    inside = 1 - ((x - centre) / width) ** 4
    return np.where(inside > 0, height * inside**4, 0) + floor


def recovery(x, height, rate, floor):
    """Written in place."""
    values = np.exp(-rate * x)
    values -= 1
    values *= -height
    values += floor
    return values


def quarter(height):
    return height / 4


# Typical values of the parameters between `height` and `floor`, for x from 0 to 1.
MODELS = {
    "decay": (decay, [4.0]),
    "saturation": (saturation, [0.2]),
    "peak": (peak, [0.5, 0.1]),
    "resonance": (resonance, [0.5, 0.08]),
    "step": (step, [0.5, 0.12]),
    "wave": (wave, [12.0, 1.0]),
    "pulse": (pulse, [7.0]),
    "plateau": (plateau, [0.5, 0.3]),
    "recovery": (recovery, [4.0]),
}
POWER_OF_X_UNIT = {"rate": -1, "half": 1, "centre": 1, "width": 1, "phase": 0}

CHOICES = {
    "model": list(MODELS),
    "estimator": ["NewtonInverter"] * 20
    + ["LevenbergMarquardtInverter"] * 10
    + ["GradientInverter"],
    "loss": ["squared"] * 8 + ["poisson"] + list(LOSSES),
    # A search for a start costs as much as twenty other fits.
    "start": ["near"] * 9 + ["none"],
    "bounds": [None, None, None, "wide", "at the truth"],
    "floor": ["free", "free", "free", "fixed", "tied"],
    "log_params": [False] * 5 + [True],
    "linear_params": [False] * 7 + [True],
    "prior": [False] * 3 + [True],
    "outliers": [False, True],
    "gaps": [False] * 5 + [True],
    "spacing": ["even", "random"],
    "noise_model": ["white"] * 4 + ["auto"],
    "unstated": ["even", "proportional", "square root"],
}


class CurveProblem:
    """A curve with known parameters, its noisy data, and what the user says of them."""

    kind = "curve"

    def __init__(self, seed, **overrides):
        self.seed = seed
        self.choices = draw_choices(seed, CHOICES) | overrides
        self.loss = LOSSES[self.choices["loss"]]
        self.is_likelihood = isinstance(self.loss, Likelihood)
        self.is_robust = not self.is_likelihood and self.choices["loss"] != "squared"
        if self.is_robust and self.choices["rows"] > 2000 and "start" not in overrides:
            self.choices["start"] = "near"  # Without one, such a fit takes many seconds.
        if self.is_likelihood:
            # Counts and proportions have no unit, and their size sets their noise.
            size = self.loss.unit(self.choices["noise"])
            self.choices |= {"y_unit": size, "stated": "nothing", "spread": "even"}
        # A prior is weighed against sigma, and outliers need a loss that expects them.
        self.choices["prior"] &= self.choices["stated"] == "sigma"
        self.choices["outliers"] &= self.is_robust
        self.fits_noise = (
            self.choices["noise_model"] == "auto" and self.choices["loss"] == "squared"
        )
        if not self.fits_noise:
            self.choices |= {"noise_model": "white", "unstated": None}
        elif self.choices["stated"] == "nothing":
            self.choices["spread"] = self.choices["unstated"]
        self.model, typical = MODELS[self.choices["model"]]
        self.names = list(inspect.signature(self.model).parameters)[1:]
        self.truth = self._draw_truth(typical)
        self._draw_rows()

    def _draw_truth(self, typical):
        x_unit, y_unit = self.choices["x_unit"], self.choices["y_unit"]
        units = [y_unit, *(x_unit ** POWER_OF_X_UNIT[name] for name in self.names[1:-1]), y_unit]
        factors = stream(self.seed, "truth").uniform(0.75, 1.3, len(units))
        truth = np.array([1, *typical, 0.25]) * units * factors
        if self.choices["floor"] == "tied":
            truth[-1] = quarter(truth[0])
        return truth

    def _draw_rows(self):
        count = self.choices["rows"]
        x = np.linspace(0, 1, count)
        if self.choices["spacing"] == "random":
            x = np.sort(stream(self.seed, "x").random(count))
        self.x = x * self.choices["x_unit"]
        clean = self.curve(self.truth)
        self.std = noise_std(self.seed, self.choices, clean)
        if self.is_likelihood:
            self.std = np.sqrt(self.loss.variance(clean))
        usual = self.std
        if self.choices["outliers"]:
            self.std = np.where(np.arange(count) % 20 == 10, 20 * usual, usual)
        y = self.draw_data("data")
        order = row_order(self.seed, self.choices, y)
        self.x, self.y, self.std = self.x[order], y[order], self.std[order]
        self.stated = stated_noise(self.choices, usual[order])
        if self.is_likelihood and self.loss.trials:
            self.stated = {"sample_weight": np.full(count, self.loss.trials)}
        self.used = np.ones(count, dtype=bool)
        if self.choices["gaps"]:
            self.used[6::7] = False

    def curve(self, params, x=None):
        return self.model(self.x if x is None else x, *params)

    def draw_data(self, purpose):
        rng, clean = stream(self.seed, purpose), self.curve(self.truth)
        if self.is_likelihood:
            return self.loss.draw(rng, clean)
        return clean + self.std * rng.normal(size=len(clean))

    def with_gaps(self, y):
        """What is masked is also spoilt, so that a mask that is ignored shows."""
        if self.used.all():
            return y
        return np.ma.array(np.where(self.used, y, 1e3 * self.truth[0]), mask=~self.used)

    def near_start(self):
        start = self.truth * stream(self.seed, "start").uniform(1, 1.06, len(self.truth))
        free = self.names if self.choices["floor"] == "free" else self.names[:-1]
        return dict(zip(free, start))

    def prior_on_height(self):
        """Its mean and standard deviation, which is infinite if there is no prior."""
        return 1.03 * self.truth[0], 0.05 * self.truth[0] if self.choices["prior"] else np.inf

    def settings(self):
        choices, truth, shape = self.choices, self.truth, self.names[1]
        settings = {"loss": choices["loss"]}
        if self.fits_noise:
            settings["noise_model"] = "auto"
        if choices["start"] == "near":
            settings["p0"] = self.near_start()
        if choices["bounds"]:
            lowest = truth[1] if choices["bounds"] == "at the truth" else truth[1] / 5
            settings["bounds"] = {shape: (lowest, 5 * truth[1])}
        if choices["floor"] == "fixed":
            settings["fixed"] = {"floor": truth[-1]}
        if choices["floor"] == "tied":
            settings["tied"] = {"floor": quarter}
        if choices["prior"]:
            mean, std = self.prior_on_height()
            settings["prior"] = skinv.GaussianPrior({"height": mean}, {"height": std**2})
        if choices["log_params"]:
            settings["log_params"] = [shape]
        if choices["linear_params"] and choices["floor"] != "tied":
            settings["linear_params"] = ["height"]
        return settings

    def estimator(self, **changes):
        method = getattr(skinv, self.choices["estimator"])
        return method(**{"forward": self.model} | self.settings() | changes)

    def fit(self, estimator):
        return estimator.fit(self.x, self.with_gaps(self.y), **self.stated)

    def free_directions(self):
        """How all parameters move with each free one, as the columns of a matrix."""
        directions = np.eye(len(self.truth))
        if self.choices["floor"] == "tied":
            directions[-1, 0] = quarter(1)
        return directions if self.choices["floor"] == "free" else directions[:, :-1]

    def jacobian(self, params, x):
        """By the free parameters. A complex step is exact to rounding."""
        steps = 1e-30 * np.abs(self.truth)
        moved = params + 1j * np.diag(steps)
        slopes = np.array([self.curve(point, x).imag for point in moved]).T / steps
        return slopes @ self.free_directions()

    @property
    def dof(self):
        return self.used.sum() - self.free_directions().shape[1]
