"""The constraints of a whole run, as rows. Step 0 is the prior, and has none."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from .._constraints.base import Constraint, Layout
from .._constraints.evaluation import NonlinearRows
from .._constraints.system import System
from .._linalg.arrays import SINGLE_EPS, TOLERANCE, Array, count
from .._linalg.scaling import separating
from .._linalg.stacks import applied
from .._solvers.surface import ROUNDINGS
from .._step.plan import Plan
from .problem import Rows

# A state this near its bound, as a fraction of its largest value, is on it.
_BESIDE = 1e-14
# Multiples of this are exact in single precision, so they say nothing of a function's precision.
_ROUND = 2**-6


def _signed(values: Callable[[Array], Array], i: Array, sign: Array, end: Array, X: Array) -> Array:
    found: Array = sign * (values(X)[:, i] - end)
    return found


def _split(
    steps: Array,
    C: Array,
    layout: Layout,
    owners: Sequence[Constraint],
    offset: Array | None = None,
    values: Callable[[Array], Array] | None = None,
) -> Iterator[Rows]:
    """lower ≤ C x − offset ≤ upper, as soft limits, equalities and one-sided inequalities."""
    lower, upper, noise, _ = layout

    def rows(i: Array, sign: Array, end: Array) -> Rows:
        """The rows numbered i, as sign · (C x − offset − end)."""
        b = sign * (end if offset is None else end + offset[:, i])
        return Rows(
            steps,
            sign[:, None] * C[:, i],
            np.broadcast_to(b, (len(steps), len(i))),
            np.diag(noise[i])[None] if noise[i].any() else None,
            owners=[owners[j] for j in i.tolist()],
            function=values and partial(_signed, values, i, sign, end),
        )

    if len(i := np.flatnonzero(layout.is_limit)):
        yield rows(i, np.ones(len(i)), np.zeros(len(i)))._replace(limits=(lower[i], upper[i]))
    if len(i := np.flatnonzero(lower == upper)):
        yield rows(i, np.ones(len(i)), upper[i])
    ends = np.array((lower, upper))
    side, i = (np.isfinite(ends) & (lower != upper) & (noise == 0)).nonzero()
    if len(i):  # a lower end is an upper one of the negated row
        yield rows(i, np.where(side == 0, -1.0, 1.0), ends[side, i])._replace(is_inequality=True)


def _linear_rows(system: System, steps: Array) -> Iterator[Rows]:
    """Each constraint's other rows, and then the hard equalities of all of them together."""
    A, b = [np.zeros((0, system.n))], [np.zeros(0)]
    owners: list[Constraint] = []
    for c in system.linear:
        layout = c._layout(len(own := c._matrix(system.n)))
        own, hard = layout.mixed(own), (layout.lower == layout.upper) & (layout.noise == 0)
        A, b, owners = [*A, own[hard]], [*b, layout.lower[hard]], owners + [c] * count(hard)
        rest = Layout(*(part[~hard] for part in layout[:3]))
        yield from _split(steps, own[None, ~hard], rest, [c] * len(own))
    ends = np.concatenate(b)
    yield from _split(steps, np.concatenate(A)[None], Layout(ends, ends, 0 * ends), owners)


def _separated(rows: Rows, sigma: Array) -> Rows:
    mix = separating(rows.C[0] * sigma)
    return rows if mix is None else rows._replace(C=mix @ rows.C, b=rows.b.dot(mix.T))


def _with_distances(plan: Plan) -> Plan | None:
    """The plan with its areas and corridors as bounds on a distance, if it is then nonlinear."""
    system = plan.system
    wide = [shape._as_function(system.n) for shape in system.geometric if not shape._is_matched]
    if wide:
        return Plan(System((*system.fed_back, *wide), system.n, system.muted), plan.choices)
    return plan if system.nonlinear else None


def grouped(plans: Sequence[Plan], first: int = 0) -> list[tuple[Plan, Array]]:
    """Each plan, and the steps that share it, which are numbered from ``first``."""
    groups = defaultdict(list)
    for step, plan in enumerate(plans, first):
        groups[plan].append(step)
    return [(plan, np.array(steps)) for plan, steps in groups.items()]


