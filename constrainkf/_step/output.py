"""The last stage, for constraints that shape the output estimate and are not fed back."""

from __future__ import annotations

import numpy as np

from .._constraints.base import Constraint
from .._constraints.geometric import Geometric
from .._constraints.system import System
from .._errors import warn
from .._gaussian.conditioning import condition
from .._linalg.arrays import Array, count
from .._linalg.dense import whitening
from .._linalg.equalities import project_onto
from .._linalg.roots import deviations, square
from .branch_and_bound import BranchAndBound
from .context import Estimate
from .failure import Unsolved
from .plan import Plan
from .weight import weight_root

# The fraction of its variance that a state keeps where a singular metric cannot reach.
_REGULARIZATION = 1e-10
# A state of no variance counts as having this fraction of the largest deviation.
_CERTAIN_SCALE = 1e-3


class Output:
    """A plan at one step, which comes so many ``steps`` after the ``earlier`` estimate."""

    def __init__(self, plan: Plan, earlier: Array | None = None, steps: int = 0) -> None:
        self._plan, changes = plan, plan.system.changes
        self.polyhedron = plan.system.polyhedron  # without the bounds on change
        self._windows = {c: c._after(earlier, steps) for c in changes} if changes else {}

    def _system(self, reported: bool = False) -> System:
        """With each bound on change as the bounds that it comes to."""
        system = self._plan.system

        def now(c: Constraint) -> Constraint:
            if isinstance(c, Geometric):
                return c._as_function(system.n) if reported else c
            return self._windows.get(c, c)  # type: ignore[call-overload, no-any-return]

        muted = system.muted if reported else system.soft_constraints
        return System(tuple(map(now, system.constraints)), system.n, muted)

    def plan(self) -> Plan:
        """As reports see it, with each route or area as a bound on a distance."""
        return Plan(self._system(reported=True), self._plan.choices)

    def _in_windows(self, x: Array) -> bool:
        for window in self._windows.values():
            values = window._values(x)
            if count(values < window.lower) or count(values > window.upper):
                return False
        return True

    def _is_plain(self, x: Array) -> bool:
        """Whether x, which is on the plane of the equalities, plainly meets what is fed back."""
        system = self._plan.system
        return not system.nonlinear and (not system.linear_inequalities or system.contains(x))

    def _start(self, x: Array, before: Estimate) -> Array:
        """The estimate before any inequality moved it, so that one projection serves them all."""
        system, choices = self._plan.system, self._plan.choices
        if x is before[0] or choices.hooks.inequalities or not system.has_inequality:
            return x
        if system.nonlinear_equalities or (system.equalities and choices.hooks.third_party):
            return x
        x, P = before if system.soft is None else condition(*before, system.soft)
        if system.hard is None:
            return x
        M = weight_root(choices.weight, before[1])
        return condition(x, P, system.hard)[0] if M is None else project_onto(x, M, system.hard)[0]

    def _metric(self, x: Array, P: Array, before: Array) -> Array:
        """W⁻¹ within the plane of the equalities."""
        system, M = self._plan.system, weight_root(self._plan.choices.weight, before)
        if M is None:
            return P
        return square(M if system.hard is None else project_onto(x, M, system.hard)[1])

    def _nearest_on_one(self, x: Array, C: Array) -> Array | None:
        """The usual answer: the nearest point of one shape, and the other states by regression."""
        shapes = self._plan.system.geometric.items()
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

    def run(self, x: Array, P: Array, before: Estimate) -> tuple[Array, Array, bool]:
        """From the estimate that the other constraints made of ``before``, one that meets all."""
        system, choices = self._plan.system, self._plan.choices
        if not system.geometric and self._in_windows(x):
            return x, P, True
        start = self._start(x, before)
        if not system.geometric:
            plan = Plan(self._system(), choices).projection()
            # Bounds that meet tie x to an estimate, and not to the truth, so P stays as it is.
            found = plan.run(start, P)
            return found.x if found.enforced else x, P, found.enforced
        # If inequalities have moved x into every shape, it is the nearest state for them all.
        shapes = system.geometric.items()
        if start is not x and self._in_windows(x) and all(p._holds(x[s]) for p, s in shapes):
            return x, P, True
        C = self._metric(start, P, before[1])
        quick = self._nearest_on_one(start, C)
        if quick is not None and self._in_windows(quick) and (quick is x or self._is_plain(quick)):
            return quick, P, True
        sigma = np.maximum(deviations(C), deviations(before[1]) * (choices.weight is None))
        sigma = np.where(sigma > 0, sigma, _CERTAIN_SCALE * sigma.max() or 1.0)
        try:
            search = BranchAndBound(
                self._system(), choices, start, P, C + _REGULARIZATION * np.diag(sigma**2)
            )
            return search.run(), P, True
        except Unsolved as error:
            if choices.on_failure == "raise":
                raise error.error() from None
            warn(f"{error.cause}. This step keeps the estimate without its routes and areas.")
            return x, P, False


def settled(plan: Plan, x: Array, P: Array) -> Estimate:
    """One estimate by itself under all the stages, with no step before it."""
    found = plan.run(x, P)
    if found.enforced and plan.system.geometric:
        return Output(plan).run(found.x, found.P, (x, P))[:2]
    return found.x, found.P
