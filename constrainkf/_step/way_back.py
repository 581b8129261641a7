"""The last stage for curved equalities: from their tangent plane back to the surface."""

from __future__ import annotations

from .._constraints.curves import NONE
from .._math.equalities import flatten
from .._math.roots import root, square
from .._math.rows import Array, Equalities
from .._math.status import SOLVED
from .._math.surface import Arrival, enter
from .failure import Unsolved
from .linearize import hard_rows, turned
from .work import Estimate, Work


def walk(work: Work, x: Array) -> tuple[Arrival, Array]:
    """The shortest way to the surface, and a root of the metric that says what is short."""
    system, rows = work.system, work.curves.rows.firm
    M = work.scaling if work.M is None else work.M
    free = M if system.hard is None else flatten(x, M, system.hard)[1]
    return enter(x, free, system.region, work.curves.surface(rows), work.budget), M


def tangent_covariance(work: Work, x: Array, P: Array, G: Array, M: Array) -> Array:
    """P, turned into the tangent space of the slopes G."""
    A = G[work.curves.rows.hard]
    rows = hard_rows(work, Equalities(A, A.dot(x)))
    L = work.root if work.projected and work.projected[1] is P else root(P)
    return P if rows is None else square(flatten(x, L, rows, M)[1])


def way_back(work: Work, x: Array, P: Array) -> Estimate:
    if work.curves.rows.hard is NONE:
        turned(work, x, work.curves.slopes(x))
        return x, P
    found, M = walk(work, x)
    if found.status is not SOLVED:
        raise Unsolved
    G = work.curves.slopes(found.x)
    turned(work, found.x, G)
    work.iterations += found.iterations - 1
    return found.x, tangent_covariance(work, found.x, P, G, M)
