"""Second derivatives of a user's function, roughly, from calls within the bounds."""

from __future__ import annotations

from collections.abc import Callable
from ctypes import c_float
from math import copysign
from operator import mul

import numpy as np

from .curvature import Bends
from .region import Region
from .rows import EPS, Array, arbitrary
from .surface import UndefinedError

_ONE = np.ones(1)


def _inward(steps: Array, x: Array, region: Region) -> Array:
    """The steps, turned round or shortened where they would leave the bounds."""
    if not len(region.states):
        return steps
    ahead, behind = (region.clip(x + side * steps) - x for side in (1, -1))
    return 0.99 * np.where(np.abs(ahead) >= 0.999 * np.abs(behind), ahead, behind)


def bends(
    function: Callable[[Array], list[float]],
    x: Array,
    values: Array,
    G: Array,
    target: Array,
    sigma: Array,
    region: Region,
    share: float = 1e-3,
) -> Bends:
    """The rows' second derivatives along each state, with zero where rounding hides them.

    Each state steps away from the ``target`` values, since the surface itself may be a kink.
    """
    place, sizes, centre = x.tolist(), np.maximum(np.abs(x), sigma).tolist(), values.tolist()
    away = np.copysign(_ONE, values - target).dot(G).tolist()
    steps = {j: copysign(share * sizes[j], away[j]) for j in G.nonzero()[1].tolist()}
    if len(region.states):
        inward = _inward(np.array([steps.get(j, 0.0) for j in range(len(x))]), x, region)
        steps = {j: inward.item(j) for j in steps}
    probed = []
    for j, step in steps.items():
        probe = x.copy()
        probe[j] = place[j] + step
        try:
            probed.append(function(probe))
        except UndefinedError:
            probed.append((values + G[:, j] * step).tolist())
    found = []
    for value, slopes, there in zip(centre, G.tolist(), zip(*probed, strict=True), strict=False):
        single = c_float(there[0]).value == there[0] and c_float(there[-1]).value == there[-1]
        if single and share < 1e-2 and there[0] != value:  # too few digits for so short a step
            return bends(function, x, values, G, target, sigma, region, 3e-2)
        terms = sum(map(abs, map(mul, slopes, place))) + abs(value)
        row, rounding = {}, 3e-7 if single else 1e4 * EPS
        for (j, step), end in zip(steps.items(), there, strict=True):
            rise = abs(end - value - slopes[j] * step)
            if step and rise > rounding * (terms + abs(end - value)):
                row[j] = 2 * rise / (step * step)
            elif slopes[j]:
                row[j] = 0.0
        found.append(row)
    return found or [{} for _ in centre]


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
