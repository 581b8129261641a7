"""The gate on a constraint: its own chi-square test, against the unconstrained estimate."""

from __future__ import annotations

from .._constraints.base import Constraint
from .._constraints.route import Route
from .._constraints.tangents import Tangents
from .._following.track import surprise
from .._linalg.arrays import Array, Estimate
from .._linalg.dense import diagonal, squared_distance
from .._linalg.equalities import Equalities
from .._linalg.roots import deviations, regularized
from .._step.following import Tracks, moving, track_of
from .._step.gaps import widened
from .._step.history import Anchor
from .._step.off_map import distance_squared
from .._step.plan import Plan
from .rows import chi_square, critical_value, linearized, p_value, tested_rows


def contradicted(
    plan: Plan,
    x: Array,
    P: Array,
    tangents: Tangents | None,
    counted: tuple[Constraint, ...] = (),
    prior: Estimate | None = None,
    tracks: Tracks = (),
) -> tuple[Constraint, ...]:
    """The gated constraints that fail their test. Those that were ``counted`` have passed it."""
    failed: tuple[Constraint, ...] = ()
    for c in plan.gated:
        assert c._gate
        if counted and any(map(c._same, counted)):
            continue
        if isinstance(c, Route):
            passes = _is_near(plan, c, c._gate, (x, P), prior, tracks)
        else:
            passes = _holds(plan.alone(c), c._gate, x, P, tangents)
        if not passes:
            failed += (c,)
    return failed


def passing(plan: Plan, x: Array, P: Array) -> Plan:
    """The plan without the gated constraints that the estimate x and P contradicts."""
    return plan.decided(contradicted(plan, x, P, plan.tangents(x, P))) if plan.gated else plan


def _is_near(
    plan: Plan, route: Route, gate: float, now: Estimate, prior: Estimate | None, tracks: Tracks
) -> bool:
    dof = len(plan.system.geometric[route]) - 1
    near = distance_squared(plan, route, now) <= critical_value(gate, dof)
    if near or (track := track_of(route, tracks)) is None:
        return near
    # The free estimate leaves the road at every bend, so the track has a say too.
    statistic, dof = surprise(track, moving(route, prior or now), moving(route, now))
    return statistic <= critical_value(gate, dof)


def _holds(own: Plan, gate: float, x: Array, P: Array, tangents: Tangents | None) -> bool:
    """Whether the estimate passes the chi-square test of the one equality in this plan."""
    system, rows, functions = own.system, own.system.equalities, None
    if tangents and system.nonlinear:
        rows = linearized(
            system, tangents.at(x), tangents.functions.rows.gated[system.nonlinear[0]]
        )
    # The critical value for one degree of freedom is the lowest, so a statistic below it passes.
    if _statistic(x, P, rows) <= critical_value(gate):
        return True
    if system.nonlinear:  # an error along a curved surface shows as one across its tangent
        functions, P = own.functions(x, deviations(P)), widened(own, x, P, Anchor(None))
    return p_value(*chi_square(x, P, tested_rows(system, functions, x, P))) >= gate


def _statistic(x: Array, P: Array, rows: Equalities | None) -> float:
    """The chi-square statistic of the rows by one solve, or infinity if that fails."""
    if rows is None:
        return 0.0
    A, b, noise, _ = rows
    gram = A.dot(regularized(P)).dot(A.T)
    return squared_distance(b - A.dot(x), gram if noise is None else gram + diagonal(noise))
