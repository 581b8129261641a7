"""Smoothing one run: one program if all is linear, and otherwise a sequence of them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from .._errors import warn
from .._linalg.arrays import TINY_ROOT, Array, count
from .._linalg.roots import deviations
from .._linalg.stacks import any_singular
from .._solvers.banded import Program
from .._solvers.interior_point import minimize
from .._solvers.status import SOLVED
from . import failure
from .constraints import RunConstraints
from .fixes import fixes_of, off_road
from .gauss_newton import Candidate, GaussNewton
from .limits import Limits
from .model import LinearModel, NonlinearModel, Probing
from .normal_noise import normal_noise
from .on_route import Match, Places, places_of, routes_of, with_other_constraints
from .problem import Assembly, Rows, covariances
from .redundant import with_redundant_noise
from .scales import state_scales

Tick = Callable[[], object]
# Before the states have scales, one that hardly varies is probed by this fraction of its size.
_LEAST_SPREAD = 1e-3
# A certain state gets this fraction of its largest deviation in the run, which counts as at least
# the second fraction of its size.
_REGULARIZATION, _LEAST_DEVIATION = 1e-4, 1e-6
# An optimum is suspect if the data would fit the model so badly in only this share of runs.
_RARE = 1e-3
# At so many times that cost, a search that has not converged has found nothing worth returning.
_HOPELESS = 5.0
# A model's tangents stand for a trajectory within so many deviations of theirs.
_SAME = 1e-7
# Where anything is nonlinear, limits and trajectory are fitted in turn, so often at most.
_ROUNDS = 6
# The end of a descent has crossed a jump if it costs this much more than the best iterate.
_WORSE = 1.0
# In deviations: a noise that the solver resolves, and the most by which it may move a state.
_SLIGHT, _MOST_SLIGHT = 3e-6, 1e-4


def _with_slight_noise(program: Program) -> Array | None:
    """The answer if the model has slight noise in every direction, unless it needs more than that.

    Noise that reaches a constraint only through several steps of F can be too small to resolve.
    """
    unknowns = program.A.shape[1]
    slight = _SLIGHT**2 * (np.arange(len(program.b)) < unknowns)  # on the prior and the dynamics
    found = minimize(program._replace(N=program.N + sparse.diags(slight)), np.zeros(unknowns))
    is_slight = np.abs(slight * found.multipliers).max() <= _MOST_SLIGHT
    return found.x if found.status is SOLVED and is_slight else None


def _exactly(
    every: list[Rows], constraints: RunConstraints, is_whole: bool, sigma: Array, tick: Tick
) -> Array:
    """The answer to linear rows, the model's first. ``is_whole`` says that none was guessed."""
    assembly, own = Assembly(every, sigma), every[:3]
    start = np.zeros(assembly.program.A.shape[1])
    found = minimize(assembly.program, start, tick)
    if found.status is not SOLVED and (near := _with_slight_noise(assembly.program)) is not None:
        return near.reshape(-1, len(sigma)) * sigma
    if found.status is not SOLVED:
        error = failure.of_program(assembly, constraints, found, exact=is_whole)
        free = minimize(Assembly(own, sigma).program, start).x
        raise failure.Unsmoothed(error, free.reshape(-1, len(sigma)) * sigma)
    return found.x.reshape(-1, len(sigma)) * sigma


