"""Linear equalities, linear inequalities and bounds."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ConstraintError
from .._inputs import Matrix, numbers, require_finite, vector
from .._linalg.arrays import Array, count
from .._linalg.equalities import Equalities
from .._linalg.polyhedron import Polyhedron
from .base import (
    Constraint,
    Indices,
    explains_arguments,
    positions,
    read_indices,
    read_interval,
    read_noise,
    read_variances,
    sized,
)
from .consistency import distinct


class Linear(Constraint):
    """A constraint on A x."""

    A: Array

    def _matrix(self, n: int) -> Array:
        if self.A.shape[1] != n:
            raise ConstraintError(
                f"{self._label}: A has {self.A.shape[1]} column(s), but the state has {n} entries. "
                "A needs one row per constraint and one column per state."
            )
        return self.A

    def _values(self, x: Array) -> Array:
        values: Array = self._matrix(len(x)).dot(x)
        return values

    def _turned(self, turns: Array) -> Constraint:
        if self._is_equality:
            return self
        lower, upper, _, _ = self._layout(len(A := self._matrix(len(turns))))
        shift = A.dot(turns) * ((A != 0).sum(axis=1) == 1)
        return self._with_limits(lower + shift, upper + shift)

    def _polyhedron(self, n: int) -> Polyhedron | None:
        """Its hard inequalities. A row on one state is a bound, so that it holds exactly."""
        return None

    def _hard_limits(self, size: int) -> tuple[Array, Array]:
        """The lower and the upper limits, with none for the rows that have noise."""
        lower, upper, noise, _ = self._layout(size)
        if not count(noise):
            return lower, upper
        return np.where(noise > 0, -np.inf, lower), np.where(noise > 0, np.inf, upper)

    def _hard_rows(self, n: int) -> Equalities | None:
        """The independent hard equalities, worked out once."""
        cache = self.__dict__.get("_cache")
        if cache is None or cache[0] != n:
            A = self._matrix(n)
            layout = self._layout(len(A))
            (rows,) = ((layout.noise == 0) & (layout.lower == layout.upper)).nonzero()
            A, b = layout.mixed(A).take(rows, 0), layout.lower[rows]
            found = distinct(A, b, lambda i: f"row {rows[i]} of {self._label}")
            cache = self.__dict__["_cache"] = n, found
        return cache[1]


def _read_matrix(A: Any, label: str) -> Array:
    what = f"{label}: A"
    array = require_finite(numbers(A, what), what)
    if array.ndim < 2:
        array = array.reshape(1, -1)
    if array.ndim > 2 or not array.shape[1]:
        raise ConstraintError(
            f"{label}: A has shape {array.shape}. "
            "A needs one row per constraint and one column per state."
        )
    return array


class LinearEquality(Linear):
    """A x = b.

    Parameters
    ----------
    A : (q, n) array, or one row
        A column for each state. It may be sparse.
    b : (q,) array, or one number for all rows
        The value that each row must have.
    noise : number, (q,) or (q, q) array, optional
        The variance of A x − b. It makes the constraint soft; rows of zero variance stay hard.
    name : str, optional
        Used in errors and reports.
    gate : float, optional
        A probability, such as 1e-4. The constraint is left out of any step in which its chi-square
        test against the unconstrained estimate has a p below that.
    """

    _fields = ("A", "b", "noise")
    _is_equality = True
    b: Array
    noise: Array | None

    @explains_arguments
    def __init__(
        self,
        A: Matrix,
        b: ArrayLike,
        noise: ArrayLike | None = None,
        name: str | None = None,
        gate: float | None = None,
    ) -> None:
        label = self._begin(name, gate)
        A = _read_matrix(A, label)
        b = sized(vector(b, what := f"{label}: b"), len(A), what)
        self._store(A=A, b=b, noise=read_noise(noise, label))
        self._hard_rows(A.shape[1])


class LinearInequality(Linear):
    """lower ≤ A x ≤ upper. A row with equal limits is an equality.

    Parameters
    ----------
    A : (q, n) array, or one row
        A column for each state. It may be sparse.
    lower, upper : number or array, optional
        The limits, for each row or for all. None or infinity means no limit.
    name : str, optional
        Used in errors and reports.
    noise : number or (q,) array, optional
        A variance. The limits then hold for the value plus that noise, so the constraint is soft:
        a measurement, which counts once for each prediction. Rows of zero variance stay hard.
    """

    _fields = ("A", "lower", "upper", "noise")
    noise: Array | None
    lower: Array
    upper: Array

    @explains_arguments
    def __init__(
        self,
        A: Matrix,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        name: str | None = None,
        *,
        noise: ArrayLike | None = None,
    ) -> None:
        label = self._begin(name)
        A = _read_matrix(A, label)
        ends = read_interval(lower, upper, label)
        lower, upper = (sized(end, len(A), f"{label}: each limit") for end in ends)
        self._store(A=A, lower=lower, upper=upper, noise=read_variances(noise, label))
        self._hard_rows(A.shape[1])

    def _polyhedron(self, n: int) -> Polyhedron:
        A, (lower, upper) = self._matrix(n), self._hard_limits(len(self.A))
        simple = (A != 0).sum(axis=1) == 1
        box = Polyhedron.everywhere(n)
        if count(simple):
            rows, states = A[simple].nonzero()
            ends = np.array([lower, upper])[:, simple] / A[simple][rows, states] + 0.0
            floor, ceiling = box.floor.copy(), box.ceiling.copy()
            np.maximum.at(floor, states, ends.min(axis=0))
            np.minimum.at(ceiling, states, ends.max(axis=0))
            box = Polyhedron.box(floor, ceiling)
        keep = ~simple & (lower != upper) & (np.isfinite(lower) | np.isfinite(upper))
        return box.plus(A[keep], lower[keep], upper[keep])


class Interval(Constraint):
    """A lower and an upper limit for each of some states."""

    lower: Array
    upper: Array
    indices: Array | slice | None

    def _set_up(self, label: str, lower: Any, upper: Any, indices: Indices) -> None:
        lower, upper = read_interval(lower, upper, label)
        indices = read_indices(indices, f"{label}: indices")
        self._store(lower=lower, upper=upper, indices=indices)
        if isinstance(indices, np.ndarray) and indices.dtype != bool:
            self._layout(len(indices))

    def _states(self, n: int) -> Array:
        return positions(self.indices, n, f"{self._label}: indices")

    def _matrix(self, n: int) -> Array:
        rows: Array = 1.0 * (self._states(n)[:, None] == np.arange(n))
        return rows


class Bounds(Interval, Linear):
    """lower ≤ x[indices] ≤ upper, exactly. ``Bounds(0)`` keeps every state non-negative.

    Parameters
    ----------
    lower, upper : number or array, optional
        The limits, for each state or for all. None or infinity means no limit.
    indices : integers, a slice or a boolean mask, optional
        The states that are bounded. By default, all.
    name : str, optional
        Used in errors and reports.
    noise : number or (q,) array, optional
        A variance. The limits then hold for the value plus that noise, so the constraint is soft:
        a measurement, which counts once for each prediction. Rows of zero variance stay hard.
    """

    _fields = ("lower", "upper", "indices", "noise")
    noise: Array | None = None

    @explains_arguments
    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        indices: Indices = None,
        name: str | None = None,
        *,
        noise: ArrayLike | None = None,
    ) -> None:
        self._store(noise=read_variances(noise, label := self._begin(name)))
        self._set_up(label, lower, upper, indices)

    def _values(self, x: Array) -> Array:
        values: Array = x[self._states(len(x))]
        return values

    def _polyhedron(self, n: int) -> Polyhedron:
        if self.indices is None and len(self.lower) == n and self.noise is None:
            return Polyhedron.box(self.lower, self.upper)
        states, everywhere = self._states(n), Polyhedron.everywhere(n)
        floor, ceiling = everywhere.floor.copy(), everywhere.ceiling.copy()
        floor[states], ceiling[states] = self._hard_limits(len(states))
        return Polyhedron.box(floor, ceiling)

    def _hard_rows(self, n: int) -> Equalities | None:
        return super()._hard_rows(n) if count(self.lower == self.upper) else None
