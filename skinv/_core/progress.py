"""Progress reports for `verbose=True`."""

import sys
import time
from typing import Any, Self

_SECONDS_BETWEEN_LINES = 2.0


class Progress:
    """A tqdm bar where tqdm is installed, else an occasional line; both on standard error."""

    def __init__(self, label: str = "", total: int | None = None, verbose: bool | int = False):
        self._label = label
        self._total = total
        self.verbose = bool(verbose)
        self._done = 0
        self._objective = ""
        self._last_line = -float("inf")
        self._bar: Any = None
        if verbose:
            try:
                from tqdm.auto import tqdm
            except ImportError:
                return
            self._bar = tqdm(desc=label, total=total)

    def advance(self, count: int = 1, objective: float | None = None) -> None:
        if not self.verbose:
            return
        self._done += count
        if objective is not None:
            self._objective = f"objective {objective:.8g}"
        if self._bar is not None:
            self._bar.set_postfix_str(self._objective, refresh=False)
            self._bar.update(count)
        elif time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._print_line()

    def step(self, objective: Any, theta: Any, cost: float) -> None:
        """One iteration of a lone fit, which has reached theta."""
        self.advance(objective=cost)

    def _print_line(self) -> None:
        self._last_line = time.monotonic()
        of_total = "" if self._total is None else f"/{self._total}"
        print(f"{self._label}: {self._done}{of_total} {self._objective}".rstrip(), file=sys.stderr)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
        elif self.verbose:
            self._print_line()
