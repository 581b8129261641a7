"""The gate on a constraint: its own chi-square test, against the unconstrained estimate."""

from __future__ import annotations

from .._constraints.base import Constraint
from .._constraints.geometric import Geometric
from .._linalg.arrays import Array
from .._linalg.dense import diagonal, inverse
from .._linalg.equalities import Equalities
from .._linalg.roots import root
from .._step.gaps import widened
from .._step.history import Anchor
from .._step.plan import Plan
from .rows import (
    chi_square,
    critical_value,
    functions_of,
    linearized,
    p_value,
    regularized,
    squared_distance,
    tested_rows,
)


def contradicted(
    plan: Plan, x: Array, P: Array, counted: tuple[Constraint, ...] = ()
) -> tuple[Constraint, ...]:
    """The gated constraints that fail their test. Those that were ``counted`` have passed it."""
    untested = (c for c in plan.gated if not any(map(c._same, counted)))
    return tuple(c for c in untested if not _passes(plan, c, x, P))


def passing(plan: Plan, x: Array, P: Array) -> Plan:
    """The plan without them."""
    return plan.decided(contradicted(plan, x, P)) if plan.gated else plan


def _passes(plan: Plan, constraint: Constraint, x: Array, P: Array) -> bool:
    assert constraint._gate
    if isinstance(constraint, Geometric):
        states = plan.system.geometric[constraint]
        statistic = _to_route(constraint, x.take(states), P.take(states, 0).take(states, 1))
        return statistic <= critical_value(constraint._gate, len(states) - 1)
    own = plan.alone(constraint)
    functions = functions_of(own, x, P)
    rows = linearized(own.system, functions, x)
    if rows is None or _statistic(x, P, rows) <= critical_value(constraint._gate):
        return True  # however few degrees of freedom the rows have
    if functions is not None:  # an error along a curved surface shows as one across its tangent
        P = widened(own, x, P, Anchor(None))
    return p_value(*chi_square(x, P, tested_rows(own.system, functions, x, P))) >= constraint._gate


def _statistic(x: Array, P: Array, rows: Equalities) -> float:
    """That of ``chi_square`` by one solve, or infinity if that fails."""
    A, b, noise, _ = rows
    gram = A.dot(regularized(P)).dot(A.T)
    return squared_distance(b - A.dot(x), gram if noise is None else gram + diagonal(noise))


def _to_route(route: Geometric, position: Array, covariance: Array) -> float:
    """The squared Mahalanobis distance. Along the route there is nothing to test."""
    covariance = regularized(covariance) + diagonal(0 * position + route.rounding**2)
    U = inverse(root(covariance))
    whitened = U.dot(route._nearest(position, covariance, U) - position)
    return float(whitened.dot(whitened))
