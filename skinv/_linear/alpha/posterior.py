"""The posterior of the true model, as functions of the squared singular value.

Choosing alpha needs the signal's law only near its corner. The size of the error also depends on
all that lies below, where the law is a mere extrapolation, and may give the model ever more power.
So there the model's power is made to fall at least as that of a picture with edges does.
"""

import numpy as np

from skinv._core.typing import Array

from .evidence import Evidence
from .weighing import Weighing

# The power of a picture with edges falls as the component's number to this power.
_LEAST_DECAY = 1.5


def _within_decay(evidence: Evidence, variance: Array) -> Array:
    """Each hypothesis' variances, cut below its corner to fall from their value there."""
    spectrum = evidence.spectrum
    order = np.argsort(-spectrum.node_strength)
    strength = spectrum.node_strength[order]
    number = np.cumsum(spectrum.counts[order])
    gain = (evidence.amplification() * spectrum.nodes / (spectrum.counts + 1e-300))[order] + 1e-300
    power = variance[:, order] * gain
    last = np.maximum(np.sum(evidence.node_ratios() > 1, axis=1, keepdims=True) - 1, 0)
    # Where the singular values hardly fall, their order says nothing about smoothness.
    fall = np.maximum((number[last] / number) ** _LEAST_DECAY, strength / strength[last])
    is_below = np.arange(len(order)) > last
    ceiling = np.where(is_below, np.take_along_axis(power, last, 1) * fall, np.inf)
    return (np.minimum(power, ceiling) / gain)[:, np.argsort(order)]


class _Part:
    """Under one model of the noise. Arrays run over the nodes, in rising order."""

    def __init__(self, evidence: Evidence, size: int):
        spectrum = evidence.spectrum
        order = np.argsort(spectrum.nodes)
        noise = evidence.noise[:, None] * evidence.model.node_levels[0]
        prior = _within_decay(evidence, evidence.node_ratios() * noise / spectrum.nodes)
        dropped = 1 / (1 + prior * spectrum.nodes / noise)
        kept = dropped * prior * spectrum.nodes / noise
        mean_kept, mean_dropped, mean_noise = (evidence.weight @ x for x in (kept, dropped, noise))
        # The hypotheses disagree on the filter, for data whose power is the noise over `dropped`.
        between = evidence.weight @ (kept - mean_kept) ** 2 / (mean_dropped + 1e-9)
        variance = evidence.weight @ (dropped * prior) + between * mean_noise / spectrum.nodes

        self.logs = np.log(spectrum.nodes[order])
        self.odds = (mean_kept / mean_dropped)[order]
        self.variance = variance[order]
        self.noise = float(np.broadcast_to(mean_noise, order.shape)[order[-1]])
        self.unseen = _unseen_variance(evidence, (evidence.weight @ prior)[order], order, size)

    def at(self, values: Array, squares: Array) -> Array:
        return np.exp(np.interp(np.log(squares + 1e-300), self.logs, np.log(values + 1e-300)))


def _unseen_variance(evidence: Evidence, prior: Array, order: Array, size: int) -> float:
    """That of the directions that the kernel does not see, from the weakest that it does."""
    spectrum = evidence.spectrum
    counts = spectrum.counts[order]
    strength = spectrum.node_strength[order]
    # They are like the weakest quarter, unless the singular values there fall steeply.
    is_weak = (np.cumsum(counts) - counts <= counts.sum() / 4) & (strength <= 10 * strength[0])
    weakest = np.average(prior[is_weak], weights=counts[is_weak] + 1e-300)
    return float(weakest * max(counts.sum() / size, min(30 * strength[0] / strength[-1], 1)))


class Posterior:
    """Averaged over the models of the noise. Variances are in the units of the penalty.

    `size` is the number of penalised directions, seen or not.
    """

    def __init__(self, weighing: Weighing, size: int):
        self._weights = weighing.weights
        self._parts = [_Part(evidence, size) for evidence in weighing.parts]
        # The noise along the strongest singular vector, and so in what the penalty leaves free.
        self.noise = float(self._weights @ [part.noise for part in self._parts])
        # The squared singular value whose component is half signal.
        first = self._parts[0]
        self.corner = float(np.exp(first.logs[np.abs(np.log(first.odds + 1e-300)).argmin()]))
        self.unseen = float(self._weights @ [part.unseen for part in self._parts])

    def filters(self, squares: Array) -> Array:
        """The share of the data along each singular vector that the mean keeps."""
        odds = np.array([part.at(part.odds, squares) for part in self._parts])
        return self._weights @ (1 / (1 + 1 / odds))

    def variance(self, squares: Array) -> Array:
        return self._weights @ [part.at(part.variance, squares) for part in self._parts]
