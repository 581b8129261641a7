"""Checking what a filter holds, and putting it back as it was when a call fails."""

from __future__ import annotations

from functools import lru_cache
from math import isfinite
from types import MemberDescriptorType

import numpy as np

from .._errors import ConstraintError
from .._inputs import all_finite, estimate, numbers, require_finite, square_matrix
from .._linalg.arrays import Estimate
from .._linalg.dense import absolute_sum
from .adapter import Adapter
from .call import Call

_is_array, _bytes = np.ndarray.__instancecheck__, np.ndarray.tobytes
_GAPS = (
    " Only filterpy's KF, EKF and UKF take a partly missing z, and so overrides that pass it on to "
    "super().update."
)


class Saved:
    """A filter's attributes at one moment, with their contents if code may edit them in place."""

    __slots__ = ("attributes", "contents", "namespace", "slots")

    def __init__(self, kf: object, in_place: bool = True) -> None:
        self.namespace = every = kf.__dict__
        self.attributes = every.copy()
        self.slots = self.contents = None
        if not in_place:
            return
        if names := slot_names(type(kf)):  # type: ignore[arg-type]
            self.slots = {name: getattr(kf, name) for name in names if hasattr(kf, name)}
            every = every | self.slots
        self.contents = [*map(_bytes, filter(_is_array, every.values()))]  # the quickest copy

    def put_back(self, kf: object) -> None:
        if kf.__dict__ is not self.namespace:
            object.__setattr__(kf, "__dict__", self.namespace)
        restore(self.namespace, self.attributes)
        if self.contents is None:
            return
        slots = self.slots or {}
        for name, value in slots.items():
            object.__setattr__(kf, name, value)
        arrays = [v for v in (self.attributes | slots).values() if isinstance(v, np.ndarray)]
        for array, content in zip(arrays, self.contents, strict=True):
            if _bytes(array) != content and not array.dtype.hasobject:
                np.asarray(array)[...] = np.frombuffer(content, array.dtype).reshape(array.shape)


@lru_cache(maxsize=256)
def slot_names(cls: type) -> tuple[str, ...]:
    members = (item for ancestor in cls.__mro__ for item in vars(ancestor).items())
    return tuple(name for name, value in members if isinstance(value, MemberDescriptorType))


def restore(state: dict[str, object], before: dict[str, object]) -> None:
    state.update(before)  # never emptied, since another thread may be reading it
    if len(state) > len(before):
        for name in state.keys() - before.keys():
            del state[name]


def checked_estimate(adapter: Adapter, kf: object) -> Estimate:
    """Copies of x, made flat, and of P, read without changing the filter."""
    attributes = vars(kf)
    before = attributes.copy()
    try:
        return estimate(*adapter.read(kf))
    except AttributeError as error:
        raise ConstraintError(
            f"this filter's estimate cannot be read: {error}. Set its x and P before wrapping "
            "it, or give its adapter a read and a write."
        ) from error
    finally:
        restore(attributes, before)


def estimate_after(call: Call, adapter: Adapter, kf: object, n: int) -> Estimate:
    """The x and P that a call has left in the filter, which must be finite and of n states."""
    try:
        x, P = found = adapter.read(kf)
    except ConstraintError:
        if (shape := np.shape(getattr(kf, "x", ())))[1:] <= (1,):
            raise
        raise ConstraintError(
            f"{call.name} broadcast the state x to shape {shape}. "
            "Make x, z and u all flat or all columns."
        ) from None
    if len(x) == len(P) == n and (
        isfinite(absolute_sum(x) + absolute_sum(P.T)) or (all_finite(x) and all_finite(P))
    ):
        return found
    hides_gaps = type(kf) is getattr(adapter, "stock", None)
    raise ConstraintError(
        f"{call.name} left NaN or infinity in the estimate, or changed its size. Check the model's "
        f"matrices and functions.{_GAPS * (call.name in adapter.updates and not hides_gaps)}"
    )


def check_state(kf: object, n: int) -> None:
    """Raise if the filter's own x or P is what made a call fail."""
    attributes = vars(kf)
    if "x" in attributes and "P" in attributes:
        x = require_finite(numbers(attributes["x"], "the state x"), "the state x")
        if x.size != n:
            raise ConstraintError(
                f"the state x has shape {x.shape}, but the constraints are for {n} states. "
                "Restore x, or assign kf.constraints again."
            )
        square_matrix(attributes["P"], n, "the covariance P")
