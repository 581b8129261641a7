"""Putting a filter back as it was, when a call fails."""

from __future__ import annotations

from functools import lru_cache
from types import MemberDescriptorType
from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._inputs import numbers, require_finite, square_matrix
from .._linalg.arrays import Array

Contents = tuple[tuple[Array, ...], tuple[bytes, ...]]
_is_array, _bytes = np.ndarray.__instancecheck__, np.ndarray.tobytes


def contents(state: dict[str, Any]) -> Contents:
    """The arrays, and a copy of each."""
    arrays = tuple(filter(_is_array, state.values()))
    return arrays, tuple(map(_bytes, arrays))


@lru_cache(maxsize=256)
def slot_names(cls: type) -> tuple[str, ...]:
    members = (item for ancestor in cls.__mro__ for item in vars(ancestor).items())
    return tuple(name for name, value in members if isinstance(value, MemberDescriptorType))


def slot_values(kf: object) -> dict[str, Any]:
    """The attributes that are not in its ``__dict__``."""
    cls: type = type(kf)
    return {name: getattr(kf, name) for name in slot_names(cls) if hasattr(kf, name)}


def restore(state: dict[str, Any], before: dict[str, Any]) -> None:
    state.update(before)  # never emptied, since another thread may be reading it
    if len(state) > len(before):
        for name in state.keys() - before.keys():
            del state[name]


def refill(arrays: Contents) -> None:
    for array, copy in zip(*arrays, strict=True):
        if _bytes(array) != copy and not array.dtype.hasobject:
            np.asarray(array)[...] = np.frombuffer(copy, array.dtype).reshape(array.shape)


def check_state(kf: Any, n: int) -> None:
    """Raise if the filter's own x or P is what made a call fail."""
    if "x" in vars(kf) and "P" in vars(kf):
        x = require_finite(numbers(kf.x, "the state x"), "the state x")
        if x.size != n:
            raise ConstraintError(
                f"the state x has shape {x.shape}, but the constraints are for {n} states. "
                "Restore x, or assign kf.constraints again."
            )
        square_matrix(kf.P, n, "the covariance P")
