"""One estimate on the road, from the whole Gaussian sum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._constraints.route import Route
from .._linalg.arrays import TINY, Array, Estimate, row_dots
from .._linalg.dense import diagonal, identity, kronecker
from .pieces import HEADING, Pieces
from .terms import Terms

# The estimate lies on a term that has at least this fraction of the best one's weight.
_LIKELY = 0.3


class OnRoad(NamedTuple):
    """An estimate of the position and its rates."""

    x: Array
    P: Array
    edge: int


def _covariance(pieces: Pieces, weights: Array, x: Array, unit: Array) -> tuple[Array, Array]:
    """The covariance about x of distance and speed along ``unit``, and the variances across."""
    away = (pieces.means() - x).reshape(len(weights), 2, -1)
    ahead, cosines = away.dot(unit), pieces.unit.dot(unit)
    along = pieces.terms.C.T.dot(weights * cosines**2) + (weights * ahead.T).dot(ahead)
    whole = weights.dot(pieces.terms.C.diagonal(axis1=1, axis2=2) + (away * away).sum(axis=2))
    across = whole - along.diagonal()
    # A trace of variance would claim more than the map knows, so it is none.
    return along, np.where(across > HEADING**2 * along.diagonal(), across, 0.0)


def on_road(route: Route, pieces: Pieces, wholes: Terms, free: Estimate) -> OnRoad:
    """The likely point nearest to the mean. ``wholes`` are the terms that the pieces are of."""
    lanes, s, d = route._lanes, pieces.terms.m[:, 0], pieces.unit.shape[1]
    weights = np.exp(pieces.terms.log_weight - pieces.terms.log_weight.max())
    weights /= weights.sum()
    origin = pieces.start[weights.argmax()]  # so that map coordinates lose no digits
    points = pieces.points(s) - origin
    mean = weights.dot(points)
    feet = s + row_dots(mean - points, pieces.unit)
    feet = np.minimum(np.maximum(feet, pieces.lower), pieces.upper)
    misses = pieces.points(feet) - origin - mean
    likely = wholes.log_weight >= wholes.log_weight.max() + np.log(_LIKELY)
    i = int(np.where(likely, row_dots(misses, misses), np.inf).argmin())

    lane = lanes.at(wholes.link[i], np.nextafter(feet[i], pieces.upper[i]))
    unit, speed = lanes.units[lane], wholes.m[i, 1]
    fraction = min(max((feet[i] - lanes.marks[lane]) / lanes.lengths[lane], 0.0), 1.0)
    speed = max(speed, 0.0) if lanes.opposite[lane] < 0 else speed
    x = np.concatenate((lanes.starts[lane] + fraction * lanes.spans[lane], speed * unit))
    along, across = _covariance(pieces, weights, x, unit)
    normal = identity(d) - unit[:, None] * unit
    if route.within:  # the free estimate says where in the width it is
        aside = normal.dot(free[0][:d] - x[:d])
        x[:d] += aside * min(1.0, route.within / (aside.dot(aside) ** 0.5 + TINY))
        across[0] += min(np.vdot(normal, free[1][:d, :d]), route.within**2 / 3)
    P = kronecker(along, unit[:, None] * unit) + kronecker(diagonal(across / (d - 1)), normal)
    return OnRoad(x, P, int(lanes.code[lane]) // 2)
