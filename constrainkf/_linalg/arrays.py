"""The array type, the tolerances that all layers share, and operations on rows."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of floats, unless it is said to hold indices or a mask
Estimate = tuple[Array, Array]  # x and P
Frozen = tuple[bytes, bytes]  # the same as bytes, which is the quickest to copy and to compare

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
# Violations, as fractions of the size of a row's terms: the aim, and the most that is accepted.
EXACT = 4 * EPS
TOLERANCE = 1e-11
# Added to a divisor that may be zero. The second is for one that will be squared.
TINY, TINY_ROOT = 1e-300, 1e-150

# On a small array this takes a quarter of the time of ``any`` or ``all``.
count: Callable[[Array], int] = np.count_nonzero

# The dot product of each row of one matrix with that of another. NumPy 1 lacks ``vecdot``.
row_dots: Callable[[Array, Array], Array] = getattr(
    np, "vecdot", lambda A, B: np.add.reduce(A * B, -1)
)


def frozen(x: Array, P: Array) -> Frozen:
    return x.tobytes(), P.tobytes()


def thawed(estimate: Frozen) -> Estimate:
    x, P = (np.frombuffer(part).copy() for part in estimate)
    return x, P.reshape(len(x), len(x))


def excess(values: Array, lower: Array, upper: Array) -> Array:
    """How far each value lies above (positive) or below (negative) its interval."""
    beyond: Array = values - np.minimum(np.maximum(values, lower), upper)
    return beyond


def norms(M: Array) -> Array:
    """The length of each row."""
    lengths: Array = np.sqrt(row_dots(M, M))
    return lengths


def starts_of(sizes: Array) -> Array:
    """For groups of these sizes laid end to end: where each begins."""
    return sizes.cumsum() - sizes  # type: ignore[no-any-return]


def ranks(sizes: Array) -> tuple[Array, Array]:
    """For groups of these sizes laid end to end: each item's group, and its place in that."""
    groups = np.arange(len(sizes)).repeat(sizes)
    return groups, np.arange(len(groups)) - starts_of(sizes).repeat(sizes)


@lru_cache(maxsize=16)
def arbitrary(n: int) -> Array:
    """A fixed direction that lines up with nothing. Its entries are 0.5 to 1, of either sign."""
    k = np.arange(1, n + 1)
    direction: Array = (0.5 + 0.5 * (k * 0.6180339887498949 % 1)) * np.sign(np.sin(2.0 * k))
    direction.setflags(write=False)
    return direction
