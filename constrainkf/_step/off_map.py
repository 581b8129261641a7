"""Telling that a vehicle has left its route."""

from __future__ import annotations

from .._constraints.route import Route
from .._errors import warn
from .._linalg.arrays import Array, Estimate
from .._linalg.dense import identity, inverse, squared_distance, whitening
from .._linalg.roots import regularized, root
from .plan import Plan

# Without a gate, a vehicle has left the map if it is so many deviations off, so often in a row.
# Fixes between tall buildings are seven off at times.
_FAR, _OFTEN = 10.0, 5


def distance_squared(plan: Plan, route: Route, estimate: Estimate) -> float:
    """The Mahalanobis distance from a route. Along it there is nothing to test."""
    states, (x, P) = plan.system.geometric[route], estimate
    position, covariance = x.take(states), P.take(states, 0).take(states, 1)
    covariance += route.rounding**2 * identity(len(states))
    if (U := whitening(covariance)) is None:
        U = inverse(root(covariance := regularized(covariance)))
    whitened = U.dot(route._nearest(position, covariance, U) - position)
    return float(whitened.dot(whitened))


def strayed(steps: int, plan: Plan, posterior: Estimate, output: Array) -> int:
    """For how many measured steps in a row the estimate has been far off an ungated route."""
    x, P = posterior
    for route in plan.system.routes:
        if route._gate:
            continue
        states = plan.system.geometric[route]
        move = squared_distance((output - x).take(states), P.take(states, 0).take(states, 1))
        # Other constraints may have made the move, so a long one only prompts the search.
        if move > _FAR**2 < distance_squared(plan, route, posterior):
            if steps + 1 == _OFTEN:
                warn(
                    f"{route._label}: the vehicle seems to have left the map. The estimate has "
                    f"been over {_FAR:g} deviations off it for {_OFTEN} steps, and is still put "
                    "on it. Pass gate=1e-4 to let it go, or within= if the map is rough."
                )
            return steps + 1
    return 0
