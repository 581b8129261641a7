"""The gate on a constraint: its own chi-square test, against the unconstrained estimate."""

from __future__ import annotations

from .._constraints.base import Constraint
from .._constraints.evaluation import NonlinearRows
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
    functions: NonlinearRows | None = None,
) -> tuple[Constraint, ...]:
    """The gated constraints that fail their test. Those that were ``counted`` have passed it.

    ``functions`` are the plan's, if its step has them already.
    """
    failed: tuple[Constraint, ...] = ()
    for c in plan.gated:
        assert c._gate
        if counted and any(map(c._same, counted)):
            continue
        if isinstance(c, Route):
            passes = _is_near(plan, c, c._gate, (x, P), prior, tracks)
        else:
            passes = _holds(plan.alone(c), c._gate, x, P, functions)
        if not passes:
            failed += (c,)
    return failed


def passing(plan: Plan, x: Array, P: Array) -> Plan:
    """The plan without them."""
    return plan.decided(contradicted(plan, x, P)) if plan.gated else plan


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


def _holds(own: Plan, gate: float, x: Array, P: Array, functions: NonlinearRows | None) -> bool:
    """Whether the equalities of one constraint's ``own`` plan pass."""
    if functions is None or functions.system.nonlinear != own.system.nonlinear:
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
