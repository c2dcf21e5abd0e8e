"""How a benchmark guards a figure of the manual: it states a bound, and fails if the figure is beyond it.

A bound is at most ten times worse than the published figure. Speeds are bounded only as ratios within one
run, so that a slow or busy machine passes. NaN is beyond every bound.
"""

import sys


class Bounds:
    """On leaving a `with` block, exits with status 1 if any bound was missed, and names each."""

    def __init__(self) -> None:
        self._checked = 0
        self._missed: list[str] = []

    def at_most(self, what: str, value: float, bound: float) -> None:
        self.holds(f"{what} is {value:.4g}, and must be at most {bound:.4g}", value <= bound)

    def at_least(self, what: str, value: float, bound: float) -> None:
        self.holds(f"{what} is {value:.4g}, and must be at least {bound:.4g}", value >= bound)

    def holds(self, complaint: str, good: bool) -> None:
        self._checked += 1
        if not good:
            self._missed.append(complaint)

    def __enter__(self) -> "Bounds":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            print(f"\n{self._checked - len(self._missed)} of {self._checked} bounds were met.", flush=True)
            if self._missed:
                sys.exit("\n".join(f"Missed: {complaint}" for complaint in self._missed))
