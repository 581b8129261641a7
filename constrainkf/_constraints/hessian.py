"""Second derivatives of a user's function, roughly, from calls within the bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import Array, arbitrary
from .._linalg.polyhedron import Polyhedron
from .._solvers.surface import UndefinedError


def _inward(steps: Array, x: Array, polyhedron: Polyhedron) -> Array:
    """The steps, turned round or shortened where they would leave the bounds."""
    if not len(polyhedron.states):
        return steps
    ahead, behind = (polyhedron.clip(x + side * steps) - x for side in (1, -1))
    return 0.99 * np.where(np.abs(ahead) >= 0.999 * np.abs(behind), ahead, behind)


def hessian(
    gradient: Callable[[Array], Array], x: Array, here: Array, scale: Array, polyhedron: Polyhedron
) -> Array:
    """The (n, n) derivative of a gradient, by steps that are small beside ``scale``.

    It is taken a little to one side of x, which may lie on a kink.
    """
    steps = _inward(1e-4 * arbitrary(len(x)) * scale + 1e-10 * x, x, polyhedron)
    centre = polyhedron.clip(x + 30 * steps)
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
