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
    """`speedup` is the peer's time over skinv's."""

    task: str
    peer: str
    speedup: float
    accuracy: str
    megabytes: float

    HEADER = "| task | peer | times as fast | accuracy | peak MB |\n|---|---|---|---|---|"

    def __str__(self):
        memory = f"{self.megabytes:.1f}" if self.megabytes < 10 else f"{self.megabytes:.0f}"
        speedup = f"{self.speedup:.3g}" if self.speedup < 1000 else f"{self.speedup:,.0f}"
        cells = [self.task, self.peer, speedup, self.accuracy, memory.replace("nan", "")]
        return "| " + " | ".join(cells) + " |"
