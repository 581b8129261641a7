"""Moves of the state that the constraints cannot see."""

from __future__ import annotations

import numpy as np

from .._linalg.arrays import TOLERANCE, Array, arbitrary, count
from .._solvers.surface import UndefinedError
from .system import System

# A function is unchanged if it differs by less than this fraction of what a deviation does to it.
_UNCHANGED = 1e-6


def is_symmetry(system: System, x: Array, move: Array, sigma: Array) -> bool:
    """Whether the constraints that are fed back have the same values around x + move as around x.

    So it is for a state that they do not involve, and for a whole turn of an angle.
    """
    rows = [constraint._matrix(system.n) for constraint in system.linear]
    if any(count(np.abs(A.dot(move)) > _UNCHANGED * np.abs(A).dot(sigma)) for A in rows):
        return False
    # Not at x itself, where a move along a surface would change nothing either.
    beside = x + sigma * arbitrary(len(x))
    points = [system.polyhedron.clip(point) for point in (x, beside, beside + move)]
    try:
        for constraint in system.nonlinear:
            at_x, before, after = map(constraint.evaluate, points)
            allowed = _UNCHANGED * np.abs(before - at_x) + TOLERANCE * np.abs(before)
            if count(np.abs(after - before) > allowed):
                return False
    except UndefinedError:
        return False
    return True
