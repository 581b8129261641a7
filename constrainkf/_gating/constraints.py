"""The gate on a constraint: its own chi-square test, against the unconstrained estimate."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from .._constraints.base import Constraint
from .._constraints.change import ChangeBounds
from .._constraints.route import Route
from .._constraints.tangents import Tangents
from .._following.track import surprise
from .._linalg.arrays import Array, Estimate, excess
from .._linalg.dense import diagonal, squared_distance
from .._linalg.equalities import Equalities
from .._linalg.roots import deviations, regularized
from .._step.following import Tracks, moving, track_of
from .._step.gaps import widened
from .._step.history import Anchor
from .._step.off_map import distance_squared
from .._step.plan import Plan
from .branches import Branch, reads
from .innovation import Innovation
from .rivals import Choice
from .rows import chi_square, critical_value, linearized, p_value, tested_rows


def contradicted(
    plan: Plan,
    x: Array,
    P: Array,
    tangents: Tangents | None,
    counted: tuple[Constraint, ...] = (),
    prior: Estimate | None = None,
    tracks: Tracks = (),
    earlier: tuple[Array | None, int] = (None, 0),
) -> tuple[Constraint, ...]:
    """The gated constraints that fail their test. Those that were ``counted`` have passed it.

    ``earlier`` is the estimate that bounds on change start from, and its age in steps.
    """
    failed: tuple[Constraint, ...] = ()
    for c in plan.gated:
        assert c._gate
        if counted and any(map(c._same, counted)):
            continue
        if isinstance(c, Route):
            passes = _is_near(plan, c, c._gate, (x, P), prior, tracks)
        elif isinstance(c, ChangeBounds):
            window = c._after(*earlier)
            beyond = excess(window._values(x), window.lower, window.upper)
            # The earlier estimate is about as uncertain as this one.
            passes = (beyond**2 <= 2 * window._values(P.diagonal()) * critical_value(c._gate)).all()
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


def vouched(plan: Plan, tracks: Tracks, seen: Innovation, gate: float) -> list[int]:
    """The entries that a route explains. The free prediction does not know that its road turns."""
    found: list[int] = []
    for route in plan.system.routes:
        others = np.delete(reads(seen), route._moving_states(len(seen.x)), axis=1).any(axis=1)
        if (track := track_of(route, tracks)) and (seen.present & ~others).any():
            taken = Branch(seen, Choice(tuple(np.flatnonzero(others))), 0.0).estimate()
            with suppress(ValueError, ArithmeticError):  # a spike may be of any size
                statistic, dof = surprise(track, moving(route, seen.prior), moving(route, taken))
                found += np.flatnonzero(~others & (statistic <= critical_value(gate, dof))).tolist()
    return found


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
