"""From a solver's status to an error that says what happened, and to which constraint."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._constraints.base import Constraint
from .._constraints.row_kinds import Rows
from .._constraints.system import System
from .._constraints.wedges import Wedge, thinnest
from .._errors import ConstraintError, ConvergenceError, InfeasibleError, UnreachedError
from .._inputs import brief
from .._linalg.arrays import TINY, Array, count, excess, norms
from .._linalg.polyhedron import Polyhedron
from .._linalg.roots import deviations
from .._solvers.status import BUDGET, BUDGET_PER_STATE, SearchResult, Solution, Status
from .context import Context

_YES_OR_NO = (
    "A function that only says inside or outside has no gradient to follow: "
    "return a signed distance to the edge instead."
)
# An error names the rows that are at least this fraction as far from being met as the furthest,
_NEARLY_WORST = 0.3
# and the linear ones that are within this fraction of their terms of being violated.
_ACTIVE = 1e-9


class Unsolved(Exception):
    """A stage could not do its part. ``cause`` holds no number that varies between steps."""

    def __init__(
        self, kind: type[ConstraintError] = ConvergenceError, cause: str = "", detail: str = ""
    ) -> None:
        self.kind, self.cause, self.detail = kind, cause, detail

    def error(self) -> ConstraintError:
        return self.kind(self.cause + self.detail)


def _spent(context: Context) -> str:
    used = min(context.budget.total - context.budget.left, context.budget.total)
    return (
        f"It took {used:.0f} iterations; a step has at most {BUDGET}, "
        f"and {BUDGET_PER_STATE} more for each state."
    )


def of_wedge(system: System, wedge: Wedge) -> Unsolved:
    rows = (
        f"row {i} of {system.names([c])}" for i, c in zip(wedge.rows, wedge.owners, strict=True)
    )
    return Unsolved(
        ConvergenceError,
        f"{' and '.join(rows)} are too nearly parallel for the solver",
        f": they are {wedge.angle:.1g} rad apart. If they are meant to meet, state them as one "
        "equality. Otherwise widen the room between them.",
    )


def of_polyhedron(context: Context, polyhedron: Polyhedron, found: Solution) -> Unsolved:
    system = context.system
    guilty = system.blame(polyhedron, found.multipliers) or system.constraints
    if found.status is Status.INFEASIBLE and any(c in system.nonlinear for c in guilty):
        cause = f"no state meets {system.names(guilty)} as linearized at the prediction"
        return Unsolved(InfeasibleError, cause, ". Use linearization='auto', or widen a limit.")
    if wedge := thinnest(system.linear, deviations(context.P)):
        return of_wedge(system, wedge)
    # The linear constraints were shown to have room when they were put together.
    return Unsolved(
        ConvergenceError,
        f"the solver gave up on {system.names(guilty)}",
        ": under this P or weight, their rows are too nearly parallel to tell apart. "
        "State inequalities that meet as an equality, or rescale the states.",
    )


def of_truncation(context: Context) -> Unsolved:
    system = context.system
    guilty = [c for c in system.constraints if hasattr(c, "lower")]
    return Unsolved(
        ConvergenceError,
        f"truncation by {system.names(guilty)} did not settle",
        ": the inequalities leave almost no room, or x is very many deviations outside them. "
        f"{_spent(context)} State inequalities that meet as an equality, or use "
        "method='projection'.",
    )


def owners_of(context: Context, rows: Rows, chosen: Array) -> list[Constraint]:
    """The constraint of each of the nonlinear ``rows`` that is in the mask ``chosen``."""
    owners = context.functions.rows.owners
    return [owners[i] for i in np.arange(len(owners))[rows][chosen]]


def zero_gradient(context: Context, x: Array, guilty: Sequence[Constraint]) -> Unsolved:
    hint = "" if all(c in context.system.norms for c in guilty) else f" {_YES_OR_NO}"
    return Unsolved(
        ConstraintError,
        f"{context.system.names(guilty)}: the Jacobian vanishes",
        f" at x = {brief(x)}, so no direction leads to the constraint. "
        f"Start from a state closer to meeting it.{hint}",
    )


def require_gradients(context: Context, x: Array, values: Array, G: Array) -> None:
    rows = context.functions.rows
    stuck = (excess(values, rows.lower, rows.upper) != 0) & ~G.any(axis=1)
    stuck &= rows.is_hard | rows.is_soft | rows.is_inequality
    if count(stuck):
        raise zero_gradient(context, x, owners_of(context, slice(None), stuck))


def of_search(context: Context, rows: Rows, found: SearchResult) -> Unsolved:
    system, x, surface = (
        context.system,
        found.x[: context.system.n],
        context.functions.surface(rows),
    )
    values, G = surface.values(x), surface.jacobian(x)
    violation = np.abs(surface.excess(values))
    if found.status is Status.ZERO_GRADIENT:
        return zero_gradient(context, x, owners_of(context, rows, (violation > 0) & ~G.any(axis=1)))
    distance = violation / (norms(G * context.functions.sigma) + TINY)
    guilty = owners_of(context, rows, distance >= _NEARLY_WORST * distance.max())
    polyhedron = system.whole
    at, near = polyhedron.of(x), _ACTIVE * polyhedron.size(np.abs(x))
    guilty += system.blame(
        polyhedron, (polyhedron.upper - at <= near) - 0.5 * (at - polyhedron.lower <= near)
    )
    names = system.names(guilty)
    kind, cause = {
        Status.INFEASIBLE: (UnreachedError, f"the search found no state that meets {names}"),
        Status.STALLED: (
            ConvergenceError,
            f"{names} can be met, but the search for the nearest state stalled",
        ),
        Status.EXHAUSTED: (
            ConvergenceError,
            f"the search for a state that meets {names} ran out of iterations",
        ),
    }[found.status]
    hint = f" {_YES_OR_NO}" * bool(np.isin(values, (0, 1)).all())
    reason = found.reason and f" It stopped because {found.reason}."
    return Unsolved(
        kind,
        cause,
        f". It did not converge, and ended {violation[distance.argmax()]:.3g} from it, "
        f"at x = {brief(x)}. {_spent(context)}{reason} Check that the constraints can be met "
        f"and that any Jacobian is right, or start closer.{hint}",
    )
