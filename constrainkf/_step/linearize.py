"""The first stage for curves: turning them into the linear rows that a method sees."""

from __future__ import annotations

from itertools import compress

import numpy as np

from .._constraints.curves import NONE
from .._math.curvature import Bends, expected_turns, leeway, natural_lengths
from .._math.dense import diagonal
from .._math.rows import Array, Equalities, count, join, squares
from .._math.scales import independent, plainly_independent, spread
from .._math.surface import linearized
from .failure import Unsolved, require_slopes
from .work import Estimate, Work


def measure(work: Work, x: Array) -> tuple[Array, Array, Bends]:
    """The values, slopes and bends at x. It leaves the natural lengths there in ``work``."""
    curves, hard, level = work.curves, work.system.hard, work.curves.rows.level
    values, G, sigma = curves.values(x), curves.slopes(x), curves.around.sigma
    A = G[level]
    if count(sigma) < len(x):  # even a certain state must be able to move
        own = spread(sigma, A, np.abs(A).dot(np.abs(x)) + np.abs(values[level]), 1e-3)
        linear = own if hard is None else spread(sigma, hard.A, np.abs(hard.A).dot(np.abs(x)), 1e-3)
        sigma = np.where(A.any(axis=0), own, linear)
    bends = curves.bends(x, values, G, sigma)
    work.lengths = natural_lengths(A, bends, sigma)
    work.scaling = diagonal(work.lengths)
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


def _squares(work: Work, A: Array) -> list[float]:
    """The squared norm of each row, in the natural lengths."""
    scaled = A.dot(work.scaling)
    return squares(scaled, scaled).tolist()  # type: ignore[no-any-return]


def turned(work: Work, x: Array, G: Array) -> list[int]:
    """The equalities whose slope G at x differs by half from the one that was used.

    If a third of them do, no single linearization will serve, and the fallback has to take over.
    """
    level, across = work.curves.rows.level, work.across
    change = _squares(work, (G - work.slopes)[level])
    found = [i for i, whole in enumerate(across) if 4 * change[i] >= whole]
    if found:
        # The slope of |d| reverses at its surface, yet the tangent plane stays the same.
        opposite = _squares(work, (G + work.slopes)[level])
        rise = squares(G, x - work.origins)
        off = work.curves.values(x) + work.values - 2 * work.curves.rows.lower
        same = (np.abs(off - rise) < 0.5 * np.abs(rise) + 1e-9 * np.abs(G).dot(np.abs(x)))[level]
        found = [i for i in found if not (same[i] and 4 * opposite[i] < across[i])]
    if 3 * len(found) >= len(across):
        raise Unsolved
    return found


def auto(work: Work, x: Array, P: Array) -> Estimate:
    """Linearize at the prediction, as the paper does, but the few rows that have turned at x.

    Linearizing all at x would take the slight turn of the surface since the last step for a
    second exact measurement, and P would collapse.
    """
    curves, system, level = work.curves, work.system, work.curves.rows.level
    origin, now = system.region.clip(work.update.x_prior.ravel()), system.region.clip(x)
    values, G, bends = measure(work, origin)
    work.origins, work.values, work.slopes, work.across = (
        origin,
        values,
        G,
        _squares(work, G[level]),
    )
    # The way back clears the rounding from any state that the rows fix.
    curved, there = curves.equalities(origin, values, G, level, may_fix=False), G
    # A user's Jacobian is dear, and the bends often show that it cannot have turned far.
    turns = () if system.arms else expected_turns(bends, now - origin, work.lengths)
    if not turns or not all([0 < 8 * turn < work.across[i] for i, turn in enumerate(turns)]):  # noqa: C419
        there = curves.slopes(now)
        if moved := turned(work, now, there):
            _move_rows(work, curved, moved, now, there)
    hard = hard_rows(work, curved.hard())
    if work.M is None and hard is not None and hard is not system.hard:
        bends = bends if curved.noise is None else list(compress(bends, curved.noise == 0))
        if any([any(row.values()) for row in bends]) or not _is_linear(work, there):  # noqa: C419
            hard = _eased(work, hard, bends, x, P)
    work.rows = all_rows(work, curved, hard)
    return x, P


def _move_rows(work: Work, curved: Equalities, moved: list[int], x: Array, G: Array) -> None:
    """Linearize some of the equalities at x instead."""
    level, values = work.curves.rows.level, work.curves.values(x)
    rows = np.arange(len(G))[level][moved]
    curved.b[moved] = work.curves.equalities(x, values, G, rows).b
    curved.A[moved] = work.slopes[rows] = G[rows]
    work.values[rows], work.origins = values[rows], np.tile(work.origins, (len(G), 1))
    work.origins[rows], work.across = x, _squares(work, work.slopes[level])


def _is_linear(work: Work, G: Array) -> bool:
    """Whether the slopes are the same, but for their sign, at both places that have been seen."""
    changes = (_squares(work, (G + side * work.slopes)[work.curves.rows.level]) for side in (1, -1))
    return all(
        min(change) <= 1e-12 * whole for whole, *change in zip(work.across, *changes, strict=True)
    )


def _eased(work: Work, hard: Equalities, bends: Bends, x: Array, P: Array) -> Equalities:
    """The rows, with the curved ones made soft where P cannot be trusted to meet them."""
    first = 0 if work.system.hard is None else len(work.system.hard.b)
    A, b = (hard.A[first:], hard.b[first:]) if first else hard[:2]
    if not len(b):
        return hard
    scales = np.zeros((1, len(x)))
    for j in set().union(*bends):
        scales[0, j] = 1 / work.lengths.item(j)
    across = work.across if len(A) == len(work.across) else _squares(work, A)
    noise = leeway(P, A, b - A.dot(x), across, scales)
    return hard if noise is None else hard._replace(noise=np.concatenate((np.zeros(first), noise)))


def at_prediction(work: Work, x: Array, P: Array) -> Estimate:
    """The paper's step: linearize everything once, inequalities too."""
    curves, rows = work.curves, work.curves.rows
    origin = work.system.region.clip(work.update.x_prior.ravel())
    if rows.level is NONE:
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
