"""A small network that maps data to parameters: trained by scikit-learn, kept as arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.neural_network import MLPRegressor

from skinv._core.arguments import check_fits_in_memory
from skinv._core.progress import Progress
from skinv._core.typing import Array
from skinv._core.warnings import silenced

_MOST_COMPONENTS = 64
_EPOCHS_PER_STAGE = 4
# Adam's learning rate falls geometrically between these.
_FIRST_RATE = 6e-3
_LAST_RATE = 5e-5
# This many simulations show the principal axes well enough.
_ROWS_FOR_AXES = 5000


def _principal_axes(inputs: Array, noise: float) -> Array:
    """The directions in which the data carry signal, scaled so that training sees all of them."""
    sample = inputs[:_ROWS_FOR_AXES]
    _, values, axes = np.linalg.svd(sample, full_matrices=False)
    spread = values / np.sqrt(len(sample))
    has_signal = spread > max(0.2 * noise, 1e-7 * spread[0])
    count = int(np.clip(has_signal.sum(), 1, _MOST_COMPONENTS))
    # Full whitening would blow faint directions up to the size of the main one.
    return axes[:count].T / np.maximum(np.sqrt(np.hypot(spread, noise) * spread[0])[:count], 1e-150)


def _regressor(layers: tuple[int, ...], n_samples: int, rng: np.random.Generator) -> MLPRegressor:
    """One that goes on where it left off, and never stops by itself. Fresh noise regularises it."""
    return MLPRegressor(
        hidden_layer_sizes=layers,
        activation="tanh",
        alpha=0,
        batch_size=min(256, n_samples),
        warm_start=True,
        n_iter_no_change=10**6,
        random_state=np.random.RandomState(rng.integers(2**31)),
    )


def _run_epochs(
    model: MLPRegressor, inputs: Array, targets: Array, count: int, rate: float
) -> None:
    done = len(getattr(model, "loss_curve_", ()))
    model.set_params(learning_rate_init=rate, max_iter=count)
    with silenced():
        model.fit(inputs.astype(np.float32), targets if targets.shape[1] > 1 else targets[:, 0])
    if len(model.loss_curve_) < done + count:
        raise KeyboardInterrupt  # scikit-learn turns Ctrl-C into a warning


@dataclass
class Network:
    """Layers with tanh between them, from centred inputs to outputs in the parameters' units."""

    centre: Array
    weights: list[Array]
    biases: list[Array]
    n_epochs: int = 1

    def __call__(self, inputs: Array) -> Array:
        hidden = (inputs - self.centre) @ self.weights[0]
        if len(self.weights) == 1:
            return hidden + self.biases[0]
        # Single precision is twice as fast, and far finer than any trained network.
        hidden = hidden.astype(np.float32)
        for weights, biases in zip(self.weights[1:-1], self.biases[1:-1]):
            hidden = hidden @ weights
            hidden += biases
            np.tanh(hidden, out=hidden)
        return hidden @ self.weights[-1].astype(np.float32) + self.biases[-1]

    @classmethod
    def linear(cls, inputs: Array, outputs: Array) -> Self:
        """The best linear map, by least squares."""
        centre = inputs.mean(axis=0)
        mean = outputs.mean(axis=0)
        weights = np.linalg.lstsq(inputs - centre, outputs - mean, rcond=None)[0]
        return cls(centre, [weights], [mean])

    @classmethod
    def _copied(
        cls, model: MLPRegressor, centre: Array, axes: Array, mean: Array, scale: Array
    ) -> Self:
        """The model's layers, after a projection on `axes`, with outputs in their own units."""
        weights = [axes, *(layer.copy() for layer in model.coefs_)]
        biases = [np.zeros(0), *(layer.copy() for layer in model.intercepts_)]
        weights[-1] = weights[-1] * scale
        biases[-1] = biases[-1] * scale + mean
        return cls(centre, weights, biases)

    @classmethod
    def train(
        cls,
        clean: Array,
        outputs: Array,
        add_noise: Callable[[Array], Array],
        held_out: tuple[Array, Array],
        is_good_enough: Callable[["Network"], bool],
        layers: tuple[int, ...],
        max_epochs: int,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Self:
        """In stages with fresh noise. The rate falls, and faster once the held-out error stalls."""
        if not layers:
            return cls.linear(add_noise(clean), outputs)
        centre = clean.mean(axis=0)
        mean = outputs.mean(axis=0)
        scale = outputs.std(axis=0) + 1e-150
        noise = float(np.std(add_noise(clean[:500]) - clean[:500]))
        axes = _principal_axes(clean - centre, noise)
        for size in zip(layers, layers[1:] + (len(held_out[0]),)):
            # Training keeps the weights, their gradients, two moments and the best so far.
            check_fits_in_memory(
                "A layer in training", (3, *size), "Use smaller hidden_layer_sizes."
            )
        model = _regressor(layers, len(clean), rng)
        targets = ((outputs - mean) / scale).astype(np.float32)
        decay = (_LAST_RATE / _FIRST_RATE) ** (1 / math.ceil(max_epochs / _EPOCHS_PER_STAGE))
        rate = _FIRST_RATE
        best, least = None, np.inf
        idle = 0
        epochs = 0
        while epochs < max_epochs and rate >= _LAST_RATE / 2:
            count = min(_EPOCHS_PER_STAGE, max_epochs - epochs)
            _run_epochs(model, (add_noise(clean) - centre) @ axes, targets, count, rate)
            epochs += count
            network = cls._copied(model, centre, axes, mean, scale)
            error = float(np.mean(((network(held_out[0]) - held_out[1]) / scale) ** 2))
            progress.advance(count, error)
            idle = 0 if error < 0.99 * least else idle + 1
            if best is None or error < least:
                least, best = error, network
            if best is network and is_good_enough(network):
                break
            rate *= decay / 2 if idle > 2 else decay
        assert best is not None
        best.n_epochs = epochs
        return best
