"""One local search for the nearest point of a curved set: sequential quadratic programming.

It minimizes |u|² / 2 over x = origin + L u. Each step solves the quadratic program of the
tangents, old and new, and is shortened until it lowers |u|² / 2 + Σ price · violation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import EPS, Array, count, norms
from .._linalg.dense import cholesky, eigh, length
from .._linalg.polyhedron import Polyhedron
from .bundle import Bundle
from .nearest import snap_to_bounds, within
from .qp import least_move
from .restoration import (
    HALVINGS,
    SearchResult,
    Surface,
    Tangents,
    UndefinedError,
    restore_feasibility,
)
from .status import SOLVED, Budget, Status

# The shares of the violation that a step tries to remove, until its tangents allow one.
_PARTS = 1.0, 0.3, 0.03


class _Move(NamedTuple):
    """The solution of one quadratic program."""

    u: Array  # the change of u
    part: float
    linear: Array  # the forces of the linear rows
    tangents: Array  # those of the tangents
    rows: Array  # those again, summed for each row of the surface
    wedged: bool  # they all but cancel, as those from the two sides of a curved |d| do


class Descent:
    """A search from x = origin + L u, which must be in the linear region."""

    def __init__(
        self, x: Array, u: Array, L: Array, polyhedron: Polyhedron, surface: Surface, budget: Budget
    ) -> None:
        self.L, self.polyhedron, self.surface, self.budget = L, polyhedron, surface, budget
        self.bundle, self.price = Bundle(surface, len(x)), np.zeros(len(surface.lower))
        self.H = self.R = np.eye(len(u))  # the Lagrangian's Hessian, and a root of its inverse
        self.precision = surface.precision(x, norms(L), polyhedron)
        self.accuracy = max(1e-6, float(self.precision.max()) ** 0.5)  # of the slopes
        self.iterations = 0
        self._go(x, u, surface.values(x))

    def _go(self, x: Array, u: Array, values: Array) -> None:
        self.x, self.u, self.values, self.G = x, u, values, self.surface.jacobian(x)
        self.off, self.moved = self.surface.excess(values), np.abs(self.L.dot(u))
        size = np.abs(self.G).dot(np.abs(x) + self.moved) + np.abs(values)
        self.noise = 4 * self.precision * size
        self.bundle.prune(x, values, self.noise, self.accuracy)
        self.bundle.drop_parallel(self.G, self.L, 100 * self.accuracy)

    def _ended(self, status: Status) -> SearchResult:
        return SearchResult(status, self.x, self.G, self.iterations)

    def run(self, reserve: float) -> SearchResult:
        """Search until it ends, or until only ``reserve`` is left of the budget."""
        best = last = least = np.inf  # the shortest and the latest move, and the least violation
        idle = crawling = unfinished = fruitless = 0
        units = norms(self.G.dot(self.L)) + 1e-150
        share = 1.0
        due = 2  # the iteration from which second derivatives may be taken
        while self.budget.left > reserve:
            self.iterations += 1
            if count((self.off != 0) & ~self.G.any(axis=1)):
                return self._ended(Status.FLAT)
            move = self._propose()
            # Second derivatives are dear, so they wait until progress is slow.
            slow = (
                move and move.part == 1 and length(move.u) > max(0.2 * last, 1e-7 * length(self.u))
            )
            if (
                move
                and slow
                and self.iterations > due + min(count(move.tangents[len(self.G) :]), 2)
            ):
                due = self.iterations + (
                    0 if self._bend(move, share < 0.1) else 2 * self.iterations
                )
                move = self._propose()
            if move is None:
                return self._ended(Status.INFEASIBLE)
            step = length(move.u)
            best, idle = (step, 0) if step < 0.5 * best else (best, idle + 1)
            if self._is_last(move, last, idle > 1, idle > 8 or crawling > 1):
                found = self._finish(move)
                if found is not None:
                    return found
                unfinished += 1
            if move.wedged:
                return self._ended(Status.STALLED)
            last, share = step, self._advance(move)
            crawling = crawling + 1 + (not share) if share * move.part < 0.04 else 0
            miss = length(np.maximum(np.abs(self.off) - self.noise, 0.0) / units)
            least, fruitless = (
                (miss or least, 0) if miss <= 0.99 * least else (least, fruitless + 1)
            )
            if crawling > 3 or unfinished > len(self.x) + 4 or fruitless > 3 * len(self.x) + 12:
                return self._ended(Status.STALLED)
        return self._ended(Status.EXHAUSTED)

    def _propose(self) -> _Move | None:
        L, R, q, first = self.L, self.R, len(self.G), len(self.polyhedron.lower)
        free = -R.dot(self.u.dot(R))
        for part in _PARTS:
            model = self.bundle.model(
                self.polyhedron, self.x, self.values, self.G, (1 - part) * self.off
            )
            status, back, multipliers = least_move(self.x + L.dot(free), L.dot(R), model)
            if status is SOLVED:
                rows = multipliers[first : first + q] + np.bincount(
                    self.bundle.rows, multipliers[first + q :], q
                )
                return _Move(
                    free + R.dot(back),
                    part,
                    multipliers[:first],
                    multipliers[first:],
                    rows,
                    self._is_wedged(multipliers[first:]),
                )
        return None

    def _bend(self, move: _Move, cautious: bool) -> bool:
        """Take the Hessian, made positive definite. False if the surface is flat here.

        A cautious one lets no row's curvature cancel another's, which shortens the steps.
        """
        L, eye = self.L, np.eye(len(self.u))
        multipliers = self.price if cautious else move.rows
        scale = (self.moved + 0.03 * np.abs(L).dot(np.abs(self.u))) * (1e6 * self.accuracy) ** 0.3
        bends = L.T.dot(self.surface.hessian(self.x, self.G, multipliers, scale)).dot(L)
        H = eye + 0.5 * (bends + bends.T)
        if cholesky(H - 0.1 * eye) is None:  # only the curvature along the surface matters
            tight = (move.rows != 0) | (self.surface.lower == self.surface.upper)
            normals = np.concatenate(
                (self.G[tight].dot(L), self.polyhedron.of(L)[move.linear != 0])
            )
            normals /= np.maximum(norms(normals), 1e-300)[:, None]
            across = np.linalg.pinv(normals, 1e-7).dot(normals)
            H = (eye - across).dot(H).dot(eye - across) + across
        values, axes = eigh(H)
        values = np.maximum(np.abs(values), 1e-3)
        self.H, self.R = (axes * values).dot(axes.T), axes / np.sqrt(values)
        return length(bends) > 1e-2

    def _is_wedged(self, multipliers: Array) -> bool:
        if not count(multipliers[len(self.G) :]):
            return False
        pulls = multipliers[:, None] * self.bundle.tangents(self.G).G.dot(self.L)
        return bool(norms(pulls).sum() > 1e4 * length(pulls.sum(axis=0)))

    def _is_last(self, move: _Move, last: float, idle: bool, stuck: bool) -> bool:
        """Whether the steps have shrunk to nothing, or as far as the slopes' errors let them."""
        if move.part < 1:
            return False
        if not count(np.abs(self.L.dot(move.u)) > 40 * EPS * np.abs(self.x)):
            return True
        step, whole = length(move.u), length(self.u + move.u)
        pushing = move.rows != 0
        if count(pushing) and (step * norms(self.G.dot(self.L)) <= self.noise)[pushing].all():
            return True  # the functions' rounding alone could have asked for it
        if max(step, length(self.H.dot(move.u))) > max(1e-3, 30 * self.accuracy) * whole:
            return False
        enough = self.accuracy if idle or step < 1e-3 * last else 1e-4 * self.accuracy
        return stuck or step <= enough * whole

    def _finish(self, move: _Move) -> SearchResult | None:
        """The answer, if the end of the move can be made feasible and its corner is real."""
        L, polyhedron, q = self.L, self.polyhedron, len(self.G)
        rows, G = self.bundle.tangents(self.G)
        chosen = (move.tangents != 0) | (np.arange(len(rows)) < q)
        x = snap_to_bounds(self.x + L.dot(move.u), move.linear, polyhedron)
        status, x, _ = within(x, L, polyhedron)
        found = restore_feasibility(
            x, L, polyhedron, self.surface, self.budget, Tangents(rows[chosen], G[chosen])
        )
        if status is not SOLVED or found.status is not SOLVED:
            return None
        real = np.array([not used or self._is_real(i) for i, used in enumerate(chosen[q:])], bool)
        self.bundle.keep(real)
        if not real.all():
            return None
        # At a corner, the slope is that of the plane which the forces add up to.
        weights = (rows == np.arange(q)[:, None]) * np.abs(move.tangents)
        total = weights.sum(axis=1, keepdims=True)
        G = np.where(total > 0, weights.dot(G) / total, self.G)
        return SearchResult(SOLVED, found.x, G, self.iterations)

    def _is_real(self, i: int) -> bool:
        """Whether the function follows an earlier tangent here, where it departs from the last.

        On a set that is not convex, a tangent from afar can cross the surface and fake a corner.
        """
        row, side, old = self.bundle.rows[i], self.bundle.sides[i], self.bundle.G[i]
        now, apart = self.G[row].dot(self.L), side * old.dot(self.L)
        apart -= now * (apart.dot(now) / max(now.dot(now), 1e-300))  # along the present tangent
        if length(apart) <= self.accuracy * length(old.dot(self.L)):
            return True
        doubt = self.noise[row] + abs(self.bundle.gaps(self.x, self.values)[i])
        reach = max(10 * self.accuracy * length(self.u), 10 * doubt / length(apart))
        nudge = self.L.dot(apart) * (reach / length(apart))
        nudge = self.polyhedron.clip(self.x + nudge) - self.x
        rise = self.surface.values(self.x + nudge)[row] - self.values[row]
        halfway = 0.5 * (old + self.G[row]).dot(nudge)
        return bool(side * (rise - halfway) >= -self.noise[row])

    def _advance(self, move: _Move) -> float:
        """Take the move or a share of it, which is returned, or learn a tangent that stops it."""
        L, u, surface = self.L, self.u, self.surface
        wanted = 2 * np.abs(move.rows)
        self.price = price = np.maximum(wanted, 0.5 * (self.price + wanted))
        owed = price.dot(np.abs(self.off))
        promised = move.part * owed - u.dot(move.u)
        blur = price.dot(self.noise) + 4 * EPS * u.dot(u)

        def is_better(change: Array, values: Array, share: float) -> bool:
            rise = change.dot(u + 0.5 * change) + price.dot(np.abs(surface.excess(values))) - owed
            return bool(rise <= blur - 1e-4 * share * promised)

        share = 1.0
        for _ in range(HALVINGS):
            change, spared = share * move.u, (1 - share * move.part) * self.off
            x = snap_to_bounds(self.x + L.dot(change), move.linear * (share == 1), self.polyhedron)
            try:
                values = surface.values(x)
                if not is_better(change, values, share):
                    if self._met_corner(x, values, change, spared):
                        return 1.0
                    x, change, values = self._corrected(x, change, values, spared)
                if is_better(change, values, share):
                    self.bundle.add(self.x, self.values, self.G, move.rows)
                    self._go(x, u + change, values)
                    return share
            except UndefinedError:
                pass
            share *= 0.5
        self.H = self.R = np.eye(len(u))
        self.budget.left -= 1
        return 0.0

    def _met_corner(self, x: Array, values: Array, change: Array, spared: Array) -> bool:
        """Whether inequalities spoilt the move, and their tangents at its end are worth keeping."""
        surface, bundle = self.surface, self.bundle
        beyond = surface.excess(values - spared)
        unforeseen = np.abs(beyond) * (surface.lower != surface.upper)
        # Far up a steep function, a tangent says little about the way back.
        moderate = unforeseen <= 1e3 * norms(self.G.dot(self.L)) * length(change)
        if not moderate.all() or self.price.dot(2 * unforeseen - np.abs(beyond)) <= 0:
            return False
        before = len(bundle.rows)
        bundle.add(x, values, surface.jacobian(x), beyond)
        bundle.prune(self.x, self.values, self.noise, self.accuracy)
        return len(bundle.rows) > before

    def _corrected(
        self, x: Array, change: Array, values: Array, spared: Array
    ) -> tuple[Array, Array, Array]:
        """The end of a move, bent back to the surface that the straight line has left."""
        model = Bundle(self.surface, len(x)).model(self.polyhedron, x, values, self.G, spared)
        status, back, multipliers = least_move(x, self.L.dot(self.R), model)
        back = self.R.dot(back)
        if status is not SOLVED or length(back) > length(change):
            return x, change, values
        x = snap_to_bounds(x + self.L.dot(back), multipliers, self.polyhedron)
        return x, change + back, self.surface.values(x)
