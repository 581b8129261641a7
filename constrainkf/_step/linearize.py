"""The first stage for curves: turning them into the linear rows that a method sees."""

from __future__ import annotations

import numpy as np

from .._math.curvature import leeway, natural_lengths
from .._math.rows import Array, Equalities, count, join, norms
from .._math.scales import independent, plainly_independent, spread
from .._math.surface import linearized
from .failure import Unsolved, require_slopes
from .work import Estimate, Work

_NONE = np.zeros(0, bool)


def measure(work: Work, x: Array) -> tuple[Array, Array, Array]:
    """The values, slopes and bends at x. It leaves the natural lengths there in ``work``."""
    curves, hard, level = work.curves, work.system.hard, work.curves.rows.level
    values, G, sigma = curves.values(x), curves.slopes(x), curves.around.sigma
    A = G[level]
    if count(sigma) < len(x):  # even a certain state must be able to move
        own = spread(sigma, A, np.abs(A).dot(np.abs(x)) + np.abs(values[level]), 1e-3)
        linear = own if hard is None else spread(sigma, hard.A, np.abs(hard.A).dot(np.abs(x)), 1e-3)
        sigma = np.where(A.any(axis=0), own, linear)
    bends = curves.bends(x, values, G, sigma)
    work.lengths = natural_lengths(A, bends[level], sigma)
    return values, G, bends


def hard_rows(work: Work, curved: Equalities | None) -> Equalities | None:
    """The linear hard rows and then the curved ones, without those that others imply."""
    linear = work.system.hard
    rows = curved if linear is None else join(linear, curved)
    if rows is None or rows is linear:
        return rows
    if count(rows.A) if len(rows.b) == 1 else plainly_independent(rows.A * work.lengths):
        return rows
    first = range(0 if linear is None else len(linear.b))
    keep = sorted({*independent(rows.A * work.lengths, 1e-7), *first})
    return Equalities(rows.A[keep], rows.b[keep]) if keep else None


def all_rows(work: Work, curved: Equalities, hard: Equalities | None) -> Equalities | None:
    if curved.noise is None and work.system.soft is None:
        return hard
    return join(work.system.soft, curved.soft(), hard)


def turned(work: Work, x: Array, G: Array) -> Array:
    """Which equalities have, at x, a slope G that differs by half from the one that was used.

    If a third do, no single linearization will serve, and the fallback has to take over.
    """
    before, level = work.slopes, work.curves.rows.level
    found: Array = norms((G - before)[level] * (2 * work.lengths)) >= work.across
    if count(found):
        # The slope of |d| reverses at its surface, yet the tangent plane stays the same.
        opposite = norms((G + before)[level] * work.lengths) < 0.5 * work.across
        if count(opposite):
            rise = (G * (x - work.origins)).sum(axis=1)
            off = work.curves.values(x) + work.values - 2 * work.curves.rows.lower
            found &= ~(
                opposite
                & (np.abs(off - rise) < 0.5 * np.abs(rise) + 1e-9 * np.abs(G).dot(np.abs(x)))[level]
            )
        if 3 * count(found) >= len(found):
            raise Unsolved
    return found


def _may_have_turned(work: Work, bends: Array, move: Array) -> bool:
    """False if the bends show that no row has turned far. That saves a Jacobian."""
    pairs = zip(norms(bends * (move * work.lengths)).tolist(), work.across.tolist(), strict=True)
    return not all([0 < turn < 0.25 * whole for turn, whole in pairs])  # noqa: C419 (quicker)


def auto(work: Work, x: Array, P: Array) -> Estimate:
    """Linearize at the prediction, as the paper does, but the few rows that have turned at x.

    Linearizing all at x would take the slight turn of the surface since the last step for a
    second exact measurement, and P would collapse.
    """
    curves, region, level = work.curves, work.system.region, work.curves.rows.level
    origin, now = region.clip(work.update.x_prior.ravel()), region.clip(x)
    values, G, bends = measure(work, origin)
    work.origins, work.values, work.slopes = origin, values, G
    work.across = norms(G[level] * work.lengths)
    curved, there, moved = curves.equalities(origin, values, G, level), G, _NONE
    if work.system.arms or _may_have_turned(work, bends[level], now - origin):
        there = curves.slopes(now)
        moved = turned(work, now, there)
    if count(moved):
        rows, later = np.arange(len(G))[level][moved], curves.values(now)
        curved.b[moved] = curves.equalities(now, later, there, rows).b
        curved.A[moved] = G[rows] = there[rows]
        values[rows], work.origins = later[rows], np.tile(origin, (len(G), 1))
        work.origins[rows], work.across = now, norms(G[level] * work.lengths)
    hard = hard_rows(work, curved.hard())
    if work.M is None and hard is not None and hard is not work.system.hard:
        bent = bends[curves.rows.hard]
        # A function that is really linear is treated as such.
        straight = not count(bent) and not count(
            np.minimum(*(norms((there + side * G)[level] * work.lengths) for side in (1, -1)))
            > 1e-6 * work.across
        )
        hard = hard if straight else _eased(work, hard, bent, x, P)
    work.rows = all_rows(work, curved, hard)
    return x, P


def _eased(work: Work, hard: Equalities, bends: Array, x: Array, P: Array) -> Equalities:
    """The rows, with the curved ones made soft where P cannot be trusted to meet them."""
    first = 0 if work.system.hard is None else len(work.system.hard.b)
    A, b = hard.A[first:], hard.b[first:]
    scales = np.logical_or(A, bends if len(bends) == 1 else np.add.reduce(bends, 0)) / work.lengths
    across = work.across if len(A) == len(work.across) else norms(A * work.lengths)
    noise = leeway(P, A, b - A.dot(x), across, scales) if len(A) else b
    if not count(noise):
        return hard
    return hard._replace(noise=np.concatenate((np.zeros(first), noise)))


def at_prediction(work: Work, x: Array, P: Array) -> Estimate:
    """The paper's step: linearize everything once, inequalities too."""
    curves, rows = work.curves, work.curves.rows
    origin = work.system.region.clip(work.update.x_prior.ravel())
    if rows.level is None:
        values, G = curves.values(origin), curves.slopes(origin)
    else:
        values, G, _ = measure(work, origin)
        curved = curves.equalities(origin, values, G, rows.level)
        work.rows = all_rows(work, curved, hard_rows(work, curved.hard()))
    require_slopes(work, origin, values, G)
    add_tangents(work, origin, values, G[rows.is_ranged])
    return x, P


def add_tangents(work: Work, x: Array, values: Array, G: Array) -> None:
    """Let the slopes G of the curved inequalities at x stand in for them."""
    rows = work.curves.rows
    lower, upper = ((limit - values)[rows.is_ranged] for limit in (rows.lower, rows.upper))
    if len(G):
        work.region = linearized(work.system.region, x, G, lower, upper)
