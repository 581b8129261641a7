"""The compiled engine's projection onto inequalities, in ordinary Numba, one lane at a time.

It is Goldfarb and Idnani's dual method, on the covariance C = W⁻¹ itself. Wherever rounding could
tell that from stepping's work on a root, it gives up, and the series is stepped instead.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import Array
from .cache import inner

# A row's variance given the active ones, as a fraction of what its states have: below the first it
# follows from them, and below the second it has lost too many digits.
_DEPENDENT, _FEW_DIGITS_LEFT = 1e-12, 1e-5
_ROUNDING = 1e-14  # of a row's terms: a smaller violation is none
# Rows enter or leave at most so many times for each state, and once more.
_CHANGES = 20
_GAVE_UP = -1
# The rows of the workspace w: these vectors, the covariance, and two matrices of the active rows.
X, ALONG, MIX, MULTIPLIER, ROW, SIDE, PIVOT, START, C = range(9)


def room(n: int) -> int:
    """The rows of n numbers that the workspace takes."""
    return C + 3 * n


def solver(n: int) -> Callable[[Array, Array], bool]:
    """For n states. Each of ``rows`` holds G, its two ends, and the state that it bounds or −1."""
    FACTOR, MOVES = C + n, C + 2 * n

    @inner
    def worst(w: Array, rows: Array) -> tuple[int, float, float]:
        """The most broken row, the side on which it is broken, and by how much."""
        found, side, violation, most = -1, 0.0, 0.0, 0.0
        for i in range(len(rows)):
            value = size = scale = 0.0
            for j in range(n):
                value += rows[i, j] * w[X, j]
                size += abs(rows[i, j]) * (abs(w[X, j]) + abs(w[START, j]))
                scale += rows[i, j] ** 2 * w[C + j, j]
            beyond = max(rows[i, n] - value, value - rows[i, n + 1])
            if beyond > _ROUNDING * size and not beyond * beyond <= most * scale:
                found, violation, most = i, beyond, beyond * beyond / scale
                side = 1.0 if value > rows[i, n + 1] else -1.0
        return found, side, violation

    @inner
    def direction(w: Array, rows: Array, row: int, side: float, k: int) -> float:
        """Fill in place k: how a unit multiplier on the row moves x, if k active rows stay met.

        Returns the fraction of variance that the row has left.
        """
        scale = variance = 0.0
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += w[C + i, j] * rows[row, j]
            w[ALONG, i] = side * total
            scale += rows[row, i] ** 2 * w[C + i, i]
        for a in range(k):
            along = 0.0
            for j in range(n):
                along += w[MOVES + a, j] * rows[row, j]
            w[MIX, a] = along = side * along / w[PIVOT, a]
            for j in range(n):
                w[ALONG, j] -= along * w[MOVES + a, j]
        for j in range(n):
            variance += side * rows[row, j] * w[ALONG, j]
        if k < n:
            w[ROW, k], w[SIDE, k], w[PIVOT, k] = row, side, variance
            for j in range(n):
                w[MOVES + k, j], w[FACTOR + k, j] = w[ALONG, j], w[MIX, j]
        for a in range(k - 1, -1, -1):  # from the rows made independent, back to the rows
            for b in range(a):
                w[MIX, b] -= w[FACTOR + a, b] * w[MIX, a]
        return variance / scale

    @inner
    def solve(w: Array, rows: Array) -> int:
        """Move x, and return the number of active rows, or ``_GAVE_UP``."""
        k, row, side, violation, multiplier = 0, -1, 0.0, 0.0, 0.0
        for _ in range(_CHANGES * (n + 1)):
            if row < 0:
                (row, side, violation), multiplier = worst(w, rows), 0.0
                if row < 0:
                    return k
            left = direction(w, rows, row, side, k)
            free = left > _DEPENDENT
            if (free and not (left > _FEW_DIGITS_LEFT and k < n)) or left != left:
                return _GAVE_UP
            step, leaving = violation / w[PIVOT, k] if free else np.inf, -1
            for a in range(k):
                if w[MIX, a] > 0 and w[MULTIPLIER, a] < step * w[MIX, a]:
                    step, leaving = w[MULTIPLIER, a] / w[MIX, a], a
            if leaving < 0 and not free:
                return _GAVE_UP
            for a in range(k):
                w[MULTIPLIER, a] -= step * w[MIX, a]
            multiplier += step
            if free:
                violation -= step * w[PIVOT, k]
                for j in range(n):
                    w[X, j] -= step * w[ALONG, j]
            if leaving < 0:
                w[MULTIPLIER, k], k, row = multiplier, k + 1, -1
            else:
                k -= 1
                for a in range(leaving, k):
                    w[MULTIPLIER, a] = w[MULTIPLIER, a + 1]
                    direction(w, rows, int(w[ROW, a + 1]), w[SIDE, a + 1], a)
        return _GAVE_UP

    @inner
    def snap_to_bounds(w: Array, rows: Array, k: int) -> None:
        """Put x within the bounds, and exactly on those of the k active rows."""
        for i in range(len(rows)):
            state = int(rows[i, n + 2])
            if state >= 0:
                w[X, state] = min(max(w[X, state], rows[i, n]), rows[i, n + 1])
                for a in range(k):
                    if w[ROW, a] == i:
                        w[X, state] = rows[i, n + 1] if w[SIDE, a] > 0 else rows[i, n]

    @inner
    def nearest(w: Array, rows: Array) -> bool:
        """Move x to the nearest point, or return False."""
        for j in range(n):
            w[START, j] = w[X, j]
        k = solve(w, rows)
        snap_to_bounds(w, rows, k)
        return k != _GAVE_UP

    return nearest
