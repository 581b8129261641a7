"""The nearest point of a region."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .equalities import flatten
from .quadratic import least_move
from .region import HALVINGS, TOLERANCE, Point, Region, Surface, enter
from .rows import EPS, Array, Equalities, Limits, norms, stack
from .scales import balance, spread

DESCENT_STEPS = 100


def _hessian(
    point: Point, L: Array, rows: Limits, end: Array, pull: Array, region: Region, surface: Surface
) -> tuple[Array, Array]:
    """The Hessian in u of the Lagrangian, made positive definite, and a root of its inverse.

    The rows that are tight at ``end`` balance ``pull``, which gives their multipliers.
    """
    x, u, _ = point
    q, values = len(surface.lower), rows.G.dot(end)
    gap = np.minimum(np.abs(values - rows.lower), np.abs(values - rows.upper))
    B, moved = rows.G.dot(L), np.abs(L).dot(np.abs(u))
    lengths = norms(B)
    tight = (gap <= 1e-9 * rows.size(np.abs(end) + moved)) & (lengths > 0)
    normals = B[tight] / lengths[tight, None]
    across = np.linalg.pinv(normals, 1e-7) if tight.any() else normals.T
    multipliers = np.zeros(len(B))
    multipliers[tight] = -pull.dot(across) / lengths[tight]
    above, below = region.upper - x, x - region.lower
    steps = np.minimum(1e-5 * moved + 1e-10 * np.abs(x), 0.9 * np.maximum(above, below))
    bends = np.zeros((len(x), len(x)))
    for j in np.flatnonzero(steps):
        probe = x.copy()
        probe[j] += steps[j] if above[j] >= below[j] else -steps[j]
        bends[j] = multipliers[:q].dot(surface.linearize(probe).G - rows.G[:q]) / (probe - x)[j]
    H = np.eye(len(u)) + 0.5 * L.T.dot(bends + bends.T).dot(L)
    values, axes = np.linalg.eigh(H)
    if values[0] < 1e-3:  # only the curvature along the surface has to be positive
        along = np.eye(len(u)) - across.dot(normals)
        values, axes = np.linalg.eigh(along.dot(H).dot(along) + np.eye(len(u)) - along)
    values = np.maximum(np.abs(values), 1e-3)
    return (axes * values).dot(axes.T), axes / np.sqrt(values)


def _newton_step(point: Point, L: Array, R: Array, rows: Limits) -> Array | None:
    """The change of u that is best within the linearized ``rows``, for an inverse Hessian R Rᵀ."""
    x, u, _ = point
    free = -R.dot(R.T.dot(u))
    slack = TOLERANCE * rows.size(np.abs(x) + np.abs(L.dot(u)))
    back = least_move(x + L.dot(free), L.dot(R), rows, slack)
    return None if back is None else free + R.dot(back)


def _slide(point: Point, step: Array, L: Array, R: Array, region: Region) -> Point | None:
    """Take the step, or half of it and so on, back into the region and closer than before."""
    x, u, iterations = point
    # Near the end, the distance changes by less than its own rounding.
    reach = norms(L)
    blur = (
        1e-12 * u.dot(u)
        + 100 * EPS * np.linalg.norm(u) * (np.abs(x[reach > 0]) / reach[reach > 0]).sum()
    )
    step = step * min(1.0, 2 * np.linalg.norm(u) / np.linalg.norm(step))  # further is never nearer
    for halvings in range(HALVINGS):
        part = step * 0.5**halvings
        trial = enter(x + L.dot(part), L.dot(R), region)
        if trial is not None:
            moved = part + R.dot(trial.u)
            if moved.dot(u + 0.5 * moved) < 1e-4 * part.dot(u) + blur:
                return Point(trial.x, u + moved, iterations + 1)
    return None


def _descend(point: Point, L: Array, region: Region, surface: Surface) -> Point | None:
    """Move a point of the region to where |u| is least, by Newton steps that stay in it."""
    H = R = np.eye(len(point.u))
    best = last = np.inf
    idle = 0
    for _ in range(DESCENT_STEPS):
        x, u, _ = point
        rows = stack(surface.linearize(x), region.limits)
        curved = rows.G[: len(surface.lower)][surface.lower == surface.upper]
        if (norms(curved.dot(L)) < 1e-5 * norms(np.abs(curved).dot(np.abs(L)))).any():
            return point  # x + L u only touches the surface, so this is all there is
        step = _newton_step(point, L, R, rows)
        # Second derivatives are dear, so they are taken only when progress is slow.
        if step is not None and np.linalg.norm(step) > 0.1 * min(last, float(np.linalg.norm(u))):
            end, pull = x + L.dot(step), u + H.dot(step)
            H, R = _hessian(point, L, rows, end, pull, region, surface)
            step = _newton_step(point, L, R, rows)
        if step is None:
            return None
        last = float(np.linalg.norm(step))
        error = last / np.linalg.norm(u)
        if error < 1e-11 or (np.abs(L.dot(step)) <= 40 * EPS * np.abs(x)).all():
            return point
        best, idle = (last, 0) if last < 0.5 * best else (best, idle + 1)
        # The error of a Jacobian keeps the steps from shrinking past some size.
        moved = None if idle > 1 and error < 1e-6 else _slide(point, step, L, R, region)
        if moved is None or (idle > 10 and error < 1e-3):
            return point if error < 1e-3 else None
        point = moved
    return None


def _wider_roots(x: Array, L: Array, sigma: Array, rows: Limits) -> Iterator[Array]:
    """L, and then roots that reach ever further outside it."""
    yield L
    size = rows.size(np.abs(x)) + np.abs(rows.excess(x))
    diagonal = np.diag(spread(sigma, rows.G, size, 1.0))
    yield np.concatenate([L, 1e-4 * diagonal], axis=1)
    yield diagonal
    yield np.diag(balance(rows.G))


def _enter_from(guess: Array, x: Array, L: Array, region: Region) -> Point | None:
    """``enter`` from as close to a guess as x + L u can come."""
    unit = norms(L)
    unit[unit == 0] = np.inf
    u = np.linalg.lstsq(L / unit[:, None], (guess - x) / unit, rcond=1e-7)[0]
    point = enter(x + L.dot(u), L, region)
    return point and point._replace(u=u + point.u)


def _search(
    x: Array, L: Array, region: Region, guesses: Sequence[Array]
) -> tuple[bool, Point | None]:
    """Whether x + L u reached the region from any guess, and the first local optimum found."""
    reached = False
    for guess in guesses:
        point = (
            enter(x, L, region) if guess is x or not L.size else _enter_from(guess, x, L, region)
        )
        if point is not None and region.surface is not None and point.u.any():
            point, reached = _descend(point, L, region, region.surface), True
        if point is not None:
            return True, point
    return reached, None


def _is_thin(L: Array, rows: Equalities | None) -> bool:
    lengths = norms(L)
    rank = np.linalg.matrix_rank(L / np.where(lengths > 0, lengths, np.inf)[:, None], 1e-4)
    return bool(rank < len(L) - (0 if rows is None else len(rows.b)))


def nearest(
    x: Array,
    L: Array,
    sigma: Array,
    rows: Equalities | None,
    region: Region,
    guesses: Sequence[Array] = (),
) -> Point | None:
    """The point of the region, on the hard ``rows``, that is nearest x for W⁻¹ = L Lᵀ.

    The search is local, and starts again from each of ``guesses`` if it gets stuck. If a
    singular L cannot reach the region, states also move in proportion to ``sigma``.
    """
    surface = region.surface
    known = [region.limits]
    if rows is not None:
        x, L = flatten(x, L, rows)
        known.append(Limits(rows.A, rows.b, rows.b))
    if surface is not None:
        known.append(surface.linearize(region.clip(x)))
    for M in _wider_roots(x, L, sigma, stack(*known)):
        if rows is not None and M is not L:
            _, M = flatten(x, M, rows)
        reached, point = _search(x, M, region, (x, *guesses))
        if point is not None and surface is not None and M is not L:
            # Perhaps L can reach the region after all, and only lost its way.
            return _search(x, L, region, (point.x,))[1] or point
        # If L has room to move, a wider root would answer another question.
        if point is not None or (reached and M is L and not _is_thin(L, rows)):
            return point
    return None
