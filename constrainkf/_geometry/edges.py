"""The nearest point of many straight edges at once, and of the capsules around them."""

from __future__ import annotations

from math import copysign, hypot, sqrt
from operator import mul
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array

_total = np.add.reduce
_FEW = 8  # up to so many crossings, Python counts them faster than NumPy
# The secant method ends this near the radius or with so narrow a bracket, both as fractions.
# Bisection alone would get there within the iterations.
_ON_RADIUS, _BRACKET, _ITERATIONS = 1e-13, 1e-14, 100


class Edges(NamedTuple):
    """Each is starts[:, i] + t spans[:, i] for t from 0 to 1, and has a length."""

    starts: Array
    ends: Array
    spans: Array

    @classmethod
    def between(cls, starts: Array, ends: Array) -> Edges:
        """From arrays with a row for each edge."""
        return cls(starts.T.copy(), ends.T.copy(), (ends - starts).T.copy())

    def of(self, numbers: Array | list[int] | None) -> Edges:
        """Some of them, or for None all."""
        return self if numbers is None else Edges(*[part.take(numbers, 1) for part in self])

    def polyline(self) -> Array:
        """All the edges as one line to draw, with NaN where the pen is lifted."""
        (lifts,) = (self.starts[:, 1:] != self.ends[:, :-1]).any(axis=0).nonzero()
        restarts = np.stack((np.nan * self.starts[:, lifts + 1], self.starts[:, lifts + 1]), axis=2)
        rest = np.insert(self.ends, np.repeat(lifts + 1, 2), restarts.reshape(len(restarts), -1), 1)
        return np.column_stack((self.starts[:, 0], rest))

    def feet(self, p: Array, U: Array | None = None) -> tuple[Array, Array, Array]:
        """For the distance |U (q − p)|: each edge's nearest t, its U (q − p), and that squared."""
        away, along = self.starts - p[:, None], self.spans
        if U is not None:
            away, along = U.dot(away), U.dot(along)
        t = _total(away * along)
        t /= _total(along * along)
        np.minimum(np.maximum(t, -1.0, out=t), 0.0, out=t)
        away -= t * along
        return t, away, _total(away * away)

    def point(self, i: int, t: Array) -> Array:
        """The foot on one edge. ``feet`` gives t with its sign reversed, which saves a call."""
        fraction = t.item(i)
        point: Array = (
            self.ends[:, i] if fraction == -1 else self.starts[:, i] - fraction * self.spans[:, i]
        )
        return point

    def winding(self, p: Array) -> int:
        """How often closed rings in the plane go round p, anticlockwise."""
        x, y = p.tolist()
        (crossing,) = ((self.starts[0] > x) != (self.ends[0] > x)).nonzero()
        if len(crossing) > _FEW:
            A, D = self.starts[:, crossing], self.spans[:, crossing]
            return int(np.sign(D[0]).dot(A[1] - y + (x - A[0]) / D[0] * D[1] < 0))
        winding, a, d = 0, self.starts.item, self.spans.item
        for i in crossing.tolist():
            if a(1, i) - y + (x - a(0, i)) / d(0, i) * d(1, i) < 0:
                winding += 1 if d(0, i) > 0 else -1
        return winding


def onto_side(p: Array, S: Array, start: Array, span: Array, radius: float) -> Array | None:
    """In the plane: the point of a capsule's straight side that is nearest p, for covariance S.

    None if the side does not extend so far.
    """
    (x, y), (dx, dy), ((a, b), (_, c)) = (p - start).tolist(), span.tolist(), S.tolist()
    length = hypot(dx, dy)
    offset, pull_x, pull_y = (y * dx - x * dy) / length, b * dx - a * dy, c * dx - b * dy
    fraction = length * (offset - copysign(radius, offset)) / (pull_y * dx - pull_x * dy)
    if not 0 <= (x - fraction * pull_x) * dx + (y - fraction * pull_y) * dy <= length * length:
        return None
    point: Array = p - (fraction * pull_x, fraction * pull_y)
    return point


def onto_capsule(
    start: list[float], span: list[float], radius: float, variances: list[float]
) -> tuple[float, list[float]]:
    """The least Σ q² / variance within the radius of an edge that does not come so near 0, and q.

    With a multiplier f on the radius, q = c − c / (1 + f variance), where c is the edge's nearest
    point under weights 1 / (1 + f variance). The reciprocal of |c − q| is nearly linear in f, so
    the secant method finds f, with bisection as its safeguard.
    """

    def gap(multiplier: float) -> tuple[list[float], list[float]]:
        weights = [1 / (1 + multiplier * v) for v in variances]
        pull = list(map(mul, weights, span))
        t = min(max(-sum(map(mul, pull, start)) / sum(map(mul, pull, span)), 0.0), 1.0)
        centre = [a + t * d for a, d in zip(start, span, strict=True)]
        return centre, list(map(mul, centre, weights))

    centre, rest = gap(0.0)
    size = hypot(*rest)
    if size <= radius:
        return 0.0, [0.0] * len(start)
    low, high = ((size / radius - 1) / v for v in (max(variances), min(variances)))
    before, last_residual, multiplier = 0.0, radius / size - 1, low
    for _ in range(_ITERATIONS):
        centre, rest = gap(multiplier)
        residual = radius / (size := hypot(*rest)) - 1
        low, high = (multiplier, high) if residual < 0 else (low, multiplier)
        if abs(residual) < _ON_RADIUS or high - low <= _BRACKET * high:
            break
        guess = (
            multiplier - residual * (multiplier - before) / (residual - last_residual)
            if residual != last_residual
            else 0.0
        )
        before, last_residual, multiplier = (
            multiplier,
            residual,
            guess if low < guess < high else sqrt(low * high),
        )
    q = [c - r * radius / size for c, r in zip(centre, rest, strict=True)]
    return sum([a * a / v for a, v in zip(q, variances, strict=True)]), q
