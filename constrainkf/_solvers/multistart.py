"""The nearest point of a nonlinear set, by multistart: ``SQP`` from a few starts, on one budget."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._linalg.arrays import Array, count, norms
from .._linalg.dense import diagonal
from .._linalg.equalities import Equalities, project_onto
from .._linalg.polyhedron import Polyhedron
from .nearest import regularized_root, regularizing_scales, snap_to_bounds, within
from .qp import least_move
from .restoration import restore_feasibility
from .sqp import SQP
from .status import SOLVED, Budget, SearchResult, Status
from .surface import Surface, is_met, linearized
from .tangent_steps import by_tangent_steps

# Random starts, for a set that inequalities may have cut into several parts.
SCATTERED_STARTS = 12
# A direction in which L is this much shorter than in others is one that it cannot reach.
_UNREACHABLE = 1e-7
# The side of a valley is judged by a move that changes the function by this fraction.
_VALLEY_PROBE = 1e-3
# No search can end in fewer iterations.
_LEAST_BUDGET = 4


class Problem(NamedTuple):
    """The point nearest x, for W⁻¹ = L Lᵀ, on the plane, in the polyhedron and on the surface."""

    x: Array
    L: Array
    sigma: Array  # how far each state may move where L cannot reach
    plane: Equalities | None
    polyhedron: Polyhedron
    surface: Surface


def with_noise(problem: Problem, noise: Array) -> Problem:
    """Soft rows are hard on a longer state, which has their noise as further entries."""
    x, L, sigma, plane, polyhedron, surface = problem
    n, spread, E = len(x), np.sqrt(noise[noise > 0]), np.eye(len(noise))[:, noise > 0]
    more = len(spread)
    if not more:
        return problem

    def wider(A: Array) -> Array:
        return np.concatenate((A, np.zeros((len(A), more))), axis=1)

    longer = Surface(
        lambda s: surface.values(s[:n]) + E.dot(s[n:]),
        lambda s: np.concatenate((surface.jacobian(s[:n]), E), axis=1),
        lambda s, G, multipliers, scale: np.pad(
            surface.hessian(s[:n], G[:, :n], multipliers, scale[:n]), (0, more)
        ),
        surface.lower,
        surface.upper,
    )
    free = np.full(more, np.inf)
    floor, ceiling = (
        np.concatenate((polyhedron.floor, -free)),
        np.concatenate((polyhedron.ceiling, free)),
    )
    return Problem(
        np.concatenate((x, np.zeros(more))),
        block_diag(L, np.diag(spread)),
        np.concatenate((sigma, spread)),
        plane and plane._replace(A=wider(plane.A)),
        polyhedron._replace(floor=floor, ceiling=ceiling, G=wider(polyhedron.G)),
        longer,
    )


def _local_search(problem: Problem, guess: Array | None, budget: Budget) -> SearchResult:
    """Search from as near the guess as x + L u can come, with half of what is left to spend."""
    x, L, _, _, polyhedron, surface = problem
    u = np.zeros(L.shape[1])
    if guess is not None:
        unit = norms(L)
        unit[unit == 0] = np.inf
        u = np.linalg.lstsq(L / unit[:, None], (guess - x) / unit, rcond=_UNREACHABLE)[0]
    status, move, multipliers = least_move(x + L.dot(u), L, polyhedron)
    if status is not SOLVED:
        return SearchResult(Status.INFEASIBLE, polyhedron.clip(x), L.T[:0], 0)
    x = snap_to_bounds(x + L.dot(u + move), multipliers, polyhedron)
    return SQP(x, u + move, L, polyhedron, surface, budget).run(0.5 * budget.left)


def _on_plane(problem: Problem, L: Array) -> Problem:
    x, L = (problem.x, L) if problem.plane is None else project_onto(problem.x, L, problem.plane)
    return problem._replace(x=x, L=L)


def _is_thin(problem: Problem) -> bool:
    """Whether L, once it is on the plane, cannot reach all of it."""
    lengths = norms(problem.L)
    unit = problem.L / np.where(lengths > 0, lengths, np.inf)[:, None]
    rank = np.linalg.matrix_rank(unit, _UNREACHABLE) if unit.size else 0
    return bool(rank < len(unit) - (0 if problem.plane is None else len(problem.plane.b)))


def _regularizing_scales(problem: Problem) -> Array:
    x, _, sigma, plane, polyhedron, surface = problem
    inside = polyhedron.clip(x)
    values = surface.values(inside)
    G = surface.jacobian(inside)
    rows = linearized(polyhedron, inside, G, surface.lower - values, surface.upper - values)
    return regularizing_scales(x, sigma, rows.on_plane(plane))


def _one_sided(surface: Surface, x: Array, L: Array, polyhedron: Polyhedron) -> Surface:
    """With each equality as an inequality, on the side from which x approaches it.

    Only inequalities keep their earlier tangents, so this finds the corners of an equality.
    """
    violation, equal = surface.excess(surface.values(x)), surface.lower == surface.upper
    lower = np.where(equal & (violation > 0), -np.inf, surface.lower)
    return surface._replace(
        lower=lower, upper=np.where(equal & (violation < 0), np.inf, surface.upper)
    )


def _signed(surface: Surface, x: Array, L: Array, polyhedron: Polyhedron) -> Surface:
    """With each row negative past the valley that it comes down to, as a distance has one."""
    uphill = surface.jacobian(x)

    def values(point: Array) -> Array:
        found, B = surface.values(point), uphill.dot(L)
        for i in np.flatnonzero((found > 0) & B.any(axis=1)):
            back = polyhedron.clip(
                point + L.dot(B[i]) * (_VALLEY_PROBE * found[i] / B[i].dot(B[i]))
            )
            found[i] *= 1 if surface.values(back)[i] >= found[i] else -1
        return found

    def jacobian(point: Array) -> Array:
        G = surface.jacobian(point)
        G *= np.copysign(1.0, (G.dot(L) * uphill.dot(L)).sum(axis=1))[:, None]
        uphill[:] = G
        return G

    return surface._replace(values=values, jacobian=jacobian)


def _attempts(
    whole: Problem, hint: Array | None, budget: Budget
) -> Iterator[tuple[SearchResult, bool]]:
    """The end of each search in turn, and whether the set is known not to be empty."""
    x, L, _, _, polyhedron, surface = problem = _on_plane(whole, whole.L)
    if L.shape[1] < len(x) and _is_thin(problem):
        problem = _on_plane(whole, regularized_root(whole.L, _regularizing_scales(problem)))
    if usual := by_tangent_steps(problem.x, problem.L, polyhedron, surface):
        yield usual, True
    yield _local_search(problem, None, budget), False
    if hint is None:
        return
    # A function with a kink may have a stand-in without one. Its answer counts if it is feasible.
    for stand_in in (_one_sided, _signed)[not count(surface.lower == surface.upper) :]:
        other = problem._replace(
            surface=stand_in(surface, polyhedron.clip(x), problem.L, polyhedron)
        )
        found = _local_search(other, None, budget)
        if found.status is SOLVED and is_met(found.x, norms(problem.L), polyhedron, surface):
            yield found, True
    inside, sigma = polyhedron.clip(x), _regularizing_scales(problem)
    even = _on_plane(whole, diagonal(sigma))
    status, start, _ = within(even.x, even.L, polyhedron)
    near = restore_feasibility(polyhedron.clip(start), even.L, polyhedron, surface, budget)
    reached = status is SOLVED and near.status is SOLVED
    guesses = [near.x] * reached + [hint, inside + sigma, inside - sigma]
    if len(polyhedron.lower):
        scatter = np.random.default_rng(0).normal(size=(SCATTERED_STARTS, len(x)))
        guesses += list(inside + scatter * (sigma + np.abs(x) + np.abs(hint)))
    for guess in guesses:
        yield _local_search(problem, guess, budget), reached


def search(problem: Problem, hint: Array | None, budget: Budget) -> SearchResult:
    """The first local optimum that is found. Given a ``hint``, it tries further starts.

    Failing that it is the end of the first search, with the status ``INFEASIBLE`` if none got
    to the set, and ``STALLED`` or ``EXHAUSTED`` if the set is there or the budget ran out first.
    """
    first = None
    for found, reached in _attempts(problem, hint, budget):
        if found.status is SOLVED:
            return found
        first = first or found
        # With no gradient at the estimate itself, any answer would be an arbitrary one.
        if (
            first.status is Status.ZERO_GRADIENT
            and first.iterations == 1
            and problem.polyhedron.contains(problem.x)
        ):
            return first
        if reached or first.status is Status.EXHAUSTED:
            verdict = Status.EXHAUSTED if first.status is Status.EXHAUSTED else Status.STALLED
        else:
            verdict = Status.INFEASIBLE
        if budget.left < _LEAST_BUDGET:
            break
    assert first is not None
    return first._replace(status=verdict)
