"""Finding, by bisection, the states that a model wraps around, as it may a heading.

A UKF declares them in its ``residual_x``. An EKF has no place to, so its prediction is probed.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._linalg.arrays import Array

# Smoothing may take a state this many deviations beyond the filter's estimates.
_REACH = 10.0
# Bisection reaches neighbouring floats in so many steps.
_BISECTIONS = 60
# Predictions that differ by less than this fraction of their size and deviation are the same.
_SAME = 1e-8


def _jump(
    g: Callable[[float], float], low: float, high: float, least: float
) -> tuple[float, float]:
    """Where g falls at once by more than ``least``, and by how much. That is zero if nowhere."""
    at_low, at_high = g(low), g(high)
    for _ in range(_BISECTIONS):
        if not at_low - at_high > least:
            return low, 0.0
        at_middle = g(middle := 0.5 * (low + high))
        if at_low - at_middle > at_middle - at_high:
            high, at_high = middle, at_middle
        else:
            low, at_low = middle, at_middle
    return low, at_low - at_high


def _period(
    f: Callable[[Array], Array], X: Array, j: int, floor: float, ceiling: float, sigma: Array
) -> float:
    def moved(value: float) -> Array:
        return f(np.where(np.arange(len(sigma)) == j, value, X[-2]))

    margin = _REACH * sigma[j] + np.abs(np.diff(X[:, j])).max()
    low, high = max(X[:, j].min() - margin, floor), min(X[:, j].max() + margin, ceiling)
    at, period = _jump(lambda value: moved(value)[j] - value, low, high, sigma[j])
    # Friction jumps too, but does not repeat.
    turns = at + period * np.array([-1.5, -0.5, 0.5, 1.5])
    ends = [moved(value) for value in turns if period and floor <= value <= ceiling]
    repeats = all((np.abs(end - ends[0]) <= _SAME * (np.abs(end) + sigma)).all() for end in ends)
    return period if repeats else 0.0


def periods(
    f: Callable[[Array], Array], X: Array, floor: Array, ceiling: Array, sigma: Array
) -> Array:
    """Of each state near the trajectory X, or zero. f is its last prediction, within the bounds."""
    found = np.zeros(len(sigma))
    for j in range(len(sigma)):
        # The model need not be defined that far from the trajectory.
        with suppress(ArithmeticError, IndexError, ValueError), np.errstate(all="ignore"):
            found[j] = _period(f, X, j, floor[j], ceiling[j], sigma)
    return found
