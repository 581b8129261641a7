"""Telling that a vehicle has left its route."""

from __future__ import annotations

from .._constraints.route import Route
from .._errors import warn
from .._linalg.arrays import Array, Estimate
from .._linalg.dense import identity, inverse, squared_distance, whitening
from .._linalg.roots import regularized, root
from .plan import Plan

# Without a gate, a vehicle has left the map if it is off by so many deviations of a fix, so often
# in a row. Fixes between tall buildings are five off at times.
FAR, OFTEN = 7.0, 5
# A measurement that tells next to nothing of the position counts as a fix with this gain.
_LEAST_GAIN = 0.01


def warn_of_leaving(route: Route, when: str = "") -> None:
    warn(
        f"{route._label}: the vehicle seems to have left the map{when}. It has been over {FAR:g} "
        f"deviations of a fix off it for {OFTEN} steps, and is still put on it. Pass gate=1e-4 to "
        "let it go, or within= if the map is rough."
    )


def distance_squared(plan: Plan, route: Route, estimate: Estimate) -> float:
    """The Mahalanobis distance from a route. Along it there is nothing to test."""
    states, (x, P) = plan.system.geometric[route], estimate
    position, covariance = x.take(states), P.take(states, 0).take(states, 1)
    covariance += route.rounding**2 * identity(len(states))
    if (U := whitening(covariance)) is None:
        U = inverse(root(covariance := regularized(covariance)))
    whitened = U.dot(route._nearest(position, covariance, U) - position)
    return float(whitened.dot(whitened))


def strayed(steps: int, plan: Plan, P_prior: Array, posterior: Estimate, output: Array) -> int:
    """For how many measured steps in a row the estimate has been far off an ungated route.

    It is judged by the noise of one fix, since errors that last are not averaged out as P claims.
    """
    x, P = posterior
    for route in plan.system.routes:
        if route._gate:
            continue
        states = plan.system.geometric[route]
        move = squared_distance((output - x).take(states), P.take(states, 0).take(states, 1))
        if move <= FAR**2:
            continue
        after, before = (M.diagonal()[states].sum() for M in (P, P_prior))
        limit = FAR**2 / max(1 - after / before if before else 0.0, _LEAST_GAIN)
        # Other constraints may have made the move, so a long one only prompts the search.
        if move > limit < distance_squared(plan, route, posterior):
            if steps + 1 == OFTEN:
                warn_of_leaving(route)
            return steps + 1
    return 0
