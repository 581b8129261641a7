"""Second derivatives of a user's function, roughly, from calls within the bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .region import Region
from .rows import EPS, Array, arbitrary, count
from .surface import UndefinedError


def _inward(steps: Array, x: Array, region: Region) -> Array:
    """The steps, turned round or shortened where they would leave the bounds."""
    if not len(region.states):
        return steps
    ahead, behind = (region.clip(x + side * steps) - x for side in (1, -1))
    return 0.99 * np.where(np.abs(ahead) >= 0.999 * np.abs(behind), ahead, behind)


def bends(
    function: Callable[[Array], Array],
    x: Array,
    values: Array,
    G: Array,
    away: Array,
    sigma: Array,
    region: Region,
) -> Array:
    """|∂²fᵢ/∂xⱼ²| as a (q, n) array, with zero where rounding hides it or no row has a slope.

    Each state steps the way that ``away`` points, since the surface itself may be a kink.
    """
    size = np.abs(x)
    steps = _inward(np.copysign(1e-3 * np.maximum(size, sigma), away), x, region)
    (states,) = (np.logical_or.reduce(G != 0, 0) * steps).nonzero()
    found = np.empty(G.T.shape)
    found[:] = values
    for j in states.tolist():
        probe = x.copy()
        probe[j] += steps[j]
        try:
            found[j] = function(probe)
        except UndefinedError:
            found[j] += G[:, j] * steps[j]
    rise = np.abs(found.T - values[:, None] - G * steps)
    coarse = len(states) and not count(found[states] != found[states].astype(np.float32))
    terms = np.abs(G).dot(size + np.abs(steps)) + np.abs(values)
    rise *= rise > (3e-7 if coarse else 1e4 * EPS) * terms[:, None]
    second: Array = np.fmax(2 * rise / (steps * steps), 0.0)
    return second


def hessian(
    gradient: Callable[[Array], Array], x: Array, here: Array, scale: Array, region: Region
) -> Array:
    """The (n, n) derivative of a gradient, by steps that are small beside ``scale``.

    It is taken a little to one side of x, which may lie on a kink.
    """
    steps = _inward(1e-4 * arbitrary(len(x)) * scale + 1e-10 * x, x, region)
    centre = region.clip(x + 30 * steps)
    steps = _inward(steps, centre, region)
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