class _Run:
    """A model and its constraints. ``every`` holds the rows of the last solution."""

    def __init__(
        self, model: LinearModel | NonlinearModel, constraints: RunConstraints, tick: Tick
    ) -> None:
        self.model, self.constraints, self.tick = model, constraints, tick
        self._unsettled: list[failure.Unsettled] = []  # of the descents that did not converge
        if isinstance(model, LinearModel):
            self.own = model.rows()
        else:
            constraints.turn_bounds(model.start, model.functions.turns_to)
            # The filter's loop never calls the model outside the bounds, apart from at the prior.
            constraints.floor[0] = np.minimum(constraints.floor[1], model.x)
            constraints.ceiling[0] = np.maximum(constraints.ceiling[1], model.x)
            rough = model.start.std(axis=0) + _LEAST_SPREAD * np.abs(model.start).max(axis=0)
            rough = np.where(rough > 0, rough, np.sqrt(model.P.diagonal()) + TINY_ROOT)
            around = Probing(constraints.floor, constraints.ceiling, rough)
            start = constraints.clip(model.start)
            model.functions.find_periods(start, constraints.floor, constraints.ceiling)
            self.own = model.rows(start, around)
            constraints.note_wraps(model.start, model.functions.unwrapped)
        planes = [plan.system.equalities for plan, _ in constraints.groups]
        self.sigma = state_scales([*self.own, *constraints.linear], planes)
        constraints.separate_rows(self.sigma)
        R = with_redundant_noise(self.own[2], constraints, self.sigma)
        self.model, self.own[2] = model._replace(R=R), self.own[2]._replace(N=R)
        self.limits = Limits()
        self._latest = None if isinstance(model, LinearModel) else start, self.own
        # With noise in every direction, the model can always get to linear constraints.
        noises = (rows.N for rows in self.own[1:] if rows.N is not None)
        self._is_free = not (isinstance(model, LinearModel) or constraints.nonlinear) and not any(
            map(any_singular, noises)
        )
        self.every = self.limits.as_readings([*self.own, *constraints.linear])

    def require_same_units(self, X: Array) -> None:
        for plan, steps in self.constraints.groups:
            plan.system.require_same_units(X[steps], np.diag(self.sigma**2))

    def _tangents(self, X: Array, around: Probing) -> list[Rows]:
        """The model's rows along X. Calling a model at every step is most of a search's time."""
        if isinstance(self.model, LinearModel):
            return self.own
        last, rows = self._latest
        if not (self._is_free and last is not None and (abs(X - last) <= _SAME * self.sigma).all()):
            self._latest = _, rows = X.copy(), self.model.rows(X, around)
        return rows

    def _linearizer(self, more: list[Rows], X: Array) -> Callable[[Array], list[Rows]]:
        """The function that gives all the rows, and some more, along a trajectory near X."""
        constraints, sigma = self.constraints, self.sigma
        around = Probing(constraints.floor, constraints.ceiling, sigma)
        self.require_same_units(X)
        added = normal_noise(self.own[0], self.own[1], constraints, X, sigma)

        def linearized(X: Array) -> list[Rows]:
            prior, dynamics, measured = self._tangents(X, around)
            if added is not None:
                dynamics = dynamics._replace(N=dynamics.N + added)
            own = prior, dynamics, measured
            return [*own, *constraints.linear, *more, *constraints.tangents(X, sigma)]

        return linearized

    def _search(self, more: list[Rows], X: Array) -> GaussNewton:
        rows, limits = self._linearizer(more, X), self.limits
        return GaussNewton(
            lambda X: limits.as_readings(rows(X)),
            self.constraints,
            self.sigma,
            self.tick,
            self._is_free,
        )

    def solve_with_limits(self) -> Array:
        """The trajectory, with the sites of any censored readings and soft inequalities fitted."""
        constraints = self.constraints
        tied = constraints.least == constraints.most
        self.limits.fit([*self.own, *constraints.linear], tied, self.sigma)
        X = self.solve([])
        is_linear = isinstance(self.model, LinearModel) and not constraints.nonlinear
        for _ in range(0 if is_linear or not self.limits.sites else _ROUNDS):
            if not self.limits.fit(self._linearizer([], X)(constraints.clip(X)), tied, self.sigma):
                break
            X = self.solve([], X)
        return X

    def _descend(self, search: GaussNewton, X: Array) -> Candidate:
        descent = search.descend(X)
        return search.restore(descent._replace(X=self._wrapped(descent.X)))

    def _wrapped(self, X: Array) -> Array:
        """X with its angles as the filter keeps them, and the constraints moved to match."""
        if not isinstance(model := self.model, NonlinearModel):
            return X
        X = np.array([model.functions.wrapped(x) for x in X])
        self.constraints.turn_bounds(X, model.functions.turns_to)
        self.constraints.note_wraps(X, model.functions.unwrapped)
        return X

    def solve(self, more: list[Rows], X: Array | None = None) -> Array:
        """The most probable trajectory with some more rows, from a start if there is one."""
        model, constraints = self.model, self.constraints
        if isinstance(model, NonlinearModel) and X is None:
            _, X, self.every = self._best_optimum(model)
            return X
        if isinstance(model, LinearModel) and (X is None or not constraints.nonlinear):
            every = self.limits.as_readings([*self.own, *constraints.linear, *more])
            X, self.every = _exactly(every, constraints, not more, self.sigma, self.tick), every
            if not constraints.nonlinear:
                return X
        assert X is not None
        _, X, self.every = self._descend(self._search(more, X), X)
        return X

    def _candidates(self, start: Array) -> tuple[list[Candidate], GaussNewton]:
        """The end of the descent from ``start``, and the best trajectory on its way if that wins.

        At a kink or a jump of the model it may not converge, or its last move may cross the jump.
        """
        search, found = self._search([], start), []
        try:
            found.append(self._descend(search, start))
        except failure.Unsettled as unsettled:
            if self.constraints.nonlinear and search.is_smooth:
                raise
            self._unsettled.append(unsettled)
        if not found or found[0].cost > search.least.cost + _WORSE:
            search.is_smooth = False
            found.append(search.made_feasible(self._wrapped(search.least.X)))
        return found, search

    def _best_optimum(self, model: NonlinearModel) -> Candidate:
        """The optimum next to the first start, unless there are signs of a better one.

        A kink or a jump in the model makes many, so the filter's own smoother is a second start.
        """
        found, search = self._candidates(model.start)
        plausible = chdtri(max(count(~np.isnan(model.z)), 1), _RARE)
        if search.is_smooth and found[0].cost < plausible:
            return found[0]
        around = Probing(self.constraints.floor, self.constraints.ceiling, self.sigma)
        with suppress(failure.Unsmoothed, ValueError):  # the model may fail at a sigma point
            own = model.smoothed(around)
            found += self._candidates(self._wrapped(model.following(own, around)))[0]
            found.append(search.made_feasible(self._wrapped(own)))
        best = min(found, key=lambda candidate: candidate.cost)
        if len(self._unsettled) > 1 and best.cost > _HOPELESS * plausible:
            raise self._unsettled[0]
        return best._replace(X=self._wrapped(best.X))

    def covariances(self) -> Array:
        return covariances(self.every, self.constraints.least == self.constraints.most, self.sigma)


