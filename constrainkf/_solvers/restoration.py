"""Feasibility restoration: from close by onto a nonlinear set, with no regard to optimality.

It is the Gauss–Newton method with a backtracking line search, in which each step is the shortest
into the linearized set. Jacobians can be dear, so one is kept while it serves (the chord method).
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._linalg.arrays import EXACT, Array, count, norms
from .._linalg.dense import length
from .._linalg.polyhedron import Polyhedron
from .line_search import ARMIJO
from .nearest import snap_to_bounds
from .qp import CANCELLED, least_move
from .status import SOLVED, Budget, SearchResult, Status
from .surface import LEAST_SIZE, Surface, TangentRows, UndefinedError, is_rounding, linearized

# A Jacobian is used again after a step that leaves at most this fraction of the violation.
_KEEP_JACOBIAN = 0.02
# Tangents that were given cannot be renewed, so they are used for as long as they halve it.
_KEEP_TANGENTS = 0.5
# A step that leaves more than this fraction makes no progress.
_NO_PROGRESS = 0.99
# The step length is halved down to this.
_SHORTEST = 0.01


def restore_feasibility(
    x: Array,
    L: Array,
    polyhedron: Polyhedron,
    surface: Surface,
    budget: Budget,
    tangents: TangentRows | None = None,
    reserve: float = 0.0,
) -> SearchResult:
    """From a point of the polyhedron, by moves along L, until ``reserve`` is left of the budget.

    Given ``tangents``, it keeps them.
    """
    values, steps, scale = surface.values(x), 1, norms(L)
    while True:
        rows, G = (slice(None), surface.jacobian(x)) if tangents is None else tangents
        size, reach = np.abs(G).dot(np.abs(x)), norms(G.dot(L))
        reach *= reach > CANCELLED * np.abs(G).dot(scale)  # as for a row that the plane implies
        if tangents is not None:
            largest = np.zeros((len(values), 2))  # of each row's several tangents
            np.maximum.at(largest, tangents.rows, np.column_stack((size, reach)))
            size, reach = largest.T
        size += np.abs(values)
        units = np.where(reach > 0, reach, np.where(size > 0, size, 1.0))
        rounded_size = size + LEAST_SIZE * reach

        steps_before, step_length, ratio = steps, 1.0, 0.0  # of the violation after and before
        while ratio <= (_KEEP_JACOBIAN if tangents is None else _KEEP_TANGENTS):
            violation = surface.excess(values)
            if not count(np.abs(violation) > EXACT * size):
                return SearchResult(SOLVED, x, G, steps)
            target = (values - (1 - step_length) * violation)[rows]
            ends = surface.lower[rows] - target, surface.upper[rows] - target
            status, u, multipliers = least_move(x, L, linearized(polyhedron, x, G, *ends))
            trial = snap_to_bounds(x + L.dot(u), multipliers, polyhedron) if status is SOLVED else x
            trial_values = values
            with suppress(UndefinedError):
                trial_values = surface.values(trial)
            ratio = length(surface.excess(trial_values) / units) / length(violation / units)
            if ratio < 1 - ARMIJO * step_length:
                x, values, step_length, steps = trial, trial_values, 1.0, steps + 1
            elif steps > steps_before or tangents is not None or step_length < _SHORTEST:
                ratio = np.inf  # this Jacobian is used up
            elif is_rounding(x, violation, rounded_size, scale, polyhedron, surface):
                return SearchResult(SOLVED, x, G, steps)
            else:
                step_length, ratio = step_length / 2, 0.0

        if tangents is not None or steps == steps_before or _NO_PROGRESS < ratio < 1:
            met = is_rounding(x, surface.excess(values), rounded_size, scale, polyhedron, surface)
            return SearchResult(SOLVED if met else Status.STALLED, x, G, steps)
        if budget.left <= max(reserve, 0.0):
            return SearchResult(Status.EXHAUSTED, x, G, steps)