class RunConstraints:
    """The constraints of each step's plan."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.plans, n = plans, plans[0].system.n
        self.groups = grouped(plans, 1)
        self.nonlinear = [(own, at) for plan, at in self.groups if (own := _with_distances(plan))]
        self.floor, self.ceiling = np.full((2, len(plans) + 1, n), np.inf) * [[[-1]], [[1]]]
        self.tolerance = TOLERANCE  # more, once a function is seen to work in single precision
        # The bounds on each state's change since the step before.
        self.least, self.most = self.floor.copy(), self.ceiling.copy()
        self.wraps = np.zeros(self.floor.shape)  # by how much angles wrap in that change
        self._turns = np.zeros(self.floor.shape)  # by how much the bounds on angles were moved
        self._single: list[Rows] = []
        self._planes: list[Rows] = []  # the hard equalities
        self._separated = self._planes
        self._changes: list[Rows] = []
        for plan, steps in self.groups:
            system, later = plan.system, steps[steps > 1]
            self.floor[steps], self.ceiling[steps] = (
                system.polyhedron.floor,
                system.polyhedron.ceiling,
            )
            for rows in _linear_rows(system, steps):
                (self._single if rows.is_inequality or rows.N is not None else self._planes).append(
                    rows
                )
            for change in system.changes if len(later) else ():
                layout = change._layout(len(A := change._matrix(n)))
                found = _split(later, A[None], layout, [change] * len(A))
                self._changes += [rows._replace(D=-rows.C) for rows in found]
                cells = np.ix_(later, change._states(n))
                self.least[cells] = np.maximum(self.least[cells], layout.lower)
                self.most[cells] = np.minimum(self.most[cells], layout.upper)

    @property
    def linear(self) -> list[Rows]:
        changes = [
            rows._replace(b=rows.b + applied(rows.C, self.wraps[rows.steps]))
            for rows in self._changes
        ]
        return [*self._separated, *map(self._turned, self._single), *changes]

    def _turned(self, rows: Rows) -> Rows:
        """The rows, with any bound on an angle moved to the turn that the trajectory is in."""
        if not ((rows.is_inequality or rows.limits) and count(self._turns)):
            return rows
        is_bound = np.count_nonzero(rows.C[0], axis=1) == 1
        return rows._replace(b=rows.b + is_bound * applied(rows.C, self._turns[rows.steps]))

    def separate_rows(self, sigma: Array) -> None:
        """Restate nearly parallel equalities by their differences, for states of that scale."""
        self._separated = [_separated(rows, sigma) for rows in self._planes]

    def note_wraps(self, X: Array, unwrapped: Callable[[Array, Array], Array]) -> None:
        """Measure changes along this trajectory as the filter does."""
        for k in range(2, len(X)) if self._changes else ():
            self.wraps[k] = unwrapped(X[k - 1], X[k]) - X[k - 1]

    def turn_bounds(self, X: Array, turns_to: Callable[[Array, Array, Array], Array]) -> None:
        """Move the bounds on angles by whole turns, to where this trajectory is."""
        turns = np.zeros(X.shape)
        for k, plan in enumerate(self.plans, 1):
            box = plan.system.box
            turns[k] = turns_to(X[k], box.floor + self._turns[k], box.ceiling + self._turns[k])
        turns[0] = turns_to(X[0], self.floor[0], self.ceiling[0])
        for array in (self._turns, self.floor, self.ceiling):
            array += turns

    def clip(self, X: Array) -> Array:
        return np.minimum(np.maximum(X, self.floor), self.ceiling)  # type: ignore[no-any-return]

    def tangents(self, X: Array, sigma: Array) -> list[Rows]:
        """The nonlinear constraints, linearized along a trajectory that is within the bounds."""
        found: list[Rows] = []
        for plan, steps in self.nonlinear:
            functions = plan.functions(X[steps[0]], sigma)
            values, rows = partial(_values, functions, steps), functions.rows
            G, there = np.array([functions.jacobian(x) for x in X[steps]]), values(X)
            if (there == there.astype(np.float32)).all() and (there % _ROUND).any():
                self.tolerance = ROUNDINGS * SINGLE_EPS
            layout = Layout(rows.lower, rows.upper, rows.noise)
            owners = [getattr(owner, "geometric", owner) for owner in rows.owners]
            found += _split(steps, G, layout, owners, applied(G, X[steps]) - there, values)
        return found

    def snap_to_bounds(self, X: Array) -> Array:
        """Without the rounding that leaves a state beside its bound, or past a bound on change."""
        X = self.clip(X)
        near = _BESIDE * np.abs(X).max(axis=0)
        for bound in (self.floor, self.ceiling):
            np.copyto(X, bound, where=np.abs(X - bound) < near)
        least, most = self.least + self.wraps, self.most + self.wraps
        for j in np.flatnonzero((np.isfinite(least) | np.isfinite(most)).any(axis=0)):
            x, down, up = (part[:, j].tolist() for part in (X, least, most))
            for k in range(2, len(x)):
                x[k] = min(max(x[k], x[k - 1] + down[k]), x[k - 1] + up[k])
            X[:, j] = x
        return self.clip(X)


def _values(functions: NonlinearRows, steps: Array, X: Array) -> Array:
    return np.array([functions.values(x) for x in X[steps]])
