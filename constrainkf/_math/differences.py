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
    target: Array,
    sigma: Array,
    region: Region,
) -> Bends:
    """The rows' second derivatives along each state, with zero where rounding hides them.

    Each state steps away from the ``target`` values, since the surface itself may be a kink.
    """
    place, centre, slopes, probe = x.tolist(), values.tolist(), G.tolist(), x.copy()
    sides = [1.0 if value >= b else -1.0 for value, b in zip(centre, target.tolist(), strict=True)]
    terms = [
        sum(map(abs, map(mul, row, place))) + abs(value)
        for row, value in zip(slopes, centre, strict=True)
    ]
    found: Bends = [{} for _ in centre]
    for j, column in enumerate(zip(*slopes, strict=True)):
        if not any(column):
            continue
        step = copysign(1e-3 * max(abs(place[j]), sigma.item(j)), sum(map(mul, sides, column)))
        if len(region.states):
            low, high = region.floor.item(j) - place[j], region.ceiling.item(j) - place[j]
            if not low < step < high:
                step = 0.99 * (min(abs(step), high) if high > -low else max(-abs(step), low))
        probe[j] = place[j] + step
        try:
            there = function(probe).tolist()
        except UndefinedError:
            there = [value + slope * step for value, slope in zip(centre, column, strict=True)]
        probe[j] = place[j]
        for i, value in enumerate(there):
            change = column[i] * step
            rounding = 3e-7 if c_float(value).value == value else 1e4 * EPS
            rise = abs(value - centre[i] - change)
            if step and rise > rounding * (terms[i] + abs(change)):
                found[i][j] = 2 * rise / (step * step)
            elif change:
                found[i][j] = 0.0
    return found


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
