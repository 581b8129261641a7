"""A curved set, and the way onto it from close by."""

from __future__ import annotations

from collections.abc import Callable
from math import hypot, sqrt
from operator import le, truediv
from typing import NamedTuple

import numpy as np

from .._errors import ConstraintError
from .dense import PRODUCTS, SMALL
from .equalities import direct_gain
from .nearest import landed
from .quadratic import least_move
from .region import Region
from .rows import EPS, EXACT, TOLERANCE, Array, arbitrary, count, excess, norms
from .status import SOLVED, Budget, Status

HALVINGS = 20
_SINGLE = float(np.finfo(np.float32).eps)


class UndefinedError(ConstraintError):
    """A constraint's function is not finite at some point."""


class Surface(NamedTuple):
    """lower ≤ values(x) ≤ upper, for q rows. The functions are called within the bounds only."""

    values: Callable[[Array], Array]  # (q,)
    slopes: Callable[[Array], Array]  # (q, n); each call spends an iteration of the budget
    hessian: Callable[[Array, Array, Array, Array], Array]  # (n, n), from x, G, forces and a scale
    lower: Array
    upper: Array

    def excess(self, values: Array) -> Array:
        return excess(values, self.lower, self.upper)

    def precision(self, x: Array, scale: Array, region: Region) -> Array:
        """Each row's rounding: single, if even at an arbitrary point it has no more digits."""
        try:
            values = self.values(region.clip(x + 1e-3 * arbitrary(len(x)) * (np.abs(x) + scale)))
        except UndefinedError:
            return np.full(len(self.lower), EPS)
        return np.where((values == values.astype(np.float32)) & (values != 0), _SINGLE, EPS)


class Tangents(NamedTuple):
    """Slopes of a surface, and the row that each belongs to. At a kink a row has several."""

    rows: Array
    G: Array


class Arrival(NamedTuple):
    """Where a walk to a surface ended, and its slopes from just before."""

    status: Status
    x: Array
    G: Array
    iterations: int


def linearized(region: Region, x: Array, G: Array, lower: Array, upper: Array) -> Region:
    """The region with the further rows lower ≤ G (s − x) ≤ upper."""
    at_x = G.dot(x)
    return region.plus(G, lower + at_x, upper + at_x)


def enter(
    x: Array,
    L: Array,
    region: Region,
    surface: Surface,
    budget: Budget,
    tangents: Tangents | None = None,
) -> Arrival:
    """Newton's way from a point of the region to the surface, each step the shortest along L.

    Jacobians can be dear, so one is kept while it serves well. Given ``tangents``, none is taken.
    """
    values, lower, upper = surface.values(x), surface.lower, surface.upper
    level, limited = lower.tobytes() == upper.tobytes(), len(region.lower)
    off = values - lower if level else surface.excess(values)
    renewable, steps = tangents is None, 1
    while True:
        rows, G = (slice(None), surface.slopes(x)) if tangents is None else tangents
        gain, B, _ = direct_gain(L, G) if level and renewable else (None, G.dot(L), False)
        size, reach = np.abs(G).dot(np.abs(x)), norms(B)
        if tangents is not None:
            size, reach = (_largest(part, tangents.rows, len(off)) for part in (size, reach))
        size += np.abs(values)
        aims = [EXACT * terms for terms in size.tolist()]
        units = [unit or aim / EXACT or 1.0 for unit, aim in zip(reach.tolist(), aims, strict=True)]
        misses, share, fresh, stretch = off.tolist(), 1.0, True, 1.0
        miss, left = hypot(*map(truediv, misses, units)), 0.0
        while left <= (0.02 if renewable else 0.5):
            if all(map(le, map(abs, misses), aims)):
                return Arrival(SOLVED, x, G, steps)
            end = (
                None
                if gain is None
                else PRODUCTS[len(x) > SMALL][1](-share * stretch, gain, off, 1.0, x)
            )
            if end is None or (limited and not region.contains(end)):
                target = (values - (1 - share) * off)[rows]
                model = linearized(region, x, G, lower[rows] - target, upper[rows] - target)
                status, u, forces = least_move(x, L, model)
                end = landed(x + L.dot(u), forces, region) if status is SOLVED else x
            try:
                there = surface.values(end)
            except UndefinedError:
                there = values
            beyond = there - lower if level else surface.excess(there)
            after = beyond.tolist()
            less = hypot(*map(truediv, after, units))
            if less < (1 - 1e-4 * share) * miss:
                if fresh and share == 1 and len(after) == 1 and less < 0.25 * miss:
                    # One row follows a parabola along the step. This stretch hits its root.
                    stretch = 4 / (1 + sqrt(1 - 4 * after[0] / misses[0])) ** 2
                x, values, off, misses = end, there, beyond, after
                miss, left, share, fresh, steps = less, less / miss, 1.0, False, steps + 1
            elif (
                fresh
                and renewable
                and share > 0.01
                and not _acceptable(x, off, size + 0.01 * reach, L, region, surface)
            ):
                share /= 2
            else:
                left = 1.0
        stuck = not renewable or (left > 0.99 and (fresh or left < 1))
        if (stuck or left == 1) and _acceptable(x, off, size + 0.01 * reach, L, region, surface):
            return Arrival(SOLVED, x, G, steps)
        if stuck or budget.left <= 0:
            return Arrival(Status.STALLED if stuck else Status.EXHAUSTED, x, G, steps)


def _largest(values: Array, rows: Array, q: int) -> Array:
    largest = np.zeros(q)
    np.maximum.at(largest, rows, values)
    return largest


def _acceptable(
    x: Array, off: Array, size: Array, L: Array, region: Region, surface: Surface
) -> bool:
    """Whether the functions' own rounding explains what is left of the violation."""
    if count(np.abs(off) > 4 * _SINGLE * size):
        return False
    if not count(np.abs(off) > TOLERANCE * size):
        return True
    tolerance = np.maximum(TOLERANCE, 4 * surface.precision(x, norms(L), region))
    return not count(np.abs(off) > tolerance * size)


def is_met(x: Array, L: Array, region: Region, surface: Surface) -> bool:
    """Whether the point is on the surface, to rounding."""
    values = surface.values(x)
    if not count(surface.excess(values)):
        return True
    G = surface.slopes(x)
    size = np.abs(G).dot(np.abs(x)) + 0.01 * norms(G.dot(L)) + np.abs(values)
    return _acceptable(x, surface.excess(values), size, L, region, surface)
