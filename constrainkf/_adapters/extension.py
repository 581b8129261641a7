"""Evaluating a model at sigma points without ever calling it outside a polyhedron.

Clipping the points is unsafe: the unscented transform multiplies any kink by 1 / alpha². So the
model is continued past the edge along straight lines, and points that crowd the centre are
filled in from a parabola through the values one standard deviation out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._linalg.arrays import Array, norms
from .._linalg.polyhedron import Polyhedron
from .._linalg.scaling import spread
from .._solvers.nearest import nearest
from .._solvers.status import SOLVED

Model = Callable[[Array], Array]
Difference = Callable[[Array, Array], Array]
_SHRINKINGS = 12


class Extension:
    """Continues models beyond ``polyhedron``, for sigma points about ``centre``.

    The points lie ``reach`` standard deviations ``sigma`` from the centre.
    """

    def __init__(self, polyhedron: Polyhedron, centre: Array, sigma: Array, reach: float) -> None:
        self.polyhedron, self.centre, self.reach = polyhedron, centre, reach
        size = polyhedron.size(np.abs(centre)) + np.abs(polyhedron.excess(centre))
        self.sigma = spread(sigma, polyhedron.matrix(), size, 1.0)
        self.anchor = self._interior_point()

    def _closest(self, x: Array, polyhedron: Polyhedron) -> Array | None:
        found = nearest(x, np.diag(self.sigma), np.diag(self.sigma**2), polyhedron)
        return found.x if found.status is SOLVED else None

    def _interior_point(self) -> Array | None:
        """A point near the centre and about one deviation inside every inequality."""
        polyhedron = self.polyhedron
        depth = np.maximum(
            norms(polyhedron.of(np.diag(self.sigma))), np.abs(polyhedron.excess(self.centre))
        )
        depth = np.minimum(depth, 0.4 * (polyhedron.upper - polyhedron.lower))
        for shrinkings in range(_SHRINKINGS):
            point = self._closest(self.centre, polyhedron.shrunk(depth * 0.25**shrinkings))
            if point is not None and polyhedron.contains(point):
                return point
        return None

    def _continued(self, model: Model, minus: Difference, x: Array) -> Array:
        polyhedron, anchor = self.polyhedron, self.anchor
        x = np.where(polyhedron.floor == polyhedron.ceiling, polyhedron.floor, x)
        violation = polyhedron.excess(x)
        if not violation.any():
            return model(x)
        if anchor is None:  # a polyhedron with no interior offers no derivative to follow
            closest = self._closest(x, polyhedron)
            return model(polyhedron.clip(x) if closest is None else closest)
        ray = x - anchor
        outside = (violation[violation != 0] / polyhedron.of(ray)[violation != 0]).max()
        # Stop just short of the edge, so that rounding cannot cross it.
        for gap in (1e-13, 1e-9, 1e-5, 1.0):
            inside = (1 - outside) * (1 - gap)
            edge = polyhedron.clip(anchor + inside * ray)
            if polyhedron.contains(edge):
                break
        back = min(inside, max(1 - inside, 1e-3))
        value = model(edge)
        if back <= 0:
            return value
        behind = model(polyhedron.clip(anchor + (inside - back) * ray))
        continued: Array = value + minus(value, behind) * ((1 - inside) / back)
        return continued

    def evaluate(self, model: Model, minus: Difference, offset: Array) -> Array:
        """Stands in for ``model(centre + offset)``. ``minus`` subtracts two of its values."""
        if self.reach >= 1:
            return self._continued(model, minus, self.centre + offset)
        middle = self._continued(model, minus, self.centre)
        ahead, behind = (
            minus(self._continued(model, minus, self.centre + side * offset / self.reach), middle)
            for side in (1, -1)
        )
        value: Array = middle + 0.5 * self.reach * (ahead - behind + self.reach * (ahead + behind))
        return value
