"""Sequential quadratic programming: one local search for the nearest point of a nonlinear set.

It minimizes |u|² / 2 over x = origin + L u, with the line-search method of Nocedal and Wright
(Numerical Optimization, ch. 18). Each iteration

1. solves the quadratic program of the tangents: the present ones, and earlier ones from a
   ``Bundle``, which describe corners;
2. ends if that step is negligible, and its end can be made feasible;
3. shortens the step until it lowers the ℓ₁ merit function |u|² / 2 + Σ penalty · violation.

``lagrangian`` has the Hessian, and ``stopping`` the rules for ending.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import EXACT, TINY_ROOT, Array, count, norms
from .._linalg.dense import length
from .._linalg.polyhedron import Polyhedron
from .bundle import Bundle, Iterate, subgradient
from .lagrangian import Hessian
from .line_search import ARMIJO, HALVINGS
from .nearest import snap_to_bounds, within
from .qp import least_move
from .restoration import restore_feasibility
from .status import SOLVED, Budget, SearchResult, Status
from .stopping import Progress
from .surface import Surface, TangentRows, UndefinedError


class _Step(NamedTuple):
    """The solution of one quadratic program."""

    du: Array
    relaxation: float  # the fraction of the violation that it aims to remove
    linear: Array  # the multipliers of the linear rows
    tangents: Array  # those of the present tangents, and then of the earlier ones
    rows: Array  # those again, summed for each row of the surface

    @property
    def corners(self) -> int:
        """How many earlier tangents it rests on."""
        return count(self.tangents[len(self.rows) :])


class SQP:
    """A search from x = origin + L u, which must be in the polyhedron."""

    # A Jacobian is trusted to the root of its function's precision, but never to more digits.
    _BEST_ACCURACY = 1e-6

    def __init__(
        self, x: Array, u: Array, L: Array, polyhedron: Polyhedron, surface: Surface, budget: Budget
    ) -> None:
        self.L, self.polyhedron, self.surface, self.budget = L, polyhedron, surface, budget
        self.bundle, self.hessian = Bundle(surface, len(x)), Hessian(len(u))
        self.penalty = np.zeros(len(surface.lower))
        self.precision = surface.precision(x, norms(L), polyhedron)
        self.accuracy = max(self._BEST_ACCURACY, float(self.precision.max()) ** 0.5)
        self.iterations = 0
        self._move_to(x, u, surface.values(x))

    def run(self, reserve: float) -> SearchResult:
        """Search until it ends, or until only ``reserve`` is left of the budget."""
        progress, units, step_length = Progress(), norms(self.here.B) + TINY_ROOT, 1.0
        while self.budget.left > reserve:
            self.iterations += 1
            if count((self.here.violation != 0) & ~self.here.G.any(axis=1)):
                return self._ended(Status.ZERO_GRADIENT)
            step = self._solve_subproblem()
            if step and self._renew_hessian(step, progress.last_step, step_length):
                step = self._solve_subproblem()
            if step is None:
                return self._ended(Status.INFEASIBLE)

            progress.note_proposal(length(step.du))
            if self._is_negligible(step, progress):
                if (found := self._finish(step)) is not None:
                    return found
                progress.infeasible_ends += 1

            step_length = self._line_search(step)
            violation = np.maximum(np.abs(self.here.violation) - self.here.rounding, 0.0) / units
            progress.note_step(length(step.du), step_length * step.relaxation, length(violation))
            if stall := progress.stall(len(self.L)):
                return self._ended(Status.STALLED, stall)
        return self._ended(Status.EXHAUSTED)

    def _move_to(self, x: Array, u: Array, values: Array) -> None:
        self.here = here = Iterate.at(x, u, values, self.L, self.surface, self.precision)
        self.bundle.prune(x, values, here.rounding, self.accuracy)
        self.bundle.drop_parallel(here.G, self.L, self.accuracy)

    def _ended(self, status: Status, reason: str = "") -> SearchResult:
        return SearchResult(status, self.here.x, self.here.G, self.iterations, reason)

    # Powell's relaxation: if the tangents contradict each other, a step aims at less.
    _RELAXATIONS = 1.0, 0.3, 0.03

    def _solve_subproblem(self) -> _Step | None:
        """Minimize u·du + duᵀ H du / 2 within the tangents, as the shortest v for du = R v."""
        (x, u, values, G, _, violation, _), L, R = self.here, self.L, self.hessian.R
        q, first = len(G), len(self.polyhedron.lower)
        unconstrained = -R.dot(u.dot(R))
        for relaxation in self._RELAXATIONS:
            model = self.bundle.model(self.polyhedron, x, values, G, (1 - relaxation) * violation)
            status, v, multipliers = least_move(x + L.dot(unconstrained), L.dot(R), model)
            if status is SOLVED:
                linear, tangents = multipliers[:first], multipliers[first:]
                rows = tangents[:q] + np.bincount(self.bundle.rows, tangents[q:], q)
                return _Step(unconstrained + R.dot(v), relaxation, linear, tangents, rows)
        return None

    # After a step length below this, no row's curvature may cancel another's.
    _CAUTIOUS = 0.1
    # Differences span at least this fraction of the terms of L u. For a coarse function they are
    # wider, by this power of its error: about the cube root.
    _LEAST_SPAN, _WIDENING = 0.03, 0.3

    def _renew_hessian(self, step: _Step, last_step: float, last_length: float) -> bool:
        """Take second derivatives if progress is slow, and say whether it was."""
        (x, u, _, G, B, _, _), L, surface = self.here, self.L, self.surface
        if step.relaxation < 1 or not self.hessian.is_due(
            self.iterations, step.corners, length(step.du), last_step, length(u)
        ):
            return False
        multipliers = self.penalty if last_length < self._CAUTIOUS else step.rows
        span = np.abs(L.dot(u)) + self._LEAST_SPAN * np.abs(L).dot(np.abs(u))
        span = span * (self.accuracy / self._BEST_ACCURACY) ** self._WIDENING
        curvature = L.T.dot(surface.hessian(x, G, multipliers, span)).dot(L)
        active = (step.rows != 0) | (surface.lower == surface.upper)
        normals = np.concatenate((B[active], self.polyhedron.of(L)[step.linear != 0]))
        self.hessian.take(self.iterations, curvature, normals)
        return True

    # A step that changes no state by more than this fraction is lost in the rounding of x.
    _INVISIBLE = 10 * EXACT

    def _is_negligible(self, step: _Step, progress: Progress) -> bool:
        """Whether the step is rounding, or as short as the Jacobian's errors let it get."""
        here, du, active = self.here, step.du, step.rows != 0
        if step.relaxation < 1:
            return False
        if not count(np.abs(self.L.dot(du)) > self._INVISIBLE * np.abs(here.x)):
            return True
        if count(active) and (length(du) * norms(here.B) <= here.rounding)[active].all():
            return True  # the functions' rounding alone could have asked for it
        gradient = length(self.hessian.H.dot(du))
        return progress.has_converged(length(du), gradient, length(here.u + du), self.accuracy)

    def _finish(self, step: _Step) -> SearchResult | None:
        """The answer, if the end of the step can be made feasible and its corner is real."""
        here, L, polyhedron, bundle = self.here, self.L, self.polyhedron, self.bundle
        (rows, G), q = bundle.tangents(here.G), len(here.G)
        used = (step.tangents != 0) | (np.arange(len(rows)) < q)
        x = snap_to_bounds(here.x + L.dot(step.du), step.linear, polyhedron)
        status, x, _ = within(x, L, polyhedron)
        tangents = TangentRows(rows[used], G[used])
        found = restore_feasibility(x, L, polyhedron, self.surface, self.budget, tangents)
        if status is not SOLVED or found.status is not SOLVED:
            return None
        real = ~used[q:]
        for i in np.flatnonzero(used[q:]).tolist():
            real[i] = bundle.is_corner(i, here, L, polyhedron, self.accuracy)
        bundle.keep(real)
        if not real.all():
            return None
        G = subgradient(rows, G, step.tangents, here.G)
        return SearchResult(SOLVED, found.x, G, self.iterations)

    # A penalty is at least this many times its multiplier, which makes the merit function exact.
    _PENALTY_MARGIN = 2

    def _line_search(self, step: _Step) -> float:
        """Backtrack, and return the step length. A null step, which adds a tangent, counts as 1."""
        here, u, surface = self.here, self.here.u, self.surface
        least = self._PENALTY_MARGIN * np.abs(step.rows)
        self.penalty = penalty = np.maximum(least, 0.5 * (self.penalty + least))  # Powell's rule
        cost = penalty.dot(np.abs(here.violation))
        predicted = step.relaxation * cost - u.dot(step.du)
        rounding = penalty.dot(here.rounding) + EXACT * u.dot(u)

        step_length = 1.0
        for _ in range(HALVINGS):
            du, kept = step_length * step.du, (1 - step_length * step.relaxation) * here.violation
            reached = step.linear * (step_length == 1)
            x = snap_to_bounds(here.x + self.L.dot(du), reached, self.polyhedron)
            with suppress(UndefinedError):
                values = surface.values(x)
                rise = du.dot(u + 0.5 * du) + penalty.dot(np.abs(surface.excess(values))) - cost
                if rise <= rounding - ARMIJO * step_length * predicted:
                    self.bundle.add(here.x, here.values, here.G, step.rows)
                    self._move_to(x, u + du, values)
                    return step_length
                if self._null_step(x, values, du, kept):
                    return 1.0
            step_length *= 0.5
        self.hessian.forget()
        self.budget.left -= 1
        return 0.0

    # A violation this many times what the gradient predicts is too far off to learn from.
    _STEEP = 1e3

    def _null_step(self, x: Array, values: Array, du: Array, kept: Array) -> bool:
        """If inequalities spoilt the step, add their tangents at its end. Whether any is kept.

        ``kept`` is the violation that the step meant to leave.
        """
        here, surface, bundle = self.here, self.surface, self.bundle
        beyond = surface.excess(values - kept)
        unforeseen = np.abs(beyond) * (surface.lower != surface.upper)
        moderate = unforeseen <= self._STEEP * norms(here.B) * length(du)
        if not moderate.all() or self.penalty.dot(2 * unforeseen - np.abs(beyond)) <= 0:
            return False
        before = len(bundle.rows)
        bundle.add(x, values, surface.jacobian(x), beyond)
        bundle.prune(here.x, here.values, here.rounding, self.accuracy)
        return len(bundle.rows) > before
