"""Evaluating a model at sigma points without ever calling it outside a region.

Clipping the points is unsafe: the unscented transform multiplies any kink by 1 / alpha². So the
model is continued past the edge along straight lines, and points that crowd the centre are
filled in from a parabola through the values one standard deviation out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .nearest import nearest
from .region import Region
from .rows import Array, Limits, norms
from .scales import spread

Model = Callable[[Array], Array]
Difference = Callable[[Array, Array], Array]
_SHRINKINGS = 12


class Extension:
    """Continues models beyond ``region``, for sigma points about ``centre``.

    The points lie ``reach`` standard deviations ``sigma`` from the centre.
    """

    def __init__(self, region: Region, centre: Array, sigma: Array, reach: float) -> None:
        self.region, self.centre, self.reach = region, centre, reach
        limits = region.limits
        size = limits.size(np.abs(centre)) + np.abs(limits.excess(centre))
        self.sigma = spread(sigma, limits.G, size, 1.0)
        self.anchor = self._interior_point()

    def _closest(self, x: Array, limits: Limits) -> Array | None:
        region = self.region._replace(limits=limits)
        point = nearest(x, np.diag(self.sigma), self.sigma, None, region)
        return None if point is None else point.x

    def _interior_point(self) -> Array | None:
        """A point near the centre and about one deviation inside every limit."""
        G, lower, upper = self.region.limits
        depth = np.maximum(norms(G * self.sigma), np.abs(self.region.limits.excess(self.centre)))
        depth = np.minimum(depth, 0.4 * (upper - lower))
        for shrinkings in range(_SHRINKINGS):
            margin = depth * 0.25**shrinkings
            point = self._closest(self.centre, Limits(G, lower + margin, upper - margin))
            if point is not None and not self.region.limits.excess(point).any():
                return point
        return None

    def _continued(self, model: Model, minus: Difference, x: Array) -> Array:
        limits, anchor = self.region.limits, self.anchor
        x = np.where(self.region.lower == self.region.upper, self.region.lower, x)
        off = limits.excess(x)
        if not off.any():
            return model(x)
        if anchor is None:  # a region with no interior offers no slope to follow
            closest = self._closest(x, limits)
            return model(self.region.clip(x) if closest is None else closest)
        ray = x - anchor
        outside = (off[off != 0] / limits.G.dot(ray)[off != 0]).max()
        # Stop just short of the edge, so that rounding cannot cross it.
        for gap in (1e-13, 1e-9, 1e-5, 1.0):
            inside = (1 - outside) * (1 - gap)
            edge = self.region.clip(anchor + inside * ray)
            if not limits.excess(edge).any():
                break
        back = min(inside, max(1 - inside, 1e-3))
        value = model(edge)
        if back <= 0:
            return value
        behind = model(self.region.clip(anchor + (inside - back) * ray))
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
