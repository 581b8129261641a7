"""Sequential quadratic programming: one local search for the nearest point of a nonlinear set.

It minimizes |u|² / 2 over x = origin + L u, with the line-search method of Nocedal and Wright
(Numerical Optimization, ch. 18). Each step solves the quadratic program of the tangents in a
``Bundle``, and is shortened until it lowers the ℓ₁ merit function |u|² / 2 + Σ penalty · violation.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import EXACT, TINY, TINY_ROOT, Array, count, norms
from .._linalg.dense import cholesky, eigh, frobenius, length
from .._linalg.polyhedron import Polyhedron
from .bundle import Bundle
from .line_search import ARMIJO, HALVINGS
from .nearest import snap_to_bounds, within
from .qp import least_move
from .restoration import restore_feasibility
from .status import SOLVED, Budget, SearchResult, Status
from .surface import ROUNDINGS, Surface, Tangents, UndefinedError

# Powell's relaxation: the fractions of the violation that a step tries to remove, in this order.
_RELAXATIONS = 1.0, 0.3, 0.03
# A penalty weight is at least this many times its multiplier, which makes the merit function exact.
_PENALTY_MARGIN = 2

# A Jacobian is trusted to the root of its function's precision, but never to more digits than this.
_BEST_ACCURACY = 1e-6
# Coarser functions need wider differences, by about the cube root of their error.
_WIDENING = 0.3
# Gradients that differ by less than this many times their accuracy are the same.
_PARALLEL = 100
# A corner is tested this many times further out than errors could have moved it.
_CORNER_MARGIN = 10
# Tangents whose terms cancel by this factor oppose each other, as on both sides of a curved |d|.
_OPPOSED = 1e4
# A violation this many times what the gradient predicts is too far from the surface to learn from.
_STEEP = 1e3

# Second derivatives are dear. They wait for a step that is over this fraction of the last,
_SLOW = 0.2
# and over this fraction of u, and at first for so many iterations, and as many more at a corner.
_NEGLIGIBLE_STEP, _FIRST_ORDER_ITERATIONS = 1e-7, 2
# A flat Hessian is not taken again until the search has run this many times as long.
_FLAT_BACKOFF = 3
# After a step length below this, no row's curvature may cancel another's.
_CAUTIOUS = 0.1
# Differences for the Hessian span at least this fraction of the terms of L u.
_LEAST_SPAN = 0.03
# Against the identity: the eigenvalue below which a Hessian is confined to the tangent space, the
# least that it keeps, and the curvature below which the surface counts as flat.
_INDEFINITE, _LEAST_EIGENVALUE, _FLAT = 0.1, 1e-3, 1e-2
# Normals that are closer than this, in radians, count as one.
_DEPENDENT = 1e-7

# The search cannot end at a step above this fraction of u, or above so many times the accuracy.
_LONGEST_LAST_STEP, _INACCURATE = 1e-3, 30
# It ends at a step of the Jacobian's accuracy once steps shrink by this factor, or no longer halve.
_SUPERLINEAR = 1e-3
# While they shrink steadily, many more may follow, so it goes on to this fraction of that.
_STEADY_MARGIN = 1e-4
# Iterations in which the step has not halved, after which it is taken to be as short as it can get.
_PATIENCE = 8
# A step that removes less than this fraction of the violation is short. So many in a row stall.
_SHORT_STEP, _SHORT_STEPS = 0.04, 3
# The violation counts as falling if it drops below this fraction of its least so far.
_FALLING = 0.99
# Tangents that a corner may take beyond one for each state, and how many times that many iterations
# may pass without the violation falling.
_EXTRA_TANGENTS, _STAGNANT = 4, 3
# A step that changes no state by more than this fraction is lost in the rounding of x.
_INVISIBLE = 10 * EXACT


class Stall(Enum):
    """Why a search gave up."""

    OPPOSED_GRADIENTS = "its gradients cancel each other"
    SHORT_STEPS = "its steps stayed short"
    INFEASIBLE_ENDS = "it kept ending where the constraints could not be met"
    STAGNATION = "the violation stopped falling"


class _Step(NamedTuple):
    """The solution of one quadratic program."""

    du: Array
    relaxation: float
    linear: Array  # the multipliers of the linear rows
    tangents: Array  # those of the tangents
    rows: Array  # those again, summed for each row of the surface


@dataclass
class _Progress:
    """What the stopping rules know of the iterations so far."""

    last_step: float = np.inf
    shortest_step: float = np.inf
    since_step_halved: int = 0
    least_violation: float = np.inf
    since_violation_fell: int = 0
    short_steps: int = 0  # in a row
    infeasible_ends: int = 0

    def note_proposal(self, size: float) -> None:
        self.since_step_halved += 1
        if size < 0.5 * self.shortest_step:
            self.shortest_step, self.since_step_halved = size, 0

    def note_step(self, size: float, removed: float, violation: float) -> None:
        """``removed`` is the fraction of the violation that it aimed at. A failure counts twice."""
        self.last_step = size
        self.short_steps = self.short_steps + (1 if removed else 2) if removed < _SHORT_STEP else 0
        self.since_violation_fell += 1
        if violation <= _FALLING * self.least_violation:
            self.least_violation, self.since_violation_fell = violation or self.least_violation, 0

    def stall(self, n: int) -> Stall | None:
        """A corner of n states can take n tangents to describe, so patience grows with n."""
        patience = n + _EXTRA_TANGENTS
        if self.short_steps > _SHORT_STEPS:
            return Stall.SHORT_STEPS
        if self.infeasible_ends > patience:
            return Stall.INFEASIBLE_ENDS
        return Stall.STAGNATION if self.since_violation_fell > _STAGNANT * patience else None


class SQP:
    """A search from x = origin + L u, which must be in the polyhedron."""

    def __init__(
        self, x: Array, u: Array, L: Array, polyhedron: Polyhedron, surface: Surface, budget: Budget
    ) -> None:
        self.L, self.polyhedron, self.surface, self.budget = L, polyhedron, surface, budget
        self.bundle, self.penalty = Bundle(surface, len(x)), np.zeros(len(surface.lower))
        self.H = self.R = np.eye(len(u))  # the Lagrangian's Hessian, and a root of its inverse
        self.precision = surface.precision(x, norms(L), polyhedron)
        self.accuracy = max(_BEST_ACCURACY, float(self.precision.max()) ** 0.5)  # of the Jacobian
        self.iterations = 0
        self._move_to(x, u, surface.values(x))

    def _move_to(self, x: Array, u: Array, values: Array) -> None:
        self.x, self.u, self.values, self.G = x, u, values, self.surface.jacobian(x)
        self.violation, self.moved = self.surface.excess(values), np.abs(self.L.dot(u))
        size = np.abs(self.G).dot(np.abs(x) + self.moved) + np.abs(values)
        self.rounding = ROUNDINGS * self.precision * size
        self.bundle.prune(x, values, self.rounding, self.accuracy)
        self.bundle.drop_parallel(self.G, self.L, _PARALLEL * self.accuracy)

    def _ended(self, status: Status, stall: Stall | None = None) -> SearchResult:
        return SearchResult(status, self.x, self.G, self.iterations, stall.value if stall else "")

    def run(self, reserve: float) -> SearchResult:
        """Search until it ends, or until only ``reserve`` is left of the budget."""
        progress, units = _Progress(), norms(self.G.dot(self.L)) + TINY_ROOT
        step_length, hessian_due = 1.0, _FIRST_ORDER_ITERATIONS
        while self.budget.left > reserve:
            self.iterations += 1
            if count((self.violation != 0) & ~self.G.any(axis=1)):
                return self._ended(Status.ZERO_GRADIENT)
            step = self._solve_subproblem()
            if step and self._needs_hessian(step, progress.last_step, hessian_due):
                is_curved = self._take_hessian(step, cautious=step_length < _CAUTIOUS)
                hessian_due = self.iterations * (1 if is_curved else _FLAT_BACKOFF)
                step = self._solve_subproblem()
            if step is None:
                return self._ended(Status.INFEASIBLE)

            progress.note_proposal(length(step.du))
            opposed = self._gradients_oppose(step)
            if self._has_converged(step, progress):
                if (found := self._finish(step)) is not None:
                    return found
                progress.infeasible_ends += 1
            if opposed:
                return self._ended(Status.STALLED, Stall.OPPOSED_GRADIENTS)

            step_length = self._line_search(step)
            violation = length(np.maximum(np.abs(self.violation) - self.rounding, 0.0) / units)
            progress.note_step(length(step.du), step_length * step.relaxation, violation)
            if stall := progress.stall(len(self.x)):
                return self._ended(Status.STALLED, stall)
        return self._ended(Status.EXHAUSTED)

    def _solve_subproblem(self) -> _Step | None:
        L, R, q, first = self.L, self.R, len(self.G), len(self.polyhedron.lower)
        unconstrained = -R.dot(self.u.dot(R))
        for relaxation in _RELAXATIONS:
            kept = (1 - relaxation) * self.violation
            model = self.bundle.model(self.polyhedron, self.x, self.values, self.G, kept)
            status, v, multipliers = least_move(self.x + L.dot(unconstrained), L.dot(R), model)
            if status is SOLVED:
                linear, tangents = multipliers[:first], multipliers[first:]
                rows = tangents[:q] + np.bincount(self.bundle.rows, tangents[q:], q)
                return _Step(unconstrained + R.dot(v), relaxation, linear, tangents, rows)
        return None

    def _needs_hessian(self, step: _Step, last_step: float, due: int) -> bool:
        slow = length(step.du) > max(_SLOW * last_step, _NEGLIGIBLE_STEP * length(self.u))
        corner_wait = min(count(step.tangents[len(self.G) :]), _FIRST_ORDER_ITERATIONS)
        return step.relaxation == 1 and slow and self.iterations > due + corner_wait

    def _take_hessian(self, step: _Step, cautious: bool) -> bool:
        """That of the Lagrangian, made positive definite. False if the surface is flat here."""
        L, eye = self.L, np.eye(len(self.u))
        multipliers = self.penalty if cautious else step.rows
        scale = self.moved + _LEAST_SPAN * np.abs(L).dot(np.abs(self.u))
        scale = scale * (self.accuracy / _BEST_ACCURACY) ** _WIDENING
        curvature = L.T.dot(self.surface.hessian(self.x, self.G, multipliers, scale)).dot(L)
        H = eye + 0.5 * (curvature + curvature.T)
        if cholesky(H - _INDEFINITE * eye) is None:  # only the reduced Hessian matters
            active = (step.rows != 0) | (self.surface.lower == self.surface.upper)
            linear = self.polyhedron.of(L)[step.linear != 0]
            normals = np.concatenate((self.G[active].dot(L), linear))
            normals /= np.maximum(norms(normals), TINY)[:, None]
            across = np.linalg.pinv(normals, _DEPENDENT).dot(normals)
            H = (eye - across).dot(H).dot(eye - across) + across
        values, axes = eigh(H)
        values = np.maximum(np.abs(values), _LEAST_EIGENVALUE)
        self.H, self.R = (axes * values).dot(axes.T), axes / np.sqrt(values)
        return frobenius(curvature) > _FLAT

    def _gradients_oppose(self, step: _Step) -> bool:
        if not count(step.tangents[len(self.G) :]):
            return False
        terms = step.tangents[:, None] * self.bundle.tangents(self.G).G.dot(self.L)
        return bool(norms(terms).sum() > _OPPOSED * length(terms.sum(axis=0)))

    def _has_converged(self, step: _Step, progress: _Progress) -> bool:
        """Whether the steps have shrunk to nothing, or as far as the Jacobian's errors let them."""
        if step.relaxation < 1:
            return False
        if not count(np.abs(self.L.dot(step.du)) > _INVISIBLE * np.abs(self.x)):
            return True
        size, whole, active = length(step.du), length(self.u + step.du), step.rows != 0
        if count(active) and (size * norms(self.G.dot(self.L)) <= self.rounding)[active].all():
            return True  # the functions' rounding alone could have asked for it
        longest = max(_LONGEST_LAST_STEP, _INACCURATE * self.accuracy) * whole
        if max(size, length(self.H.dot(step.du))) > longest:
            return False
        if progress.since_step_halved > _PATIENCE or progress.short_steps > 1:
            return True
        steady = progress.since_step_halved <= 1 and size >= _SUPERLINEAR * progress.last_step
        return size <= (_STEADY_MARGIN if steady else 1) * self.accuracy * whole

    def _finish(self, step: _Step) -> SearchResult | None:
        """The answer, if the end of the step can be made feasible and its corner is real."""
        L, polyhedron, q = self.L, self.polyhedron, len(self.G)
        rows, G = self.bundle.tangents(self.G)
        used = (step.tangents != 0) | (np.arange(len(rows)) < q)
        x = snap_to_bounds(self.x + L.dot(step.du), step.linear, polyhedron)
        status, x, _ = within(x, L, polyhedron)
        tangents = Tangents(rows[used], G[used])
        found = restore_feasibility(x, L, polyhedron, self.surface, self.budget, tangents)
        if status is not SOLVED or found.status is not SOLVED:
            return None
        real = np.array([not own or self._is_real(i) for i, own in enumerate(used[q:])], bool)
        self.bundle.keep(real)
        if not real.all():
            return None
        # At a corner, the gradient is the subgradient that the multipliers choose.
        weights = (rows == np.arange(q)[:, None]) * np.abs(step.tangents)
        total = weights.sum(axis=1, keepdims=True)
        G = np.where(total > 0, weights.dot(G) / total, self.G)
        return SearchResult(SOLVED, found.x, G, self.iterations)

    def _is_real(self, i: int) -> bool:
        """Whether the function follows an earlier tangent here, where it departs from the last.

        On a set that is not convex, a tangent from afar can cross the surface and fake a corner.
        """
        row, side, old = self.bundle.rows[i], self.bundle.sides[i], self.bundle.G[i]
        now, apart = self.G[row].dot(self.L), side * old.dot(self.L)
        apart -= now * (apart.dot(now) / max(now.dot(now), TINY))  # along the present tangent
        if length(apart) <= self.accuracy * length(old.dot(self.L)):
            return True
        error = self.rounding[row] + abs(self.bundle.gaps(self.x, self.values)[i])
        reach = _CORNER_MARGIN * max(self.accuracy * length(self.u), error / length(apart))
        nudge = self.L.dot(apart) * (reach / length(apart))
        nudge = self.polyhedron.clip(self.x + nudge) - self.x
        rise = self.surface.values(self.x + nudge)[row] - self.values[row]
        halfway = 0.5 * (old + self.G[row]).dot(nudge)
        return bool(side * (rise - halfway) >= -self.rounding[row])

    def _line_search(self, step: _Step) -> float:
        """Backtrack, and return the step length. A null step, which adds a tangent, counts as 1."""
        L, u, surface = self.L, self.u, self.surface
        least = _PENALTY_MARGIN * np.abs(step.rows)
        self.penalty = penalty = np.maximum(least, 0.5 * (self.penalty + least))  # Powell's rule
        cost = penalty.dot(np.abs(self.violation))
        predicted = step.relaxation * cost - u.dot(step.du)
        rounding = penalty.dot(self.rounding) + EXACT * u.dot(u)

        def meets_armijo(du: Array, values: Array, step_length: float) -> bool:
            rise = du.dot(u + 0.5 * du) + penalty.dot(np.abs(surface.excess(values))) - cost
            return bool(rise <= rounding - ARMIJO * step_length * predicted)

        step_length = 1.0
        for _ in range(HALVINGS):
            du, kept = step_length * step.du, (1 - step_length * step.relaxation) * self.violation
            x = snap_to_bounds(
                self.x + L.dot(du), step.linear * (step_length == 1), self.polyhedron
            )
            with suppress(UndefinedError):
                values = surface.values(x)
                if not meets_armijo(du, values, step_length):
                    if self._null_step(x, values, du, kept):
                        return 1.0
                    x, du, values = self._second_order_correction(x, du, values, kept)
                if meets_armijo(du, values, step_length):
                    self.bundle.add(self.x, self.values, self.G, step.rows)
                    self._move_to(x, u + du, values)
                    return step_length
            step_length *= 0.5
        self.H = self.R = np.eye(len(u))
        self.budget.left -= 1
        return 0.0

    def _null_step(self, x: Array, values: Array, du: Array, kept: Array) -> bool:
        """If inequalities spoilt the step, add their tangents at its end. Whether any is kept."""
        surface, bundle = self.surface, self.bundle
        beyond = surface.excess(values - kept)
        unforeseen = np.abs(beyond) * (surface.lower != surface.upper)
        moderate = unforeseen <= _STEEP * norms(self.G.dot(self.L)) * length(du)
        if not moderate.all() or self.penalty.dot(2 * unforeseen - np.abs(beyond)) <= 0:
            return False
        before = len(bundle.rows)
        bundle.add(x, values, surface.jacobian(x), beyond)
        bundle.prune(self.x, self.values, self.rounding, self.accuracy)
        return len(bundle.rows) > before

    def _second_order_correction(
        self, x: Array, du: Array, values: Array, kept: Array
    ) -> tuple[Array, Array, Array]:
        """The end of a step, moved back to the surface, which avoids the Maratos effect."""
        model = Bundle(self.surface, len(x)).model(self.polyhedron, x, values, self.G, kept)
        status, v, multipliers = least_move(x, self.L.dot(self.R), model)
        correction = self.R.dot(v)
        if status is not SOLVED or length(correction) > length(du):
            return x, du, values
        x = snap_to_bounds(x + self.L.dot(correction), multipliers, self.polyhedron)
        return x, du + correction, self.surface.values(x)
