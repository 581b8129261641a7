"""A curved set, and the way onto it from close by."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import EPS, EXACT, TOLERANCE, Array, arbitrary, count, excess, norms
from .._linalg.dense import length
from .._linalg.polyhedron import Polyhedron
from .nearest import snap_to_bounds
from .qp import least_move
from .status import SOLVED, Budget, Status

HALVINGS = 20
# Armijo's condition: a step must win this share of the decrease that it promised.
ARMIJO = 1e-4
# Shares of the violation that a step leaves: the most for which derivatives are used again, and
# the least that counts as no progress.
_KEEP_JACOBIAN, _KEEP_TANGENTS, _CRAWLING = 0.02, 0.5, 0.99
# A step is halved down to this length.
_SHORTEST = 0.01
_SINGLE = float(np.finfo(np.float32).eps)


class UndefinedError(ConstraintError):
    """A constraint's function is not finite at some point."""


class Surface(NamedTuple):
    """lower ≤ values(x) ≤ upper, for q rows. The functions are called within the bounds only."""

    values: Callable[[Array], Array]  # (q,)
    jacobian: Callable[[Array], Array]  # (q, n); each call spends an iteration of the budget
    hessian: Callable[[Array, Array, Array, Array], Array]  # (n, n), from x, G, forces and a scale
    lower: Array
    upper: Array

    def excess(self, values: Array) -> Array:
        return excess(values, self.lower, self.upper)

    def precision(self, x: Array, scale: Array, polyhedron: Polyhedron) -> Array:
        """Each row's rounding: single, if even at an arbitrary point it has no more digits."""
        try:
            values = self.values(
                polyhedron.clip(x + 1e-3 * arbitrary(len(x)) * (np.abs(x) + scale))
            )
        except UndefinedError:
            return np.full(len(self.lower), EPS)
        return np.where((values == values.astype(np.float32)) & (values != 0), _SINGLE, EPS)


class Tangents(NamedTuple):
    """Slopes of a surface, and the row that each belongs to. At a kink a row has several."""

    rows: Array
    G: Array


class SearchResult(NamedTuple):
    """Where a walk to a surface ended, and its slopes from just before."""

    status: Status
    x: Array
    G: Array
    iterations: int


def linearized(
    polyhedron: Polyhedron, x: Array, G: Array, lower: Array, upper: Array
) -> Polyhedron:
    """The region with the further rows lower ≤ G (s − x) ≤ upper."""
    at_x = G.dot(x)
    return polyhedron.plus(G, lower + at_x, upper + at_x)


def restore_feasibility(
    x: Array,
    L: Array,
    polyhedron: Polyhedron,
    surface: Surface,
    budget: Budget,
    tangents: Tangents | None = None,
) -> SearchResult:
    """Gauss and Newton's way from a point of the region to the surface, by moves along L.

    Jacobians can be dear, so one is kept while it serves well. Given ``tangents``, none is taken.
    """
    values, steps, scale = surface.values(x), 1, norms(L)
    while True:
        rows, G = (slice(None), surface.jacobian(x)) if tangents is None else tangents
        size, reach = np.abs(G).dot(np.abs(x)), norms(G.dot(L))
        if tangents is not None:
            size, reach = (_largest(part, tangents.rows, len(values)) for part in (size, reach))
        size += np.abs(values)
        units = np.where(reach > 0, reach, np.where(size > 0, size, 1.0))
        first, step, ratio = steps, 1.0, 0.0
        while ratio <= (_KEEP_JACOBIAN if tangents is None else _KEEP_TANGENTS):
            violation = surface.excess(values)
            if not count(np.abs(violation) > EXACT * size):
                return SearchResult(SOLVED, x, G, steps)
            target = (values - (1 - step) * violation)[rows]
            limits = surface.lower[rows] - target, surface.upper[rows] - target
            status, u, multipliers = least_move(x, L, linearized(polyhedron, x, G, *limits))
            end = snap_to_bounds(x + L.dot(u), multipliers, polyhedron) if status is SOLVED else x
            there = values
            with suppress(UndefinedError):
                there = surface.values(end)
            ratio = length(surface.excess(there) / units) / length(violation / units)
            if ratio < 1 - ARMIJO * step:
                x, values, step, steps = end, there, 1.0, steps + 1
            elif steps > first or tangents is not None or step < _SHORTEST:
                ratio = np.inf
            elif is_rounding(x, violation, size + 0.01 * reach, scale, polyhedron, surface):
                return SearchResult(SOLVED, x, G, steps)
            else:
                step, ratio = step / 2, 0.0
        if tangents is not None or steps == first or _CRAWLING < ratio < 1:
            met = is_rounding(
                x, surface.excess(values), size + 0.01 * reach, scale, polyhedron, surface
            )
            return SearchResult(SOLVED if met else Status.STALLED, x, G, steps)
        if budget.left <= 0:
            return SearchResult(Status.EXHAUSTED, x, G, steps)


def _largest(values: Array, rows: Array, q: int) -> Array:
    largest = np.zeros(q)
    np.maximum.at(largest, rows, values)
    return largest


def is_rounding(
    x: Array, violation: Array, size: Array, scale: Array, polyhedron: Polyhedron, surface: Surface
) -> bool:
    """Whether the functions' own rounding explains a violation, for terms of that ``size``."""
    if not count(np.abs(violation) > TOLERANCE * size):
        return True
    if count(np.abs(violation) > 4 * _SINGLE * size):
        return False
    tolerance = np.maximum(TOLERANCE, 4 * surface.precision(x, scale, polyhedron))
    return not count(np.abs(violation) > tolerance * size)


def is_met(x: Array, scale: Array, polyhedron: Polyhedron, surface: Surface) -> bool:
    """Whether the point is on the surface, to rounding, for states of about that ``scale``."""
    values = surface.values(x)
    if not count(surface.excess(values)):
        return True
    size = np.abs(surface.jacobian(x)).dot(np.abs(x) + 0.01 * scale) + np.abs(values)
    return is_rounding(x, surface.excess(values), size, scale, polyhedron, surface)
