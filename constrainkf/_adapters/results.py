"""A filter's method may return its estimate, before the constraints have been enforced on it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._linalg.arrays import Array, Estimate
from .adapter import Adapter


def _like(result: Array, old: Array, new: Array) -> Array | None:
    """What is to ``new`` as the result is to ``old``, if it is a copy or a view of that."""
    if result.size == old.size and np.array_equal(result.ravel(), old.ravel()):
        return new.reshape(result.shape).copy()
    if old.flags.c_contiguous and result.dtype == old.dtype and np.shares_memory(result, old):
        offset = result.ctypes.data - old.ctypes.data
        return np.ndarray(result.shape, float, new.tobytes(), offset, result.strides).copy()
    return None


def _replaced(result: Any, old: Estimate, new: Estimate) -> Any:
    """The result, with the new x and P wherever it holds the old."""
    if isinstance(result, np.ndarray):
        found = (_like(result, *pair) for pair in zip(old, new, strict=True))
        return next((array for array in found if array is not None), result)
    if type(result) is dict:
        return {key: _replaced(value, old, new) for key, value in result.items()}
    if type(result) is list and all(type(entry) is float for entry in result):
        return _replaced(np.array(result), old, new).tolist()
    if type(result) in (tuple, list) or hasattr(result, "_make"):
        make = getattr(result, "_make", type(result))  # a named tuple has its own
        return make([_replaced(part, old, new) for part in result])
    return result


def constrained_result(
    adapter: Adapter, kf: object, result: object, unconstrained: list[Estimate | None]
) -> object:
    """What a method returned, with the filter's estimate in place of any that was constrained."""
    for before in filter(None, unconstrained):
        result = _replaced(result, before, adapter.read(kf))
    return result
