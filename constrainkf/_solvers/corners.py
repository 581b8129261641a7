"""Judging the earlier tangents that SQP's answer rests on: do they mark a corner of the set?"""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import TINY, Array
from .._linalg.dense import length
from .._linalg.polyhedron import Polyhedron
from .bundle import Bundle
from .iterate import Iterate

# A corner is tested this many times further out than errors could have moved it.
_MARGIN = 10


def is_real(
    bundle: Bundle, i: int, here: Iterate, L: Array, polyhedron: Polyhedron, accuracy: float
) -> bool:
    """Whether the function follows the i-th tangent here, where that departs from the present one.

    On a set that is not convex, a tangent from afar can cross the surface and fake a corner.
    """
    row, side, old = bundle.rows[i], bundle.sides[i], bundle.G[i]
    now, apart = here.B[row], side * old.dot(L)
    apart -= now * (apart.dot(now) / max(now.dot(now), TINY))  # along the present tangent
    if length(apart) <= accuracy * length(old.dot(L)):
        return True
    error = here.rounding[row] + abs(bundle.gaps(here.x, here.values)[i])
    reach = _MARGIN * max(accuracy * length(here.u), error / length(apart))
    nudge = polyhedron.clip(here.x + L.dot(apart) * (reach / length(apart))) - here.x
    rise = bundle.surface.values(here.x + nudge)[row] - here.values[row]
    halfway = 0.5 * (old + here.G[row]).dot(nudge)
    return bool(side * (rise - halfway) >= -here.rounding[row])


def subgradient(rows: Array, G: Array, multipliers: Array, present: Array) -> Array:
    """For each row, its tangents' gradients weighted by their multipliers, or else the present."""
    weights = (rows == np.arange(len(present))[:, None]) * np.abs(multipliers)
    total = weights.sum(axis=1, keepdims=True)
    return np.where(total > 0, weights.dot(G) / total, present)
