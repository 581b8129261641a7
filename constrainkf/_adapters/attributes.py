"""Putting a filter back as it was, when a call fails."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import MemberDescriptorType

import numpy as np

from .._errors import ConstraintError
from .._inputs import numbers, require_finite, square_matrix
from .._linalg.arrays import Array

_is_array, _bytes = np.ndarray.__instancecheck__, np.ndarray.tobytes


@dataclass(slots=True, eq=False)
class Saved:
    """A filter's attributes at one moment."""

    namespace: dict[str, object]  # its ``__dict__`` itself
    attributes: dict[str, object]
    slots: dict[str, object] | None = None
    arrays: Sequence[Array] = ()  # that may be edited in place
    contents: Sequence[bytes] = ()

    def put_back(self, kf: object) -> None:
        if kf.__dict__ is not self.namespace:
            object.__setattr__(kf, "__dict__", self.namespace)
        restore(self.namespace, self.attributes)
        for name, value in (self.slots or {}).items():
            object.__setattr__(kf, name, value)
        for array, content in zip(self.arrays, self.contents, strict=True):
            if _bytes(array) != content and not array.dtype.hasobject:
                np.asarray(array)[...] = np.frombuffer(content, array.dtype).reshape(array.shape)


def save(kf: object) -> Saved:
    """With the contents of its arrays, as bytes, which is the quickest copy."""
    cls: type = type(kf)
    namespace, names = kf.__dict__, slot_names(cls)
    slots = {name: getattr(kf, name) for name in names if hasattr(kf, name)} if names else None
    arrays = [*filter(_is_array, (namespace | slots if slots else namespace).values())]
    return Saved(namespace, namespace.copy(), slots, arrays, [*map(_bytes, arrays)])


@lru_cache(maxsize=256)
def slot_names(cls: type) -> tuple[str, ...]:
    members = (item for ancestor in cls.__mro__ for item in vars(ancestor).items())
    return tuple(name for name, value in members if isinstance(value, MemberDescriptorType))


def restore(state: dict[str, object], before: dict[str, object]) -> None:
    state.update(before)  # never emptied, since another thread may be reading it
    if len(state) > len(before):
        for name in state.keys() - before.keys():
            del state[name]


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
