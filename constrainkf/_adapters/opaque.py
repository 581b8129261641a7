"""Updates that are run as the user wrote them, and read afterwards."""

from __future__ import annotations

import inspect
import sys
from functools import lru_cache
from math import isfinite
from typing import Any

import numpy as np
from numpy import ndarray

from .._inputs import FLOAT
from .._linalg.arrays import Array, count
from .._linalg.dense import absolute_sum
from .._step.update import Measurement, Traces, Update
from .adapter import Adapter
from .call import Call, Function
from .measurements import read_measurement, weightless

# A measurement, and the mask of its missing entries if it has any.
Seen = tuple[Array, Array | None]


def from_gain(y: Array, S: Array, K: Array) -> Measurement:
    """The measurement of a filter that has no H to show."""
    return Measurement(y.ravel(), S, K, np.zeros(K.T.shape), S, K.dot(S))


@lru_cache(maxsize=256)
def _place_of_R(function: Function) -> int:
    """The position of a method's parameter R after ``self``, or one past any that it may have."""
    names = list(inspect.signature(function).parameters)[1:]
    return names.index("R") if "R" in names else sys.maxsize


def _infinite_variances(call: Call, size: int) -> Array | None:
    """A mask of the entries of z to which the call's R, or else the filter's, gives no weight."""
    by_position = call.args[_place_of_R(call.function) :] if len(call.args) > 1 else ()
    R = by_position[0] if by_position else call.kwargs.get("R")
    R = call.kf.__dict__.get("R") if R is None else R
    if R is None or (type(R) is ndarray and R.dtype is FLOAT and isfinite(absolute_sum(R.T))):
        return None
    return infinite if count(infinite := weightless(R, size)) else None


def peek(call: Call) -> Seen | None:
    """The call's measurement and its gaps, or None if it has no plain one."""
    if (z := call.plain_z()) is None or (z.ndim > 1 and z.size not in z.shape) or not z.size:
        return None
    infinite = _infinite_variances(call, z.size)
    return read_measurement(
        z if infinite is None else np.where(infinite.reshape(z.shape), np.nan, z)
    )


def has_gaps(call: Call) -> bool:
    """Whether an update is given a z with some or all of its entries missing."""
    return (seen := peek(call)) is not None and seen[1] is not None


def is_gap(call: Call) -> bool:
    """Whether an update is plainly given no measurement."""
    seen = peek(call)
    return call.z is None or (seen is not None and seen[1] is not None and bool(seen[1].all()))


def size_of_R(call: Call) -> int:
    """The size that the filter declares for z, or zero if this call's z may not be of that size."""
    kf = call.kf.__dict__
    size: int = kf.get("dim_z") or kf.get("_dim_z") or 0
    return size if (seen := peek(call)) is None or seen[0].size == size else 0


@lru_cache(maxsize=256)
def takes_same_arguments(name: str, override: Function, original: Function | None) -> bool:
    """Whether an override is of filterpy's update, and has all its arguments and their defaults."""
    if name != "update" or original is None:
        return False
    theirs, ours = (list(inspect.signature(f).parameters.values()) for f in (override, original))
    theirs, ours = (
        [p for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD][2:]
        for parameters in (theirs, ours)
    )
    same = all(
        a.name == b.name and a.default is b.default for a, b in zip(theirs, ours, strict=False)
    )
    takes_any = inspect.getfullargspec(inspect.unwrap(override)).varkw is not None
    return same and (len(theirs) >= len(ours) or takes_any)


class OpaqueUpdate(Update):
    """A subclass's own update, or that of a third-party filter."""

    disturbed = True

    def __init__(self, adapter: Adapter, call: Call, x: Array, P: Array) -> None:
        self.adapter = adapter
        self.call = call
        self.x_prior = x
        self.P_prior = P
        self.earlier_gain = getattr(call.kf, "K", None)

    def run(self, seen: Seen | None, lay_out: bool = False) -> None:
        """``seen`` is the measurement among the arguments, if there is one.

        It is made flat or a column, as x is, if ``lay_out`` is set or if it proves to need that.
        """
        call, x = self.call, self.x_prior
        if seen is None or (seen[1] is None and seen[0].ndim == x.ndim):
            self.result = call.run()
            return
        (z, missing), before = seen, vars(call.kf).copy()
        laid_out = z.reshape(-1, *x.shape[1:]).copy()
        given: Any = call.z if missing is None else None if missing.all() else z.copy()
        self.result = call.with_z(laid_out if lay_out and np.ndim(given) else given).run()
        shape = np.shape(getattr(call.kf, "x", x))
        if len(shape) == 2 and shape[1] > 1 and z.ndim != x.ndim and not lay_out:
            # A flat z met a column x, or the reverse, and NumPy broadcast them to a square.
            vars(call.kf).update(before)
            self.result = call.with_z(laid_out).run()

    @property
    def traces(self) -> Traces | None:
        found = self.measurement()
        return found and (found.y, found.S, found.K, None, 0)

    @property
    def takes_gaps(self) -> bool:
        original = getattr(getattr(self.adapter, "stock", None), "update", None)
        return takes_same_arguments(self.call.name, self.call.function, original)

    def measurement(self) -> Measurement | None:
        found = self.adapter.innovation(self.call.kf)
        # The update may have skipped its measurement, or keep no gain.
        if found is None or found[2] is self.earlier_gain:
            return None
        y, S, K = found
        m = np.size(y)
        if np.size(S) != m * m or np.size(K) != m * self.x_prior.size:
            return None
        return from_gain(np.asarray(y), np.reshape(S, (m, m)), np.reshape(K, (-1, m)))

    def set_gain(self, K: Array) -> None:
        self.call.kf.K = K.reshape(np.shape(self.call.kf.K))
