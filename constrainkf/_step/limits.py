"""The stage for soft inequalities. Each is a reading of G x plus noise that is only a limit."""

from __future__ import annotations

import numpy as np

from .._gaussian import limits
from .._gaussian.conditioning import condition
from .._linalg.arrays import Array, Estimate, count, row_dots
from .._linalg.dense import diagonal
from .._linalg.equalities import Equalities
from .context import Context

# A function is linearized again until its tangent errs by less than so many deviations.
_NEGLIGIBLE = 0.01
# That is done so often at most. After the second number, moves are halved, to break a cycle.
_LINEARIZATIONS, _UNDAMPED = 30, 8


def _given(x: Array, P: Array, known: Estimate, rows: tuple[Array, ...]) -> Estimate:
    """x and P given the rows, whose sites are fitted to the estimate that is ``known``."""
    (G, lower, upper, noise), (mean, C) = rows, known
    values, S = G.dot(mean), G.dot(C).dot(G.T) + diagonal(noise)
    W, sites = limits.start(0.0, S, np.array((lower - values, upper - values)).T)
    limits.propagate(W, sites)
    (live,) = (sites[:, limits.PRECISION] > 0).nonzero()
    if not len(live):
        return x, P
    # A site is a pseudo-measurement of its row.
    variances = 1 / sites[live, limits.PRECISION]
    readings = values[live] + sites[live, limits.SHIFT] * variances
    return condition(x, P, Equalities(G[live], readings, noise[live] + variances))


def within_limits(context: Context, x: Array, P: Array) -> Estimate:
    """The estimate given the soft inequalities, and the same arrays if those are no news.

    The linear equalities are yet to be enforced, but the sites must allow for them.
    """
    system = context.system
    known = (x, P) if system.equalities is None else condition(x, P, system.equalities)
    if not system.nonlinear or not len(own := context.functions.rows.limits):
        return _given(x, P, known, system.limits)
    kinds, point = context.functions.rows, context.tangents.at(known[0])
    for done in range(_LINEARIZATIONS):
        G = point.jacobian()[own]
        offset = point.values[own] - G.dot(point.x)
        tangents = G, kinds.lower[own] - offset, kinds.upper[own] - offset, kinds.noise[own]
        rows = tuple(map(np.concatenate, zip(system.limits, tangents, strict=True)))
        mean, C = found = _given(*known, known, rows)
        there = context.tangents.at(mean)
        error = there.values[own] - offset - G.dot(there.x)
        if not count(error**2 > _NEGLIGIBLE**2 * (row_dots(G.dot(C), G) + kinds.noise[own])):
            break
        point = there if done < _UNDAMPED else context.tangents.at(0.5 * (point.x + there.x))
    return found if known[0] is x else _given(x, P, known, rows)
