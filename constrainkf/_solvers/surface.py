"""A set that nonlinear constraints define, as the solvers see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._errors import ConstraintError
from .._linalg.arrays import EPS, SINGLE_EPS, TOLERANCE, Array, arbitrary, count, excess
from .._linalg.polyhedron import Polyhedron

# A state counts as at least this fraction of its scale, so that a row at zero has a tolerance.
LEAST_SIZE = 0.01
# The functions' precision is judged this fraction away from x, whose own digits may be few.
_PROBE = 1e-3
# A function's value has been rounded a few times on its way.
ROUNDINGS = 4


class UndefinedError(ConstraintError):
    """A constraint's function is not finite at some point."""


class Surface(NamedTuple):
    """lower ≤ values(x) ≤ upper, for q rows. The functions are called within the bounds only."""

    values: Callable[[Array], Array]  # (q,)
    jacobian: Callable[[Array], Array]  # (q, n); each call spends an iteration of the budget
    # Of Σ multiplier · value: (n, n), from x, the Jacobian, the multipliers and the states' scales.
    hessian: Callable[[Array, Array, Array, Array], Array]
    lower: Array
    upper: Array

    def excess(self, values: Array) -> Array:
        return excess(values, self.lower, self.upper)

    def precision(self, x: Array, scale: Array, polyhedron: Polyhedron) -> Array:
        """Each row's rounding: single, if even at an arbitrary point it has no more digits."""
        probe = polyhedron.clip(x + _PROBE * arbitrary(len(x)) * (np.abs(x) + scale))
        try:
            values = self.values(probe)
        except UndefinedError:
            return np.full(len(self.lower), EPS)
        return np.where((values == values.astype(np.float32)) & (values != 0), SINGLE_EPS, EPS)


class TangentRows(NamedTuple):
    """Gradients of a surface, and the row that each belongs to. At a kink a row has several."""

    rows: Array
    G: Array


def linearized(
    polyhedron: Polyhedron, x: Array, G: Array, lower: Array, upper: Array
) -> Polyhedron:
    """The polyhedron with the further rows lower ≤ G (s − x) ≤ upper."""
    at_x = G.dot(x)
    return polyhedron.plus(G, lower + at_x, upper + at_x)


def is_rounding(
    x: Array, violation: Array, size: Array, scale: Array, polyhedron: Polyhedron, surface: Surface
) -> bool:
    """Whether the functions' own rounding explains a violation, for terms of that ``size``."""
    if not count(np.abs(violation) > TOLERANCE * size):
        return True
    if count(np.abs(violation) > ROUNDINGS * SINGLE_EPS * size):
        return False
    tolerance = np.maximum(TOLERANCE, ROUNDINGS * surface.precision(x, scale, polyhedron))
    return not count(np.abs(violation) > tolerance * size)


def is_met(x: Array, scale: Array, polyhedron: Polyhedron, surface: Surface) -> bool:
    """Whether the point is on the surface, to rounding, for states of about that ``scale``."""
    values = surface.values(x)
    violation = surface.excess(values)
    if not count(violation):
        return True
    size = np.abs(surface.jacobian(x)).dot(np.abs(x) + LEAST_SIZE * scale) + np.abs(values)
    return is_rounding(x, violation, size, scale, polyhedron, surface)