def independent_steps(xs: Array, Ps: Array) -> LinearModel:
    """A model whose most probable run is the one nearest to these estimates."""
    zero = np.zeros((1, *Ps.shape[1:]))
    # Even a state that is certain must be able to move a little.
    least = _REGULARIZATION * np.maximum(
        deviations(Ps).max(axis=0), _LEAST_DEVIATION * np.abs(xs).max(axis=0)
    )
    unseen = np.full((len(xs), 1), np.nan), zero[:, :1], np.ones((1, 1, 1))
    return LinearModel(xs[0], zero[0], zero, xs, Ps + np.diag(least**2), *unseen)


def _on_routes(run: _Run, matches: list[Match], X: Array, P: Array) -> tuple[Array, Array | None]:
    """X, which ignores the routes, put on them. With it, the covariances if they stay the same."""
    constraints, Ps = run.constraints, P[1:]
    lines = [found.straight_rows(X.shape[1]) for found in matches]
    if all(lines):
        with suppress(failure.Unsmoothed):
            return run.solve([rows for line in lines for rows in line or ()], X), None
    if all(
        len(plan.system.constraints) - len(plan.system.censors) == len(plan.system.geometric) <= 1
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
    model: LinearModel | NonlinearModel,
    constraints: RunConstraints,
    keep_P: bool,
    tick: Tick = int,
    where: str = "",
) -> tuple[Array, Array | None, Places]:
    """The states, covariances and places of the steps. A warning begins with ``where``."""
    run, matches, Ps = _Run(model, constraints, tick), [], None
    try:
        X = run.solve_with_limits()
        if routes := routes_of(constraints):
            P = run.covariances()[np.arange(-1, len(X) - 1).clip(0)]  # with the steps of X
            run.require_same_units(X)
            matches = [Match(*route, run.every[2], X, P) for route in routes]
            if held := [found for found in matches if found.shape._is_matched]:
                X, Ps = _on_routes(run, held, X, P)
        X, error = constraints.snap_to_bounds(X), None
    except failure.Unsmoothed as unsmoothed:
        X, error = unsmoothed.X, unsmoothed.error
    if error := failure.of_wedges(constraints, X, run.sigma) or error:
        if constraints.plans[0].choices.on_failure == "raise":
            raise error
        warn(f"{where}{error} The result is within the bounds, and may break the rest.")
        X, Ps, run.every = constraints.clip(X), None, run.limits.as_readings(run.own)
    if keep_P and Ps is None:
        Ps = run.covariances()
    return (
        X[1:],
        Ps if keep_P else None,
        Places() if error or not matches else places_of(matches, constraints, X),
    )


def off_the_road(
    model: LinearModel | NonlinearModel, constraints: RunConstraints
) -> tuple[Array, Array]:
    """Each fix's distance from its route in deviations, and the entries of z that make fixes."""
    run = _Run(model, constraints, int)
    X = run.solve_with_limits()
    P, measured = run.covariances()[np.arange(-1, len(X) - 1).clip(0)], run.every[2]
    deviations, entries = [np.zeros(0)], np.zeros(model.z.shape[1], bool)
    for route, states, steps in routes_of(constraints):
        p, S, is_fix = fixes_of(measured, X, P, states, steps)
        deviations.append(off_road(route, p, S)[1][is_fix])
        entries |= measured.C[..., states].any(axis=(0, 2))
    return np.concatenate(deviations), entries
