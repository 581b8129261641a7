"""Jacobians by finite differences: the last resort.

Each state's step starts from its size or its deviation, grows if rounding hides the response,
and shrinks while the function bends within it. No step leaves the bounds.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from constrainkf import (
    ConstraintError,
    NonlinearEquality,
    NonlinearInequality,
    hookimpl,
    jacobian_context,
)

Array = NDArray[np.float64]
SHRINKINGS = 14
_EPS = float(np.finfo(float).eps)
_START = 1e-5


class _Probe:
    def __init__(self, constraint: NonlinearEquality | NonlinearInequality, x: Array) -> None:
        self.constraint, self.x, self.centre = constraint, x, constraint.evaluate(x)
        context = jacobian_context()
        self.below, self.above = (x - context.lower).tolist(), (context.upper - x).tolist()

    def _rise(self, j: int, step: float) -> tuple[float, Array]:
        moved = self.x.copy()
        moved[j] += step
        value = self.constraint.evaluate(moved)
        return moved.item(j) - self.x.item(j), value - self.centre

    def parabola(self, j: int, step: float) -> tuple[Array, Array]:
        """Slope along state j, and how much it changes over the step."""
        below, above = self.below[j], self.above[j]
        if min(below, above) > 1.01 * step:
            first, second = step, -step
        else:
            first = min(step, 0.45 * max(below, above)) * (1 if above > below else -1)
            second = 2 * first
        (a, rise_a), (b, rise_b) = self._rise(j, first), self._rise(j, second)
        if not a or not b or a == b:  # the bounds leave no room
            return 0 * rise_a, 0 * rise_a
        bend = (rise_b / b - rise_a / a) / (b - a)
        return rise_a / a - a * bend, bend * abs(a)

    def first(self, j: int, step: float) -> tuple[float, Array, Array]:
        """The first step, from this one down, within which the function is finite."""
        for _ in range(SHRINKINGS):
            try:
                return step, *self.parabola(j, step)
            except ConstraintError:
                step /= 8
        return step, *self.parabola(j, step)

    def refine(self, j: int, step: float, slope: Array, bend: Array, noise: Array) -> Array:
        """Shrink the step until the slope no longer depends on it."""
        for _ in range(SHRINKINGS):
            if (np.abs(bend) <= 1e-4 * np.abs(slope) + noise / step).all():
                break
            finer, finer_bend = self.parabola(j, step / 8)
            if (np.abs(finer - slope) <= 1e-9 * np.abs(slope) + 16 * noise / step).all():
                break
            step, slope, bend = step / 8, finer, finer_bend
        return slope


@hookimpl(trylast=True)
def constrainkf_jacobian(constraint: NonlinearEquality | NonlinearInequality, x: Array) -> Array:
    sizes = np.maximum(np.abs(x), jacobian_context().deviations)
    sizes[sizes == 0] = sizes.max() or 1.0
    probe = _Probe(constraint, x)
    with np.errstate(all="ignore"):
        found = [probe.first(j, _START * size) for j, size in enumerate(sizes.tolist())]
        steps, slopes, bends = (np.array(part) for part in zip(*found, strict=True))
        noise = _EPS * (np.abs(probe.centre) + np.abs(x).dot(np.abs(slopes)))
        response = (np.abs(slopes) + np.abs(bends)) * steps[:, None]
        faint = (response < 1e9 * noise).all(axis=1)
        bent = (np.abs(bends) > 1e-4 * np.abs(slopes) + noise / steps[:, None]).any(axis=1)
        for j in np.flatnonzero(faint | bent).tolist():
            start = probe.first(j, 1e3 * steps[j]) if faint[j] else found[j]
            slopes[j] = probe.refine(j, *start, noise)
    return slopes.T
