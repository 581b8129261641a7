"""Smoothing one run: one program if all is linear, and otherwise a sequence of them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._errors import warn
from .._linalg.arrays import TINY_ROOT, Array
from .._linalg.stacks import all_deviations
from .._solvers.interior_point import minimize
from .._solvers.status import SOLVED
from . import failure
from .constraints import RunConstraints
from .gauss_newton import GaussNewton
from .model import Linear, Nonlinear, Surroundings
from .normal_noise import normal_noise
from .on_route import Match, lines_of, routes_of, with_other_constraints
from .problem import Assembly, Rows, covariances
from .scales import state_scales

Tick = Callable[[], object]
# Before the states have scales, one that hardly varies is probed by this fraction of its size.
_LEAST_SPREAD = 1e-3
# A certain state gets this fraction of its largest deviation in the run, which counts as at least
# the second fraction of its size.
_REGULARIZATION, _LEAST_DEVIATION = 1e-4, 1e-6


def _exactly(
    own: list[Rows], constraints: RunConstraints, more: list[Rows], sigma: Array, tick: Tick
) -> Array:
    assembly = Assembly([*own, *constraints.linear, *more], sigma)
    start = np.zeros(assembly.program.A.shape[1])
    found = minimize(assembly.program, start, tick)
    if found.status is not SOLVED:
        error = failure.of_program(assembly, constraints, found, exact=not more)
        free = minimize(Assembly(own, sigma).program, start).x
        raise failure.Unsmoothed(error, free.reshape(-1, len(sigma)) * sigma)
    return found.x.reshape(-1, len(sigma)) * sigma


class _Run:
    """A model and its constraints. ``every`` holds the rows of the last solution."""

    def __init__(self, model: Linear | Nonlinear, constraints: RunConstraints, tick: Tick) -> None:
        self.model, self.constraints, self.tick = model, constraints, tick
        if isinstance(model, Linear):
            self.own = model.rows()
        else:
            constraints.turn_bounds(model.start, model.functions.turns_to)
            # The filter's loop never calls the model outside the bounds, apart from at the prior.
            constraints.floor[0] = np.minimum(constraints.floor[1], model.x)
            constraints.ceiling[0] = np.maximum(constraints.ceiling[1], model.x)
            rough = model.start.std(axis=0) + _LEAST_SPREAD * np.abs(model.start).max(axis=0)
            rough = np.where(rough > 0, rough, np.sqrt(model.P.diagonal()) + TINY_ROOT)
            around = Surroundings(constraints.floor, constraints.ceiling, rough)
            model.functions.find_periods(start := constraints.clip(model.start), around)
            self.own = model.rows(start, around)
            constraints.note_wraps(model.start, model.functions.unwrapped)
        planes = [plan.system.equalities for plan, _ in constraints.groups]
        self.sigma = state_scales([*self.own, *constraints.linear], planes)
        constraints.separate_rows(self.sigma)
        self.every = [*self.own, *constraints.linear]

    def solve(self, more: list[Rows], X: Array | None = None) -> Array:
        """With more rows, from a start if there is one."""
        model, constraints, sigma = self.model, self.constraints, self.sigma
        around = Surroundings(constraints.floor, constraints.ceiling, sigma)

        def linearized(X: Array) -> list[Rows]:
            prior, dynamics, measured = (
                self.own if isinstance(model, Linear) else model.rows(X, around)
            )
            if added is not None:
                dynamics = dynamics._replace(N=dynamics.N + added)
            return [
                prior,
                dynamics,
                measured,
                *constraints.linear,
                *more,
                *constraints.tangents(X, sigma),
            ]

        if isinstance(model, Nonlinear):
            X = model.start if X is None else X
        elif X is None or not constraints.nonlinear:
            X = _exactly(self.own, constraints, more, sigma, self.tick)
            self.every = [*self.own, *constraints.linear, *more]
            if not constraints.nonlinear:
                return X
        added = normal_noise(self.own[0], self.own[1], constraints, X, sigma)
        search = GaussNewton(linearized, constraints, sigma, self.tick)
        descent = search.descend(X)
        if isinstance(model, Nonlinear):
            X = np.array([model.functions.wrapped(x) for x in descent.X])
            descent = descent._replace(X=X)
            constraints.turn_bounds(X, model.functions.turns_to)
            constraints.note_wraps(X, model.functions.unwrapped)
        X, self.every = search.restore(descent)
        return X

    def covariances(self) -> Array:
        return covariances(self.every, self.constraints.least == self.constraints.most, self.sigma)


def independent_steps(xs: Array, Ps: Array) -> Linear:
    """A model whose most probable run is the one nearest to these estimates."""
    zero = np.zeros((1, *Ps.shape[1:]))
    # Even a state that is certain must be able to move a little.
    least = _REGULARIZATION * np.maximum(
        all_deviations(Ps).max(axis=0), _LEAST_DEVIATION * np.abs(xs).max(axis=0)
    )
    unseen = np.full((len(xs), 1), np.nan), zero[:, :1], np.ones((1, 1, 1))
    return Linear(xs[0], zero[0], zero, xs, Ps + np.diag(least**2), *unseen)


def _on_routes(run: _Run, matches: list[Match], X: Array, P: Array) -> tuple[Array, Array | None]:
    """X, which ignores the routes, put on them. With it, the covariances if they stay the same."""
    constraints, Ps = run.constraints, P[1:]
    lines = [found.straight_rows(X.shape[1]) for found in matches]
    if all(lines):
        with suppress(failure.Unsmoothed):
            return run.solve([rows for line in lines for rows in line or ()], X), None
    if all(
        len(plan.system.constraints) == len(plan.system.geometric) <= 1
        for plan, _ in constraints.groups
    ):
        for found in matches:
            X = found.moved(X, P)
        return X, Ps
    hard = {plan: plan.projection() for plan, _ in constraints.groups}
    only_hard = RunConstraints([hard[plan] for plan in constraints.plans])
    only_hard.wraps = constraints.wraps
    nearest = _Run(independent_steps(X[1:], Ps), only_hard, run.tick)
    return with_other_constraints(matches, only_hard, X, P, nearest.solve), Ps


def most_probable(
    model: Linear | Nonlinear,
    constraints: RunConstraints,
    keep_P: bool,
    tick: Tick = int,
    where: str = "",
) -> tuple[Array, Array | None, Array | int]:
    """The states, covariances and matched lines of the steps. A warning begins with ``where``."""
    run, matches, Ps = _Run(model, constraints, tick), [], None
    try:
        X = run.solve([])
        if routes := routes_of(constraints):
            P = run.covariances()[np.arange(-1, len(X) - 1).clip(0)]  # with the steps of X
            matches = [Match(*route, X, P) for route in routes]
            X, Ps = _on_routes(run, matches, X, P)
        X, error = constraints.snap_to_bounds(X), None
    except failure.Unsmoothed as unsmoothed:
        X, error = unsmoothed.X, unsmoothed.error
    if error := failure.of_wedges(constraints, X, run.sigma) or error:
        if constraints.plans[0].choices.on_failure == "raise":
            raise error
        warn(f"{where}{error} The result is within the bounds, and may break the rest.")
        X, Ps, run.every = constraints.clip(X), None, run.own
    if keep_P and Ps is None:
        Ps = run.covariances()
    return X[1:], Ps if keep_P else None, -1 if error else lines_of(matches, constraints, X)
