"""Differences of states that wrap around, as angles do. A filter's ``residual_x`` knows them."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.arrays import TOLERANCE, Array, count
from .._step.plan import Plan


def may_wrap(kf: object) -> bool:
    """Whether the filter has its own way to subtract two states."""
    residual = getattr(kf, "residual_x", None)
    return residual is not np.subtract and callable(residual)


def unwrapped(kf: Any, earlier: Array, x: Array) -> Array:
    """``earlier``, moved by whole turns until x − earlier is the filter's own difference.

    It is the same array if there is no turn to make.
    """
    if not may_wrap(kf):
        return earlier
    a, b = x.flatten(), earlier.flatten()
    wraps = a - b - np.ravel(kf.residual_x(a.copy(), b.copy()))
    wraps[np.abs(wraps) <= TOLERANCE * (np.abs(a) + np.abs(b))] = 0.0
    return earlier + wraps.reshape(earlier.shape) if wraps.any() else earlier


def turns_to(kf: object, x: Array, floor: Array, ceiling: Array) -> Array:
    """For each state outside its bounds, the whole turns that bring those bounds nearest to it."""
    outside = (x < floor) | (x > ceiling)
    if not (count(outside) and may_wrap(kf)):
        return np.zeros(len(x))
    nearest = np.clip(x, floor, ceiling)
    low, high = (np.where(outside & np.isfinite(end), end, nearest) for end in (floor, ceiling))
    middle = 0.5 * (low + high)
    turns: Array = (unwrapped(kf, middle, x) - middle) * outside
    return turns


def turned_to(kf: object, x: Array, plan: Plan) -> Plan:
    """The plan, with the bounds on any angle moved to the turn that x is in."""
    system = plan.system
    if not ((system.linear_inequalities or system.has_limits) and may_wrap(kf)):
        return plan
    turns = turns_to(kf, x, system.box.floor, system.box.ceiling)
    return plan.turned(turns) if count(turns) else plan
