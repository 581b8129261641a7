"""The compiled engine's projection onto limits, in ordinary Numba, for one lane at a time.

It is Goldfarb and Idnani's dual method, on the covariance C = W⁻¹ itself. Wherever rounding could
tell that from stepping's work on a root, it gives up, and the series is stepped instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable

from .cache import Function, specialized

# A row's variance given the active ones, as a share of what its states have: below the first it
# follows from them, and below the second it has lost too many digits.
_DEPENDENT, _FIRM = 1e-12, 1e-5
_ROUNDING = 1e-14


def _inner(function: Function) -> Function:
    register_jitable(_nrt=False, error_model="numpy")(specialized(function))
    return function


def room(n: int) -> int:
    """The rows of n numbers that the work takes."""
    return 3 * n + 8


def limiter(n: int) -> Callable[..., None]:
    """For n states, which as a constant lets the loops be unrolled."""
    # The rows of the work: these vectors, then three matrices with a row for each active limit.
    X, PULL, MIX, FORCE, ROW, SIDE, PIVOT, START = range(8)
    C, FACTOR, MOVES = 8, 8 + n, 8 + 2 * n

    @_inner
    def worst(w: Any, limits: Any) -> tuple[int, float, float]:
        """The most broken row, the side on which it is broken, and by how much."""
        found, side, off, most = -1, 0.0, 0.0, 0.0
        for i in range(len(limits)):
            value = size = scale = 0.0
            for j in range(n):
                value += limits[i, j] * w[X, j]
                size += abs(limits[i, j]) * (abs(w[X, j]) + abs(w[START, j]))
                scale += limits[i, j] ** 2 * w[C + j, j]
            beyond = max(limits[i, n] - value, value - limits[i, n + 1])
            if beyond > _ROUNDING * size and not beyond * beyond <= most * scale:
                found, off, most = i, beyond, beyond * beyond / scale
                side = 1.0 if value > limits[i, n + 1] else -1.0
        return found, side, off

    @_inner
    def direction(w: Any, limits: Any, row: int, side: float, k: int) -> float:
        """Fill in place k: how a unit of force on the row moves x, if k active rows stay met.

        Returns the share of variance that the row has left.
        """
        scale = variance = 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += w[C + i, j] * limits[row, j]
            w[PULL, i] = side * total
            scale += limits[row, i] ** 2 * w[C + i, i]
        for a in range(k):
            along = 0.0
            for j in range(n):
                along += w[MOVES + a, j] * limits[row, j]
            w[MIX, a] = along = side * along / w[PIVOT, a]
            for j in range(n):
                w[PULL, j] -= along * w[MOVES + a, j]
        for j in range(n):
            variance += side * limits[row, j] * w[PULL, j]
        if k < n:
            w[ROW, k], w[SIDE, k], w[PIVOT, k] = row, side, variance
            for j in range(n):
                w[MOVES + k, j], w[FACTOR + k, j] = w[PULL, j], w[MIX, j]
        for a in range(k - 1, -1, -1):  # from the rows made independent, back to the rows
            for b in range(a):
                w[MIX, b] -= w[FACTOR + a, b] * w[MIX, a]
        return variance / scale

    @_inner
    def solve(w: Any, limits: Any) -> int:
        """Move x, and return the number of active rows, or -1 if that cannot be trusted."""
        k, row, side, off, multiplier = 0, -1, 0.0, 0.0, 0.0
        for _ in range(20 * n + 20):
            if row < 0:
                (row, side, off), multiplier = worst(w, limits), 0.0
                if row < 0:
                    return k
            left = direction(w, limits, row, side, k)
            free = left > _DEPENDENT
            if (free and not (left > _FIRM and k < n)) or left != left:
                return -1
            step, leaving = off / w[PIVOT, k] if free else 1e300, -1
            for a in range(k):
                if w[MIX, a] > 0 and w[FORCE, a] < step * w[MIX, a]:
                    step, leaving = w[FORCE, a] / w[MIX, a], a
            if leaving < 0 and not free:
                return -1
            for a in range(k):
                w[FORCE, a] -= step * w[MIX, a]
            multiplier += step
            if free:
                off -= step * w[PIVOT, k]
                for j in range(n):
                    w[X, j] -= step * w[PULL, j]
            if leaving < 0:
                w[FORCE, k], k, row = multiplier, k + 1, -1
            else:
                k -= 1
                for a in range(leaving, k):
                    w[FORCE, a] = w[FORCE, a + 1]
                    direction(w, limits, int(w[ROW, a + 1]), w[SIDE, a + 1], a)
        return -1

    @_inner
    def land(w: Any, limits: Any, k: int) -> None:
        """Put x within the bounds, and exactly on those of the k active rows."""
        for i in range(len(limits)):
            state = int(limits[i, n + 2])
            if state >= 0:
                w[X, state] = min(max(w[X, state], limits[i, n]), limits[i, n + 1])
                for a in range(k):
                    if w[ROW, a] == i:
                        w[X, state] = limits[i, n + 1] if w[SIDE, a] > 0 else limits[i, n]

    def limit(lanes: Any, w: Any, limits: Any, spread: Any) -> None:
        """``lanes`` has a column for each: whether it breaks a limit, x, and P.

        A row of ``limits`` holds G, its two limits, and the state that it bounds or -1. The first
        entry of a lane is left true if it could not be settled.
        """
        for lane in range(lanes.shape[1]):
            if lanes[0, lane]:
                for i in range(n):
                    w[X, i] = w[START, i] = lanes[1 + i, lane]
                    for j in range(n):
                        own = lanes[1 + n + n * i + j, lane]
                        w[C + i, j] = spread[i, j] if len(spread) else own
                k = solve(w, limits)
                land(w, limits, k)
                lanes[0, lane] = k < 0
                for i in range(n):
                    lanes[1 + i, lane] = w[X, i]

    return specialized(limit)
