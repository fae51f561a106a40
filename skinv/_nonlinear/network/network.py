"""A small network that maps data to parameters: trained by scikit-learn, kept as arrays."""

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
_FIRST_RATE, _LAST_RATE = 6e-3, 5e-5


def _principal_axes(inputs: Array, noise: float) -> Array:
    """The directions in which the data carry signal, scaled so that training sees all of them."""
    _, values, axes = np.linalg.svd(inputs[:5000], full_matrices=False)
    spread = values / np.sqrt(len(inputs[:5000]))
    count = int(np.clip(np.sum(spread > max(0.2 * noise, 1e-7 * spread[0])), 1, _MOST_COMPONENTS))
    # Full whitening would blow faint directions up to the size of the main one.
    return axes[:count].T / np.maximum(np.sqrt(np.hypot(spread, noise) * spread[0])[:count], 1e-150)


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
        centre, mean = inputs.mean(axis=0), outputs.mean(axis=0)
        return cls(
            centre, [np.linalg.lstsq(inputs - centre, outputs - mean, rcond=None)[0]], [mean]
        )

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
        centre, mean, scale = clean.mean(axis=0), outputs.mean(axis=0), outputs.std(axis=0) + 1e-150
        axes = _principal_axes(clean - centre, float(np.std(add_noise(clean[:500]) - clean[:500])))
        for size in zip(layers, layers[1:] + (len(held_out[0]),)):
            # Training keeps the weights, their gradients, two moments and the best so far.
            check_fits_in_memory(
                "A layer in training", (3, *size), "Use smaller hidden_layer_sizes."
            )
        model = MLPRegressor(
            hidden_layer_sizes=layers,
            activation="tanh",
            alpha=0,
            batch_size=min(256, len(clean)),
            warm_start=True,
            n_iter_no_change=10**6,
            random_state=np.random.RandomState(rng.integers(2**31)),
        )
        targets = ((outputs - mean) / scale).astype(np.float32)
        stages = -(-max_epochs // _EPOCHS_PER_STAGE)
        rate, least, best, idle, epochs = _FIRST_RATE, np.inf, None, 0, 0
        while epochs < max_epochs and rate >= _LAST_RATE / 2:
            count = min(_EPOCHS_PER_STAGE, max_epochs - epochs)
            model.set_params(learning_rate_init=rate, max_iter=count)
            with silenced():
                model.fit(
                    ((add_noise(clean) - centre) @ axes).astype(np.float32),
                    targets if targets.shape[1] > 1 else targets[:, 0],
                )
            if len(model.loss_curve_) < epochs + count:
                raise KeyboardInterrupt  # scikit-learn turns Ctrl-C into a warning
            weights = [axes, *(w.copy() for w in model.coefs_[:-1]), model.coefs_[-1] * scale]
            biases = [
                np.zeros(0),
                *(b.copy() for b in model.intercepts_[:-1]),
                model.intercepts_[-1] * scale + mean,
            ]
            network, epochs = cls(centre, weights, biases), epochs + count
            error = float(np.mean(((network(held_out[0]) - held_out[1]) / scale) ** 2))
            progress.advance(count, error)
            idle = 0 if error < 0.99 * least else idle + 1
            if best is None or error < least:
                least, best = error, network
            if best is network and is_good_enough(network):
                break
            rate *= (_LAST_RATE / _FIRST_RATE) ** (1 / stages) * (0.5 if idle > 2 else 1)
        assert best is not None
        best.n_epochs = epochs
        return best
