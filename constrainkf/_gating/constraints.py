"""The gate on a constraint: its own chi-square test, against the unconstrained estimate."""

from __future__ import annotations

from .._constraints.base import Constraint
from .._constraints.route import Route
from .._following.track import surprise
from .._linalg.arrays import Array, Estimate
from .._linalg.dense import diagonal, squared_distance
from .._linalg.equalities import Equalities
from .._linalg.roots import regularized
from .._step.following import Tracks, moving, track_of
from .._step.gaps import widened
from .._step.history import Anchor
from .._step.off_map import distance_squared
from .._step.plan import Plan
from .rows import (
    chi_square,
    critical_value,
    functions_of,
    linearized,
    p_value,
    tested_rows,
)


def contradicted(
    plan: Plan,
    x: Array,
    P: Array,
    counted: tuple[Constraint, ...] = (),
    prior: Estimate | None = None,
    tracks: Tracks = (),
) -> tuple[Constraint, ...]:
    """The gated constraints that fail their test. Those that were ``counted`` have passed it."""

    def passes(c: Constraint) -> bool:
        assert c._gate
        if not isinstance(c, Route):
            return _passes(plan, c, c._gate, x, P)
        dof = len(plan.system.geometric[c]) - 1
        near = distance_squared(plan, c, (x, P)) <= critical_value(c._gate, dof)
        if near or (track := track_of(c, tracks)) is None:
            return near
        # The free estimate leaves the road at every bend, so the track has a say too.
        statistic, dof = surprise(track, moving(c, prior or (x, P)), moving(c, (x, P)))
        return statistic <= critical_value(c._gate, dof)

    return tuple(c for c in plan.gated if not (any(map(c._same, counted)) or passes(c)))


def passing(plan: Plan, x: Array, P: Array) -> Plan:
    """The plan without them."""
    return plan.decided(contradicted(plan, x, P)) if plan.gated else plan


def _passes(plan: Plan, constraint: Constraint, gate: float, x: Array, P: Array) -> bool:
    own = plan.alone(constraint)
    functions = functions_of(own, x, P)
    rows = linearized(own.system, functions, x)
    if rows is None or _statistic(x, P, rows) <= critical_value(gate):
        return True  # however few degrees of freedom the rows have
    if functions is not None:  # an error along a curved surface shows as one across its tangent
        P = widened(own, x, P, Anchor(None))
    return p_value(*chi_square(x, P, tested_rows(own.system, functions, x, P))) >= gate


def _statistic(x: Array, P: Array, rows: Equalities) -> float:
    """That of ``chi_square`` by one solve, or infinity if that fails."""
    A, b, noise, _ = rows
    gram = A.dot(regularized(P)).dot(A.T)
    return squared_distance(b - A.dot(x), gram if noise is None else gram + diagonal(noise))
