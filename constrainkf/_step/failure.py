"""From a solver's status to an error that says what happened, and to which constraint."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._constraints.base import Constraint
from .._constraints.evaluation import Rows
from .._errors import ConstraintError, ConvergenceError, InfeasibleError, UnreachedError
from .._inputs import brief
from .._linalg.arrays import Array, count, excess, norms
from .._linalg.polyhedron import Region
from .._solvers.restoration import Arrival
from .._solvers.status import BUDGET, BUDGET_PER_STATE, Solution, Status
from .context import Work

_YES_OR_NO = (
    "A function that only says inside or outside has no slope to follow: "
    "return a signed distance to the edge instead."
)


class Unsolved(Exception):
    """A stage could not do its part. ``cause`` holds no number that varies between steps."""

    def __init__(
        self, kind: type[ConstraintError] = ConvergenceError, cause: str = "", detail: str = ""
    ) -> None:
        self.kind, self.cause, self.detail = kind, cause, detail

    def error(self) -> ConstraintError:
        return self.kind(self.cause + self.detail)


def _spent(work: Work) -> str:
    used = min(work.budget.total - work.budget.left, work.budget.total)
    return (
        f"It took {used:.0f} iterations; a step has at most {BUDGET}, "
        f"and {BUDGET_PER_STATE} more for each state."
    )


def conflict(work: Work, x: Array, P: Array) -> tuple[Array, Array]:
    """The only stage of linear constraints that contradict each other."""
    raise Unsolved(InfeasibleError, str(work.system.conflict).rstrip("."), ".")


def of_limits(work: Work, region: Region, found: Solution) -> Unsolved:
    system = work.system
    guilty = system.blame(region, found.forces) or system.constraints
    if found.status is Status.INFEASIBLE and any(c in system.curves for c in guilty):
        cause = f"no state meets {system.names(guilty)} as linearized at the prediction"
        return Unsolved(InfeasibleError, cause, ". Use linearization='auto', or widen a limit.")
    # The linear constraints were shown to have room when they were put together.
    return Unsolved(
        ConvergenceError,
        f"the solver gave up on {system.names(guilty)}",
        ": under this P or weight, their rows are too nearly parallel to tell apart. "
        "State limits that meet as an equality, or rescale the states.",
    )


def of_truncation(work: Work) -> Unsolved:
    system = work.system
    guilty = [c for c in system.constraints if hasattr(c, "lower")]
    return Unsolved(
        ConvergenceError,
        f"truncation by {system.names(guilty)} did not settle",
        ": the inequalities leave almost no room, or x is very many deviations outside them. "
        f"{_spent(work)} State limits that meet as an equality, or use method='projection'.",
    )


def _owners(work: Work, rows: Rows, chosen: Array) -> list[Constraint]:
    owners = work.curves.rows.owners
    return [owners[i] for i in np.arange(len(owners))[rows][chosen]]


def flat(work: Work, x: Array, guilty: Sequence[Constraint]) -> Unsolved:
    hint = "" if all(c in work.system.lengths for c in guilty) else f" {_YES_OR_NO}"
    return Unsolved(
        ConstraintError,
        f"{work.system.names(guilty)}: the Jacobian vanishes",
        f" at x = {brief(x)}, so no direction leads to the constraint. "
        f"Start from a state closer to meeting it.{hint}",
    )


def require_slopes(work: Work, x: Array, values: Array, G: Array) -> None:
    rows = work.curves.rows
    stuck = (excess(values, rows.lower, rows.upper) != 0) & ~G.any(axis=1)
    stuck &= rows.is_hard | rows.is_soft | rows.is_ranged
    if count(stuck):
        raise flat(work, x, _owners(work, slice(None), stuck))


def of_search(work: Work, rows: Rows, found: Arrival) -> Unsolved:
    system, x, surface = work.system, found.x[: work.system.n], work.curves.surface(rows)
    values, G = surface.values(x), surface.slopes(x)
    off = np.abs(surface.excess(values))
    if found.status is Status.FLAT:
        return flat(work, x, _owners(work, rows, (off > 0) & ~G.any(axis=1)))
    # The rows that are furthest off, and the linear constraints that hold the search there.
    far = off / (norms(G * work.curves.around.sigma) + 1e-300)
    guilty = _owners(work, rows, far >= 0.3 * far.max())
    region = system.whole
    at, near = region.of(x), 1e-9 * region.size(np.abs(x))
    guilty += system.blame(region, (region.upper - at <= near) - 0.5 * (at - region.lower <= near))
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
    return Unsolved(
        kind,
        cause,
        f". It did not converge, and ended {off[far.argmax()]:.3g} off, at x = {brief(x)}. "
        f"{_spent(work)} Check that the constraints can be met and that any Jacobian is right, "
        f"or start closer.{hint}",
    )
