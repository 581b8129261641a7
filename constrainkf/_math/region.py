"""A region that may be curved, and how to get into it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import ConstraintError
from .dense import solve_positive
from .quadratic import least_move
from .rows import EPS, Array, Limits, excess, norms, stack
from .scales import plainly_independent

NEWTON_STEPS = 100
HALVINGS = 30
REFINEMENTS = 4
# Violations, as shares of a row's size: the aim, and the most that is accepted.
_EXACT = 4 * EPS
TOLERANCE = 1e-11


class UndefinedError(ConstraintError):
    """A constraint's function is not finite at some point."""


class Surface(NamedTuple):
    """lower ≤ values(x) ≤ upper. ``linearize`` gives its tangent limits at a point."""

    values: Callable[[Array], Array]
    linearize: Callable[[Array], Limits]
    lower: Array
    upper: Array

    def excess(self, x: Array) -> Array:
        return excess(self.values(x), self.lower, self.upper)


class Region(NamedTuple):
    """Linear limits and a surface. The box repeats those limits that must hold exactly."""

    limits: Limits
    lower: Array
    upper: Array
    surface: Surface | None = None

    def clip(self, x: Array) -> Array:
        inside: Array = np.minimum(np.maximum(x, self.lower), self.upper)
        return inside


class Point(NamedTuple):
    """A point x = start + L u, found in so many iterations."""

    x: Array
    u: Array
    iterations: int


def _enter_limits(start: Array, L: Array, region: Region) -> Point | None:
    """The nearest point within the linear limits."""
    limits = region.limits
    x, u, magnitude = start, np.zeros(L.shape[1]), np.abs(start)
    for _ in range(REFINEMENTS):
        size = limits.size(magnitude)
        if (np.abs(limits.excess(x)) <= _EXACT * size).all():
            break
        for share in (_EXACT, 100 * _EXACT, TOLERANCE):
            move = least_move(x, L, limits, share * size)
            if move is not None:
                break
        if move is None:
            break
        x, u = x + L.dot(move), u + move
        magnitude = np.abs(start) + np.abs(L).dot(np.abs(u))
    if (np.abs(limits.excess(x)) > TOLERANCE * limits.size(magnitude)).any():
        return None
    if u.any():
        for bound in (region.lower, region.upper):
            x = np.where(np.abs(x - bound) <= _EXACT * magnitude, bound, x)
    return Point(region.clip(x), u, 1)


def _newton_move(x: Array, L: Array, tangent: Limits, off: Array, region: Region) -> Array | None:
    """The least move that cancels ``off``, or failing that a part of it."""
    if not len(region.limits.G) and (tangent.lower == tangent.upper).all():
        B = tangent.G.dot(L)
        if (
            B.size
            and (norms(B) > 1e-3 * np.abs(tangent.G).dot(norms(L))).all()
            and plainly_independent(B)
        ):
            return solve_positive(B.dot(B.T), -off)[1].dot(B)  # type: ignore[no-any-return]
    for part in (1.0, 0.5, 0.1, 0.01):
        left = (1 - part) * off
        rows = stack(Limits(tangent.G, tangent.lower + left, tangent.upper + left), region.limits)
        move = least_move(x, L, rows, 100 * _EXACT * rows.size(np.abs(x)))
        if move is not None:
            return move
    return None


def _shortened(
    x: Array, step: Array, off: Array, unit: Array, region: Region, surface: Surface
) -> tuple[float, Array, Array] | None:
    """The first of step, step / 2, ... that lowers the violation: its share, end and values."""
    before = np.linalg.norm(off / unit)
    for halvings in range(HALVINGS):
        share = 0.5**halvings
        end = region.clip(x + share * step)
        try:
            with np.errstate(all="ignore"):
                values = surface.values(end)
        except UndefinedError:
            if halvings == HALVINGS - 1:
                raise
            continue
        after = np.linalg.norm(excess(values, surface.lower, surface.upper) / unit)
        if after < (1 - 1e-4 * share) * before:
            return share, end, values
    return None


def enter(start: Array, L: Array, region: Region) -> Point | None:
    """A point of the region close to ``start``, by damped Newton steps along L's columns."""
    point, surface = _enter_limits(start, L, region), region.surface
    if point is None or surface is None:
        return point
    x, u, _ = point
    values = surface.values(x)
    off = excess(values, surface.lower, surface.upper)
    if not off.any():
        return point
    G, fresh, crawling = surface.linearize(x).G, True, 0
    for iteration in range(1, NEWTON_STEPS + 1):
        size = np.abs(G).dot(np.abs(x)) + np.abs(values)
        if (np.abs(off) <= _EXACT * size).all():
            return Point(x, u, iteration)
        offset = G.dot(x) - values
        tangent = Limits(G, surface.lower + offset, surface.upper + offset)
        reach = norms(G.dot(L))
        unit = np.where(reach > 0, reach, np.maximum(size, np.abs(off)) + (size == 0))
        move = _newton_move(x, L, tangent, off, region) if crawling < 3 else None
        found = None if move is None else _shortened(x, L.dot(move), off, unit, region, surface)
        if move is None or found is None:
            if (np.abs(off) <= TOLERANCE * (size + 0.01 * reach)).all():
                return Point(x, u, iteration)
            if fresh:
                return None
            G, fresh = surface.linearize(x).G, True
            continue
        share, x, values = found
        u, before, off = u + share * move, off, excess(values, surface.lower, surface.upper)
        left = np.linalg.norm(off / unit) / np.linalg.norm(before / unit)
        crawling = crawling + 1 if left > 0.99 else 0
        # Jacobians can be dear, so keep one for as long as it serves well.
        fresh = bool(left > 0.02)
        if fresh:
            G = surface.linearize(x).G
    return None
