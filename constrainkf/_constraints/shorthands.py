"""Common constraints, with exact Jacobians."""

from __future__ import annotations

from math import sqrt
from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._inputs import vector
from .._math.rows import Array
from .base import Constraint, Layout, equality_layout, positions, read_indices, read_noise
from .linear import Linear
from .nonlinear import NonlinearEquality


def _number(value: Any, what: str) -> float:
    array = vector(value, what)
    if len(array) != 1:
        raise ConstraintError(f"{what} has {len(array)} entries. Pass one number.")
    return float(array[0])


class _FixedSum(Linear):
    _fields = ("total", "indices", "noise")
    _kind = "fixed_sum"
    total: float
    indices: Array | slice | None
    noise: Array | None

    def __init__(self, total: Any, indices: Any, noise: Any, name: str | None) -> None:
        label = self._begin(name)
        self._store(
            total=_number(total, f"{label}: total"),
            indices=read_indices(indices, f"{label}: indices"),
            noise=read_noise(noise, label),
        )
        self._layout(1)

    def _matrix(self, n: int) -> Array:
        row = np.zeros((1, n))
        row[0, positions(self.indices, n, f"{self._label}: indices")] = 1.0
        return row

    def _layout(self, size: int) -> Layout:
        return equality_layout(np.array([self.total]), self.noise, size, self._label)

    def __reduce__(self) -> tuple[Any, ...]:
        return fixed_sum, (*self._arguments().values(), self.name)


class _Length(NonlinearEquality):
    """|D x| = length, where D picks one set of states and may subtract another."""

    def _set_up(self, length: float, noise: Any, **sets: Any) -> None:
        label = self._label
        self._store(**{key: read_indices(value, f"{label}: {key}") for key, value in sets.items()})
        self._store(fun=self._length, jacobian=self._direction, _sets=tuple(sets), _pickers={})
        self._store(b=np.array([length]), noise=read_noise(noise, label))
        self._layout(1)

    def _picker(self, n: int) -> Array:
        known: dict[int, Array] = self.__dict__["_pickers"]
        if n not in known:
            first, *second = (
                np.eye(n)[positions(getattr(self, key), n, f"{self._label}: {key}")]
                for key in self.__dict__["_sets"]
            )
            if second and (first.shape != second[0].shape or (first == second[0]).all()):
                raise ConstraintError(
                    f"{self._label}: first and second must be two different points, "
                    "with as many indices in one as in the other."
                )
            known[n] = first - second[0] if second else first
        return known[n]

    def _check(self, n: int) -> None:
        self._picker(n)

    def _bends(self, n: int) -> Array:
        return np.abs(self._picker(n)).max(axis=0, keepdims=True)  # type: ignore[no-any-return]

    def _length(self, x: Array) -> float:
        arm = self._picker(len(x)).dot(x)
        return sqrt(arm.dot(arm))

    def _direction(self, x: Array) -> Array:
        picker = self._picker(len(x))
        return picker.dot(x).dot(picker) / (self._length(x) or 1.0)  # type: ignore[no-any-return]


class _UnitNorm(_Length):
    _fields = ("indices", "noise")
    _kind = "unit_norm"

    def __init__(self, indices: Any, noise: Any, name: str | None) -> None:
        self._begin(name)
        self._set_up(1.0, noise, indices=indices)

    def __reduce__(self) -> tuple[Any, ...]:
        return unit_norm, (*self._arguments().values(), self.name)


class _FixedDistance(_Length):
    _fields = ("first", "second", "distance", "noise")
    _kind = "fixed_distance"

    def __init__(
        self, first: Any, second: Any, distance: Any, noise: Any, name: str | None
    ) -> None:
        label = self._begin(name)
        distance = _number(distance, f"{label}: distance")
        if distance <= 0:
            raise ConstraintError(
                f"{label}: distance is {distance}, but must be positive. "
                "For points that coincide, use LinearEquality."
            )
        self._store(distance=distance)
        self._set_up(distance, noise, first=first, second=second)

    def __reduce__(self) -> tuple[Any, ...]:
        return fixed_distance, (*self._arguments().values(), self.name)


def unit_norm(indices: Any = None, noise: Any = None, name: str | None = None) -> Constraint:
    """|x[indices]| = 1, as for a quaternion. ``noise`` is the variance of the norm."""
    return _UnitNorm(indices, noise, name)


def fixed_sum(
    total: float, indices: Any = None, noise: Any = None, name: str | None = None
) -> Constraint:
    """sum(x[indices]) = total. ``noise`` is the variance of the sum."""
    return _FixedSum(total, indices, noise, name)


def fixed_distance(
    first: Any, second: Any, distance: float, noise: Any = None, name: str | None = None
) -> Constraint:
    """|x[first] − x[second]| = distance. ``noise`` is the variance of the distance."""
    return _FixedDistance(first, second, distance, noise, name)
