"""Common constraints, with exact Jacobians."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ConstraintError
from .._inputs import vector
from .._linalg.arrays import Array
from .base import Constraint, Indices, positions, read_indices, read_noise
from .linear import Linear
from .nonlinear import NonlinearEquality
from .norms import Norms


def _number(value: Any, what: str) -> float:
    array = vector(value, what)
    if len(array) != 1:
        raise ConstraintError(f"{what} has {len(array)} entries. Pass one number.")
    return float(array[0])


class _Shorthand(Constraint):
    def __reduce__(self) -> tuple[object, ...]:
        """A pickle names the public function that makes it, which its ``_kind`` does too."""
        return partial(globals()[self._kind], **self._keywords()), (*self._arguments().values(),)


class _FixedSum(_Shorthand, Linear):
    _fields = ("total", "indices", "noise")
    _is_equality = True
    _kind = "fixed_sum"
    total: float
    indices: Array | slice | None
    noise: Array | None

    def __init__(self, total: Any, indices: Any, noise: Any, name: str | None, gate: Any) -> None:
        label = self._begin(name, gate)
        self._store(
            total=_number(total, f"{label}: total"),
            indices=read_indices(indices, f"{label}: indices"),
            noise=read_noise(noise, label),
        )
        self._store(b=np.array([self.total]))
        self._layout(1)

    def _matrix(self, n: int) -> Array:
        row = np.zeros((1, n))
        row[0, positions(self.indices, n, f"{self._label}: indices")] = 1.0
        return row


class Norm(_Shorthand, NonlinearEquality):
    """|x[first] − x[second]| = length, where there may be no second point."""

    def _set_up(self, length: float, noise: Any, **sets: Any) -> None:
        label = self._label
        self._store(**{key: read_indices(value, f"{label}: {key}") for key, value in sets.items()})
        self._store(fun=self._length, jacobian=self._direction, _sets=tuple(sets), _norms={})
        self._store(b=np.array([length]), noise=read_noise(noise, label))
        self._layout(1)

    def _points(self, n: int) -> list[Array]:
        """The states of each point."""
        first, *second = points = [
            positions(getattr(self, key), n, f"{self._label}: {key}")
            for key in self.__dict__["_sets"]
        ]
        if second and (first.shape != second[0].shape or (first == second[0]).all()):
            raise ConstraintError(
                f"{self._label}: first and second must be two different points, "
                "with as many indices in one as in the other."
            )
        return points

    def _alone(self, n: int) -> Norms:
        known: dict[int, Norms] = self.__dict__["_norms"]
        if n not in known:
            known[n] = Norms([self._points(n)], n)
        return known[n]

    def _length(self, x: Array) -> float:
        return float(self._alone(len(x)).values(x)[0])

    def _direction(self, x: Array) -> Array:
        direction: Array = self._alone(len(x)).jacobian(x)[0]
        return direction


class _UnitNorm(Norm):
    _fields = ("indices", "noise")
    _kind = "unit_norm"

    def __init__(self, indices: Any, noise: Any, name: str | None, gate: Any) -> None:
        self._begin(name, gate)
        self._set_up(1.0, noise, indices=indices)


class _FixedDistance(Norm):
    _fields = ("first", "second", "distance", "noise")
    _kind = "fixed_distance"

    def __init__(
        self, first: Any, second: Any, distance: Any, noise: Any, name: str | None, gate: Any
    ) -> None:
        label = self._begin(name, gate)
        distance = _number(distance, f"{label}: distance")
        if distance <= 0:
            raise ConstraintError(
                f"{label}: distance is {distance}, but must be positive. "
                "For points that coincide, use LinearEquality."
            )
        self._store(distance=distance)
        self._set_up(distance, noise, first=first, second=second)

    @property
    def _details(self) -> str:
        first, second = (np.asarray(self.__dict__[key]).tolist() for key in ("first", "second"))
        return f" between {first} and {second}"


def unit_norm(
    indices: Indices = None,
    noise: ArrayLike | None = None,
    name: str | None = None,
    gate: float | None = None,
) -> Constraint:
    """|x[indices]| = 1, as for a quaternion.

    Parameters
    ----------
    indices : integers, a slice or a boolean mask, optional
        The states of the vector. By default, all.
    noise : number, optional
        The variance of the norm. It makes the constraint soft.
    name : str, optional
        Used in errors and reports.
    gate : float, optional
        A probability, such as 1e-4. The constraint is left out of any step in which its chi-square
        test against the unconstrained estimate has a p below that.
    """
    return _UnitNorm(indices, noise, name, gate)


def fixed_sum(
    total: float,
    indices: Indices = None,
    noise: ArrayLike | None = None,
    name: str | None = None,
    gate: float | None = None,
) -> Constraint:
    """sum(x[indices]) = total.

    Parameters
    ----------
    total : number
        What the states add up to.
    indices : integers, a slice or a boolean mask, optional
        The states that are added. By default, all.
    noise : number, optional
        The variance of the sum. It makes the constraint soft.
    name : str, optional
        Used in errors and reports.
    gate : float, optional
        A probability, such as 1e-4. The constraint is left out of any step in which its chi-square
        test against the unconstrained estimate has a p below that.
    """
    return _FixedSum(total, indices, noise, name, gate)


def fixed_distance(
    first: ArrayLike | slice,
    second: ArrayLike | slice,
    distance: float,
    noise: ArrayLike | None = None,
    name: str | None = None,
    gate: float | None = None,
) -> Constraint:
    """|x[first] − x[second]| = distance.

    Parameters
    ----------
    first, second : integers, a slice or a boolean mask
        The states that are the coordinates of each point.
    distance : number
        The Euclidean distance between them.
    noise : number, optional
        The variance of the distance. It makes the constraint soft.
    name : str, optional
        Used in errors and reports.
    gate : float, optional
        A probability, such as 1e-4. The constraint is left out of any step in which its chi-square
        test against the unconstrained estimate has a p below that.
    """
    return _FixedDistance(first, second, distance, noise, name, gate)
