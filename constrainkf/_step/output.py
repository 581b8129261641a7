"""The last stage, for constraints that shape the estimate on show and are not fed back."""

from __future__ import annotations

import numpy as np

from .._constraints.base import Constraint
from .._constraints.geometric import Geometric
from .._constraints.system import System
from .._errors import warn
from .._linalg.arrays import Array, count
from .._linalg.dense import whitening
from .._linalg.equalities import condition, project_onto
from .._linalg.roots import deviations, square
from .branch_and_bound import Search
from .context import Estimate
from .failure import Unsolved
from .plan import Plan
from .update import NoUpdate
from .weight import weight_root

# The share of its variance by which a state gives way where a singular metric cannot reach.
_STIFF = 1e-10


class Output:
    """A plan at one step, which comes so many ``steps`` after the ``earlier`` estimate."""

    def __init__(self, plan: Plan, earlier: Array | None = None, steps: int = 0) -> None:
        self._plan, changes = plan, plan.system.changes
        self.polyhedron = plan.system.polyhedron  # without the limits on change
        self._windows = {c: c._after(earlier, steps) for c in changes} if changes else {}

    def _system(self, reported: bool = False) -> System:
        """With each limit on change as the bounds that it comes to."""
        system = self._plan.system

        def now(c: Constraint) -> Constraint:
            if isinstance(c, Geometric):
                return c._as_function(system.n) if reported else c
            return self._windows.get(c, c)  # type: ignore[call-overload, no-any-return]

        muted = system.muted if reported else system.soft_constraints
        return System(tuple(map(now, system.constraints)), system.n, muted)

    def plan(self) -> Plan:
        """As reports see it, with each place as a limit on a distance."""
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
        """The estimate before any limit moved it, so that the nearest state is so for them all."""
        system, choices = self._plan.system, self._plan.choices
        if (
            x is before[0]
            or choices.hooks.inequalities
            or not (system.linear_inequalities or system.nonlinear_inequalities)
        ):
            return x
        if system.nonlinear_equalities or (system.equalities and choices.hooks.third_party):
            return x
        x, P = before if system.soft is None else condition(*before, system.soft)
        if system.hard is None:
            return x
        M = weight_root(choices.weight, before[1])
        return condition(x, P, system.hard)[0] if M is None else project_onto(x, M, system.hard)[0]

    def _spread(self, x: Array, P: Array, before: Array) -> Array:
        """W⁻¹ within the plane of the equalities."""
        system, M = self._plan.system, weight_root(self._plan.choices.weight, before)
        if M is None:
            return P
        return square(M if system.hard is None else project_onto(x, M, system.hard)[1])

    def _alone(self, x: Array, C: Array) -> Array | None:
        """The usual answer: the nearest point of one place, and the other states by regression."""
        placed = self._plan.system.geometric.items()
        for place, states in placed:
            p = x.take(states)
            if not (place.side and place._holds(p)):
                rows = C.take(states, 0)
                S = rows.take(states, 1)
                if (U := whitening(S)) is None:
                    return None
                if (q := place._nearest(p, S, U)) is p:
                    continue
                x = x + U.dot(q - p).dot(U).dot(rows)
                x[states] = q
                others = len(placed) == 1 or all(o is place or o._holds(x[s]) for o, s in placed)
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
            # Limits that meet tie x to an estimate, and not to the truth, so P stays as it is.
            found, _, _, enforced = plan.run(start, P, NoUpdate(start, P))
            return found if enforced else x, P, enforced
        # If limits have moved x into every place, it is the nearest state for them all.
        placed = system.geometric.items()
        if start is not x and self._in_windows(x) and all(p._holds(x[s]) for p, s in placed):
            return x, P, True
        C = self._spread(start, P, before[1])
        quick = self._alone(start, C)
        if quick is not None and self._in_windows(quick) and (quick is x or self._is_plain(quick)):
            return quick, P, True
        sigma = np.maximum(deviations(C), deviations(before[1]) * (choices.weight is None))
        sigma = np.where(sigma > 0, sigma, 1e-3 * sigma.max() or 1.0)
        try:
            search = Search(self._system(), choices, start, P, C + _STIFF * np.diag(sigma**2))
            return search.run(), P, True
        except Unsolved as error:
            if choices.on_failure == "raise":
                raise error.error() from None
            warn(f"{error.cause}. This step keeps the estimate without its routes and areas.")
            return x, P, False


def settled(plan: Plan, x: Array, P: Array) -> Estimate:
    """One estimate by itself under all the stages, with no step before it."""
    x_new, P_new, _, enforced = plan.run(x, P, NoUpdate(x, P))
    if enforced and plan.system.geometric:
        return Output(plan).run(x_new, P_new, (x, P))[:2]
    return x_new, P_new
