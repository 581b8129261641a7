"""A step's functions at its prediction and at its update, where its gates ask for them first."""

from __future__ import annotations

from .._linalg.arrays import Array, count, row_dots
from .._linalg.equalities import Equalities
from .evaluation import NonlinearRows
from .row_kinds import Rows

# A linearization that errs by less than this many deviations needs no second Jacobian.
_NEGLIGIBLE = 0.2


class Point:
    """The functions at an x within the bounds. Their Jacobian is taken once, if at all."""

    def __init__(self, functions: NonlinearRows, x: Array) -> None:
        self.functions, self.x, self.values = functions, x, functions.values(x)
        self._J: Array | None = None

    def jacobian(self) -> Array:
        if self._J is None:
            self._J = self.functions.jacobian(self.x)
        return self._J

    def equalities(self, rows: Rows) -> Equalities:
        """Those rows, as linearized here."""
        return self.functions.equalities(self.x, self.values, self.jacobian(), rows)

    def reaches(self, other: Point, P: Array) -> bool:
        """Whether its Taylor remainder at the other point is negligible, under the covariance P."""
        J = self.jacobian()
        remainder = other.values - self.values - J.dot(other.x - self.x)
        return not count(remainder**2 >= _NEGLIGIBLE**2 * row_dots(J.dot(P), J))


class Tangents:
    """The points at which one step has taken its functions."""

    def __init__(self, functions: NonlinearRows) -> None:
        self.functions = functions
        self._points: dict[bytes, Point] = {}

    def at(self, x: Array) -> Point:
        """At x, or at the nearest state within the bounds."""
        x = self.functions.system.polyhedron.clip(x)
        if (point := self._points.get(key := x.tobytes())) is None:
            point = self._points[key] = Point(self.functions, x)
        return point
