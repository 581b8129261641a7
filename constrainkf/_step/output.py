"""The last stage, for constraints that shape the output estimate and are not fed back."""

from __future__ import annotations

import numpy as np

from .._constraints.base import Constraint
from .._constraints.geometric import Geometric
from .._constraints.system import System
from .._errors import warn
from .._linalg.arrays import Array, Estimate, count, excess
from .._linalg.dense import whitening
from .._linalg.equalities import project_onto
from .._linalg.roots import deviations, spectrum, square
from .branch_and_bound import BranchAndBound, Held
from .context import Result
from .failure import Unsolved
from .following import Followed
from .plan import Plan
from .weight import weight_root

# The fraction of its variance that a state keeps where a singular metric cannot reach.
_REGULARIZATION = 1e-10
# A state of no variance counts as having this fraction of the largest deviation.
_CERTAIN_SCALE = 1e-3
# An estimate on a road keeps this fraction of the free variance, so that it can move every way.
_ACROSS = 1e-6


def _filled(P: Array) -> Array:
    """P with variance across a curved surface, since a long move along it leaves its tangent."""
    sigma = deviations(P)
    values, axes = spectrum(P, sigma)
    return P + square(sigma[:, None] * axes[:, values < _REGULARIZATION])


class Output:
    """A plan at one step, which comes so many ``steps`` after the ``earlier`` estimate."""

    def __init__(self, plan: Plan, earlier: Array | None = None, steps: int = 0) -> None:
        self.stated, changes = plan, plan.system.changes
        self._windows = {c: c._after(earlier, steps) for c in changes} if changes else {}

    def _system(self, reported: bool = False) -> System:
        """The system with each bound on change as the bounds that it comes to in this step."""
        system = self.stated.system

        def now(c: Constraint) -> Constraint:
            if isinstance(c, Geometric):
                return c._as_function(system.n) if reported else c
            return self._windows.get(c, c)  # type: ignore[call-overload, no-any-return]

        muted = system.muted if reported else system.soft_constraints
        return System(tuple(map(now, system.constraints)), system.n, muted)

    def plan(self) -> Plan:
        """The plan as reports see it, with each route or area as a bound on a distance."""
        return Plan(self._system(reported=True), self.stated.choices)

    def _in_windows(self, x: Array) -> bool:
        windows = self._windows.values()
        return not any(count(excess(w._values(x), w.lower, w.upper)) for w in windows)

    def _is_plain(self, x: Array) -> bool:
        """Whether x, which is on the plane of the equalities, plainly meets what is fed back."""
        system = self.stated.system
        return not system.nonlinear and (not system.linear_inequalities or system.contains(x))

    def start(self, found: Result) -> Array:
        """The estimate before any inequality moved it, so that one projection serves them all."""
        only_implied = found.implied is not None and found.tangent_at is None
        curved = self.stated.system.nonlinear_equalities and not only_implied
        again = not (self.stated.cuts or curved)
        return found.unbounded if again and found.unbounded is not None else found.x

    def _metric(self, x: Array, P: Array, before: Array) -> Array:
        """W⁻¹ within the plane of the equalities."""
        system, M = self.stated.system, weight_root(self.stated.choices.weight, before)
        if M is None:
            return P
        return square(M if system.hard is None else project_onto(x, M, system.hard)[1])

    def _nearest_on_one(self, x: Array, C: Array) -> Array | None:
        """The usual answer: the nearest point of one shape, and the other states by regression."""
        shapes = self.stated.system.geometric.items()
        for shape, states in shapes:
            p = x.take(states)
            if not (shape.side and shape._holds(p)):
                rows = C.take(states, 0)
                S = rows.take(states, 1)
                if (U := whitening(S)) is None:
                    return None
                if (q := shape._nearest(p, S, U)) is p:
                    continue
                x = x + U.dot(q - p).dot(U).dot(rows)
                x[states] = q
                others = len(shapes) == 1 or all(o is shape or o._holds(x[s]) for o, s in shapes)
                return x if others else None
        return x

    def shape(self, found: Result, P_before: Array) -> Result:
        """Move ``found`` into the routes, areas and bounds on change. P was once ``P_before``."""
        if not found.enforced or (not self.stated.system.geometric and self._in_windows(found.x)):
            return found
        P = found.P if found.tangent_at is None else _filled(found.P)
        found.x, found.enforced = self._nearest(found.x, self.start(found), P, P_before)
        return found

    def along(self, found: Result, followed: Followed, P_before: Array) -> Result:
        """Move an estimate that follows its routes into the other constraints, on its edges."""
        (x, P, held), system = followed, self.stated.system
        alone = system.hard is None and len(system.geometric) == len(held)
        if not (alone and self._is_plain(x) and self._in_windows(x)):
            C = P + _ACROSS * P_before
            try:
                x = self._search(x, C, C, P_before, held)
            except Unsolved:
                return self.shape(found, P_before)
        found.x, found.P = x, P
        return found

    def _search(self, x: Array, P: Array, C: Array, P_before: Array, held: Held = ()) -> Array:
        choices = self.stated.choices
        sigma = np.maximum(deviations(C), deviations(P_before) * (choices.weight is None))
        sigma = np.where(sigma > 0, sigma, _CERTAIN_SCALE * sigma.max() or 1.0)
        C = C + _REGULARIZATION * np.diag(sigma**2)
        return BranchAndBound(self._system(), choices, x, P, C).run(held)

    def _nearest(self, x: Array, start: Array, P: Array, P_before: Array) -> tuple[Array, bool]:
        """The state nearest to ``start`` and True, or after a warning x and False."""
        system, choices = self.stated.system, self.stated.choices
        if not system.geometric:
            plan = Plan(self._system(), choices).projection()
            # Bounds that meet tie x to an estimate, and not to the truth, so P stays as it is.
            found = plan.run(start, P)
            return found.x if found.enforced else x, found.enforced
        # If inequalities have moved x into every shape, it is the nearest state for them all.
        shapes = system.geometric.items()
        if start is not x and self._in_windows(x) and all(p._holds(x[s]) for p, s in shapes):
            return x, True
        C = self._metric(start, P, P_before)
        quick = self._nearest_on_one(start, C)
        if quick is not None and self._in_windows(quick) and (quick is x or self._is_plain(quick)):
            return quick, True
        try:
            return self._search(start, P, C, P_before), True
        except Unsolved as error:
            if choices.on_failure == "raise":
                raise error.error() from None
            warn(f"{error.cause}. This step keeps the estimate without its routes and areas.")
            return x, False


def settled(plan: Plan, x: Array, P: Array) -> Estimate:
    """One estimate by itself under all the stages, with no step before it."""
    found = plan.run(x, P)
    if plan.system.geometric:
        found = Output(plan).shape(found, P)
    return found.x, found.P
