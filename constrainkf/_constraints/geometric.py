"""What routes and areas share, as edges on some of the states, and the areas themselves."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._errors import ConstraintError
from .._geometry.edges import Edges, onto_capsule, onto_side
from .._linalg.arrays import EPS, TINY, Array
from .._linalg.dense import eigh
from .base import Constraint, Indices, positions, read_indices
from .crs import box_in_degrees
from .geojson import read_area
from .linear import LinearInequality
from .nonlinear import Function, NonlinearInequality


class Geometric(Constraint):
    """The position x[indices] is on some edges, within a distance of them, or on one side."""

    indices: Array | slice | None
    within = 0.0
    side = 0  # 1 for the left of the edges, -1 for the right, and 0 for a route
    _make: Callable[..., Constraint]

    def _set_up(self, shape: Any, edges: Edges, indices: Array | slice | None) -> None:
        self.shape, self.edges = shape, edges  # pickles store the shape
        self.rounding = 4 * EPS * float(max(np.abs(edges.starts).max(), np.abs(edges.ends).max()))
        self._box = box_in_degrees(edges)
        self._store(indices=indices)

    def _states(self, n: int) -> Array:
        size = len(self.edges.starts)
        indices = np.arange(size) if self.indices is None else self.indices
        states = positions(indices, n, f"{self._label}: indices")
        if len(states) != size:
            raise ConstraintError(
                f"{self._label}: indices names {len(states)} states, but a vertex has {size} "
                "coordinates. Pass the positions of those coordinates in the state."
            )
        return states

    @property
    def _is_matched(self) -> bool:
        """Whether ``smooth`` matches a run to its edges. Otherwise it bounds their distance."""
        return False

    def _candidates(self, p: Array, U: Array | None) -> Array | None:
        """The edges that may be nearest to p in the distance |U (q − p)|, or None for all."""
        return None

    def _near(self, p: Array, U: Array | None = None) -> Edges:
        return self.edges.of(self._candidates(p, U))

    def _nearest_edge(self, p: Array) -> int:
        near = self._candidates(p, None)
        i = int(self.edges.of(near).feet(p)[2].argmin())
        return i if near is None else int(near[i])

    def _holds(self, p: Array) -> bool:
        """A quick test, which may fail for a point on an edge."""
        if self.side:
            return bool(self.edges.winding(p)) is (self.side > 0)
        return self.within > 0 and self._near(p).feet(p)[2].min() <= self.within**2

    def _reach(self, edges: Edges, p: Array, U: Array) -> tuple[Array, Array]:
        """Each edge's foot, and the least that |U (q − p)|² can be on or about that edge."""
        t, away, costs = edges.feet(p, U)
        if self.within:  # to the plane that touches its capsule, square to the way there
            normals = U.T.dot(away)
            spare = np.maximum(costs - self.within * np.sqrt(np.add.reduce(normals * normals)), 0.0)
            costs = spare * spare / (costs + TINY)
        return t, costs

    def _nearest(self, p: Array, S: Array, U: Array) -> Array:
        """The point on or about the edges that is nearest to p, for the covariance S = (Uᵀ U)⁻¹."""
        t, costs = self._reach(edges := self._near(p, U), p, U)
        i = int(costs.argmin())
        if not self.within:
            q = edges.point(i, t)
            if self.side and -1 < t.item(i) < 0:  # so that rounding leaves it on the right side
                dx, dy = edges.spans[:, i].tolist()
                fraction = self.side * self.rounding / (abs(dx) + abs(dy))
                q = q + (-fraction * dy, fraction * dx)  # noqa: RUF005
            return q
        if len(p) == 2 and -1 < t.item(i) < 0 and costs.item(i):
            side = onto_side(p, S, edges.starts[:, i], edges.spans[:, i], self.within)
            if side is not None:  # it reaches the least cost of all the edges
                return side
        variances, axes = eigh(S)
        least, best = np.inf, p
        while costs.item(i) < (1 - 1e-10) * least:
            start, span = (edges.starts[:, i] - p).dot(axes), edges.spans[:, i].dot(axes)
            cost, move = onto_capsule(
                start.tolist(), span.tolist(), self.within, variances.tolist()
            )
            if cost < least:
                least, best = cost, p + axes.dot(move) if cost else p
            costs[i] = np.inf
            i = int(costs.argmin())
        return best

    def _distance(self, p: Array, edges: Edges | None = None) -> tuple[float, Array]:
        """To the nearest edge, negative on the allowed side of it, and the gradient of that."""
        edges = edges or self._near(p)
        t, away, squared = edges.feet(p)
        i = int(squared.argmin())
        distance = float(np.sqrt(squared[i]))
        sign = -1.0 if self.side and self._holds(p) else 1.0
        if self.side and (-1 < t[i] < 0 or distance <= 1e3 * self.rounding):
            dx, dy = edges.spans[:, i].tolist()
            return sign * distance, self.side / np.hypot(dx, dy) * np.array([dy, -dx])
        return sign * distance, -sign * away[:, i] / (distance or 1.0)

    def _as_function(self, n: int, edges: Edges | None = None) -> Constraint:
        states = self._states(n)

        def gradient(x: Array) -> Array:
            found = np.zeros(n)
            found[states] = self._distance(x[states], edges)[1]
            return found

        return _Distance(self, lambda x: self._distance(x[states], edges)[0], gradient)

    def _edge_constraint(self, i: int, n: int) -> Constraint:
        """The convex set of one edge."""
        edge = self.edges.of([i])
        if self.within:
            return self._as_function(n, edge)
        (frame,), A = frames(edge.spans), np.zeros((len(edge.spans), n))
        A[:, self._states(n)], lower = frame, frame.dot(edge.starts[:, 0])
        return LinearInequality(
            A, lower, np.append(max(frame[0].dot(edge.ends[:, 0]), lower[0]), lower[1:])
        )

    def _same(self, other: Constraint) -> bool:
        return (
            isinstance(other, Geometric)
            and (self.side, self.within, self._gate) == (other.side, other.within, other._gate)
            and np.array_equal(self.indices, other.indices)  # type: ignore[arg-type]
            and np.array_equal(self.edges, other.edges)
        )

    def __deepcopy__(self, memo: dict[int, object]) -> Geometric:
        return self  # it cannot change, and checking its edges again would take time

    def __reduce__(self) -> tuple[object, ...]:
        return partial(type(self)._make, **self._arguments(), **self._keywords()), (self.shape,)

    def __repr__(self) -> str:
        rest = super().__repr__().partition("(")[2]
        return f"{self._kind}(<{self.edges.starts.shape[1]} edges>{', ' * (rest != ')')}{rest}"


