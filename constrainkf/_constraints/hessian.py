"""Second derivatives of a user's function, roughly, from calls within the bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import Array, arbitrary
from .._linalg.polyhedron import Polyhedron
from .._solvers.surface import UndefinedError

# The step, as a fraction of the scale, and at least of x itself, so that rounding leaves it digits.
_STEP, _LEAST_STEP = 1e-4, 1e-10
_ASIDE = 30  # steps from x, so that no probe goes back across a kink there
# A step stays within this fraction of the way to a bound. It is reversed unless it is the second
# fraction of the step behind, which allows for rounding.
_INSIDE, _AS_LONG = 0.99, 0.999


def _inward(steps: Array, x: Array, polyhedron: Polyhedron) -> Array:
    """The steps, reversed or shortened where they would leave the bounds."""
    if not len(polyhedron.states):
        return steps
    ahead, behind = (polyhedron.clip(x + side * steps) - x for side in (1, -1))
    return _INSIDE * np.where(np.abs(ahead) >= _AS_LONG * np.abs(behind), ahead, behind)


def hessian(
    gradient: Callable[[Array], Array], x: Array, here: Array, scale: Array, polyhedron: Polyhedron
) -> Array:
    """The (n, n) derivative of a gradient, by steps that are small beside ``scale``.

    It is taken a little to one side of x, which may lie on a kink.
    """
    steps = _inward(_STEP * arbitrary(len(x)) * scale + _LEAST_STEP * x, x, polyhedron)
    centre = polyhedron.clip(x + _ASIDE * steps)
    steps = _inward(steps, centre, polyhedron)
    H = np.zeros((len(x), len(x)))
    try:
        there = gradient(centre)
        for j in np.flatnonzero((centre + steps != centre) & (there != 0)):
            probe = centre.copy()
            probe[j] += steps[j]
            H[j] = (gradient(probe) - there) / (probe[j] - centre[j])
    except UndefinedError:
        return 0 * H
    return H if (here * scale).dot(there * scale) >= 0 else -H  # as across the kink of |d|
