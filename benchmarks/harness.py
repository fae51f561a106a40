"""Timing, memory and reporting for the benchmarks."""

import time
import tracemalloc
from dataclasses import dataclass

import numpy as np


def race(*runs, repeats=3):
    """The least time and the result of each function. They take turns, so all see the same load."""
    seconds, results = [np.inf] * len(runs), [None] * len(runs)
    for _ in range(repeats):
        for index, run in enumerate(runs):
            began = time.perf_counter()
            results[index] = run()
            seconds[index] = min(seconds[index], time.perf_counter() - began)
    return seconds, results


def peak_megabytes(run):
    """The most that Python and NumPy held at once during the call, beyond what they had before."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def relative_gap(ours, theirs):
    return float(np.linalg.norm(np.ravel(ours) - np.ravel(theirs)) / np.linalg.norm(theirs))


@dataclass
class Row:
    """`speedup` is the peer's time over skinv's, and should be at least `target`."""

    task: str
    peer: str
    speedup: float
    target: float
    accuracy: str
    megabytes: float
    most_megabytes: float = np.inf

    HEADER = (
        "| task | peer | times as fast | target | accuracy | peak MB |\n|---|---|---|---|---|---|"
    )

    def __str__(self):
        target = f"{self.target:.3g}" if self.target else ""
        target += " (missed)" * bool(self.speedup < self.target)
        memory = f"{self.megabytes:.1f}" if self.megabytes < 10 else f"{self.megabytes:.0f}"
        memory = memory.replace("nan", "")
        if np.isfinite(self.most_megabytes):
            missed = ", missed" * bool(self.megabytes > self.most_megabytes)
            memory += f" (limit {self.most_megabytes:.0f}{missed})"
        cells = [self.task, self.peer, f"{self.speedup:.3g}", target, self.accuracy, memory]
        return "| " + " | ".join(cells) + " |"