def frames(spans: Array) -> Array:
    """For each edge, rows of unit length: its direction, and then those square to it."""
    along = spans.T / np.linalg.norm(spans, axis=0)[:, None]
    if len(spans) == 2:
        return np.stack((along, along[:, ::-1] * [-1, 1]), axis=1)
    across = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.stack((along, across, np.cross(along, across)), axis=1)


class _Distance(NonlinearInequality):
    """How reports show a place."""

    def __init__(self, geometric: Geometric, fun: Function, gradient: Function) -> None:
        self.geometric = geometric
        super().__init__(fun, upper=geometric.within, jacobian=gradient, name=geometric.name)

    @property
    def _kind(self) -> str:
        return self.geometric._kind


def inside(area: Any, indices: Indices = None, name: str | None = None) -> Constraint:
    """The position x[indices] is inside polygons, or on their edge.

    It shapes only the output estimate, and leaves P as it is.

    Parameters
    ----------
    area : (k, 2) array of vertices, a Shapely polygon, a GeoSeries, GeoJSON, or a list of them
        Polygons, which may touch or overlap. Their coordinates are planar, not degrees.
    indices : two integers, optional
        The states of the position. By default, the first two.
    name : str, optional
        Used in errors and reports.
    """
    return _Inside(area, indices, name)


def outside(area: Any, indices: Indices = None, name: str | None = None) -> Constraint:
    """The position x[indices] is outside polygons, or on their edge.

    It shapes only the output estimate, and leaves P as it is.

    Parameters
    ----------
    area : (k, 2) array of vertices, a Shapely polygon, a GeoSeries, GeoJSON, or a list of them
        Polygons, which may touch or overlap. Their coordinates are planar, not degrees.
    indices : two integers, optional
        The states of the position. By default, the first two.
    name : str, optional
        Used in errors and reports.
    """
    return _Outside(area, indices, name)


class _Inside(Geometric):
    _fields, _kind, _make, side = ("indices",), "inside", inside, 1

    def __init__(self, area: Any, indices: Any, name: str | None) -> None:
        label = self._begin(name)
        self._set_up(*read_area(area, label), read_indices(indices, f"{label}: indices"))


class _Outside(_Inside):
    _kind, _make, side = "outside", outside, -1
