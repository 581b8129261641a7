"""Putting a smoothed run on its routes: each step is matched to an edge, and moved there.

Smoothing again with those edges as constraints does worse, since a model of steady motion has to
brake to take a corner exactly. It is done only for a straight route, where it is exact.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._constraints.geometric import frames
from .._constraints.route import COINCIDE, Route
from .._errors import ConstraintError, warn
from .._linalg.arrays import Array, count, norms, row_dots
from .._linalg.stacks import applied
from .._step.off_map import FAR, OFTEN, warn_of_leaving
from .._step.output import Output
from .constraints import RunConstraints
from .failure import Unsmoothed
from .fixes import Fixes, fixes_of, observed, off_road
from .map_matching import Positions, forwards, match, slide
from .problem import Rows

# Of sliding along the route, for the sake of other constraints.
_ROUNDS = 12
# Lanes whose cosine is less than this are plainly not on one line.
_PARALLEL = 0.99
# Deviations by which a match may be worse than another part of the route, before a warning.
_ASTRAY = 20.0


class Places(NamedTuple):
    """Where a run is on its routes: for each step, and the lines that it travels."""

    matched: Array | int = -1
    along: Array | float = np.nan
    route: Array = np.zeros(0, int)


def routes_of(constraints: RunConstraints) -> list[tuple[Route, Array, Array]]:
    """Each route, its states, and the steps at which it holds."""
    found: dict[Route, tuple[Array, list[Array]]] = {}
    for plan, steps in constraints.groups:
        for shape in plan.system.routes:
            found.setdefault(shape, (plan.system.geometric[shape], []))[1].append(steps)
    return [
        (shape, states, np.sort(np.concatenate(steps))) for shape, (states, steps) in found.items()
    ]


class Match:
    """Where on one route some steps are, given the run X and its covariances P without it."""

    def __init__(
        self, shape: Route, states: Array, steps: Array, measured: Rows, X: Array, P: Array
    ) -> None:
        self.shape, self.states, self.steps = shape, states, steps
        self.lanes = lanes = shape._ways.lanes
        p, S = self._positions(X), P[np.ix_(steps, states, states)]
        self.at, fixes = (
            Positions.given(p, S, shape.rounding),
            fixes_of(measured, X, P, states, steps),
        )
        seen = observed(shape, fixes, p, S)
        moves = norms(np.gradient(p, axis=0)) if len(p) > 1 else seen.sigma
        # Where the route is not asked for, the run may change to another part of it.
        stretches = np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps) > 1) + 1)
        found = (match(shape, seen.of(own), moves[own]) for own in stretches)
        own, s, least = map(np.concatenate, zip(*found, strict=True))
        points = lanes.point(*forwards(lanes, seen, steps, own, s))
        self._warn(fixes, seen.costs(points[:, None])[:, 0] - least)
        self.own, self.s = own, s
        self.follow(X)

    def _warn(self, fixes: Fixes, lost: Array) -> None:
        """Of leaving the map, or of matches that cost so much more than the nearest lane."""
        shape, (at,) = self.shape, fixes.is_fix.nonzero()
        far = off_road(shape, fixes.p, fixes.S)[1][at] > FAR
        in_a_row = np.convolve(np.append(far, 0), np.ones(OFTEN))
        if shape._is_matched and not shape._gate and in_a_row.max() == OFTEN:
            warn_of_leaving(shape, f" at step {self.steps[at[in_a_row.argmax() + 1 - OFTEN]] - 1}")
        elif (shape._ways.part.any() or shape.one_way is not None) and lost.max() > _ASTRAY**2:
            warn(
                f"{shape._label}: step {self.steps[lost.argmax()] - 1} is much nearer to a part of "
                "the route that does not touch the one that the run is on"
                f"{', or that one_way bars' * (shape.one_way is not None)}. Give lines that meet a "
                "vertex in common, as Shapely's node does, or smooth the stretches separately."
            )

    def _forward_rows(self, n: int, pairs: Array) -> list[Rows]:
        """For these pairs of steps, where they are one after the other on a one-way street."""
        lanes, own = self.lanes, self.own[1:]
        pairs = pairs & (np.diff(self.steps) == 1) & (lanes.opposite[own] < 0)
        D = np.zeros((count(pairs), 1, n))
        D[:, 0, self.states] = lanes.units[own][pairs]
        rows = Rows(self.steps[1:][pairs], -D, 0 * D[..., 0], None, D, True, [self.shape])
        return [rows] if len(D) else []

    def _positions(self, X: Array) -> Array:
        positions: Array = X[np.ix_(self.steps, self.states)]
        return positions

    def moved(self, X: Array, P: Array) -> Array:
        """X with its positions at their matches, and the other states by regression."""
        X, points, U = X.copy(), self.lanes.point(self.own, self.s), self.at.U
        if within := self.shape.within:
            along = self.lanes.units[self.own]
            aside = self.at.p - points
            aside -= along * row_dots(aside, along)[:, None]
            points = points + aside * (within / np.maximum(norms(aside), within))[:, None]
        multipliers = applied(U.swapaxes(1, 2), applied(U, points - self.at.p))
        X[self.steps] += applied(P[self.steps][..., self.states], multipliers)
        X[np.ix_(self.steps, self.states)] = points
        return X

    def straight_rows(self, n: int) -> list[Rows] | None:
        """The part of the route that the run is on as linear rows, if it is one straight line."""
        lanes, parts = self.lanes, self.shape._ways.part
        units, visited = lanes.units[self.own], parts[lanes.link[self.own]]
        if self.shape.within or np.ptp(visited) or np.abs(units.dot(units[0])).min() < _PARALLEL:
            return None
        own = parts[lanes.link] == visited[0]
        tips = np.concatenate((lanes.starts[own], lanes.starts[own] + lanes.spans[own]))
        frame = frames(lanes.spans[own][[lanes.lengths[own].argmax()]].T)
        along, *across = frame[0].dot(tips.T)
        ways = np.sign(lanes.spans[own].dot(frame[0, 0])) * (lanes.opposite[own] < 0)
        if np.ptp(ways) or np.ptp(across, axis=1).max() > COINCIDE * self.shape.rounding:
            return None
        first, last = (
            np.tile(tips[i], (len(self.steps), 1)) for i in (along.argmin(), along.argmax())
        )
        return self._rows(n, frame, first, last) + self._forward_rows(n, visited[1:] >= 0)

    def edge_rows(self, n: int) -> list[Rows]:
        """The equalities that keep each step on the line of its lane, and then its two ends."""
        starts, spans = self.lanes.starts[self.own], self.lanes.spans[self.own]
        rows = self._rows(n, frames(spans.T), starts, starts + spans)
        return rows + self._forward_rows(n, np.diff(self.own) == 0)

    def _rows(self, n: int, frame: Array, start: Array, end: Array) -> list[Rows]:
        C = np.zeros((*frame.shape[:2], n))
        C[..., self.states] = frame
        start, end, owners = applied(frame, start), applied(frame, end), [self.shape] * 2
        between = np.column_stack((-start[:, 0], end[:, 0]))
        return [
            Rows(self.steps, C[:, 1:], start[:, 1:], owners=owners),
            Rows(self.steps, C[:, :1] * [[-1], [1]], between, is_inequality=True, owners=owners),
        ]

    def follow(self, X: Array) -> bool:
        """Slide along the route towards X. Whether some step is then on another lane."""
        lanes, at, before = self.lanes, self.at._replace(p=self._positions(X)), self.own
        reach = float(np.abs(at.p - lanes.point(self.own, self.s)).sum(axis=1).max())
        own, s = slide(lanes, at, self.own[:, None], self.s[:, None], reach)
        self.own, self.s = forwards(lanes, self.at, self.steps, own[:, 0], s[:, 0])
        return bool((self.own != before).any())

    def settle(self, X: Array) -> None:
        """Put each step that X has moved off its lane on the nearest, in the likest direction."""
        lanes, p = self.lanes, self._positions(X)
        edges = self.shape._edges_at(p, before := lanes.code[self.own] // 2)
        both = lanes.of_code.reshape(-1, 2)[edges]
        likeness = (lanes.units[both] * lanes.units[self.own, None]).sum(axis=2) - 9 * (both < 0)
        own = np.where(edges == before, self.own, both[np.arange(len(p)), likeness.argmax(axis=1)])
        self.own = own = np.where(own < 0, self.own, own)
        self.s = lanes.marks[own] + row_dots(p - lanes.starts[own], lanes.units[own])


def places_of(matches: list[Match], constraints: RunConstraints, X: Array) -> Places:
    """Where the run X is on the first route of each step."""
    lines, along = np.full(len(X), -1), np.full(len(X), np.nan)
    firsts = [None, *(next(iter(plan.system.routes), None) for plan in constraints.plans)]
    travelled = [np.zeros(0, int)]
    for found in sorted(matches, key=lambda found: found.steps[0]):
        found.settle(X)
        route, lanes = found.shape, found.lanes
        if count(is_first := np.array([firsts[k] is route for k in found.steps.tolist()])):
            steps, own, s = found.steps[is_first], found.own[is_first], found.s[is_first]
            points = X[np.ix_(steps, found.states)]
            lines[steps], along[steps] = route._places(points, lanes.code[own] // 2)
            travelled.append(route._lines.numbers[lanes.code[route._ways.travelled(own, s)] // 2])
    route_lines = np.concatenate(travelled)
    return Places(lines[1:], along[1:], route_lines[np.diff(route_lines, prepend=-1) != 0])


def _step_by_step(constraints: RunConstraints, X: Array, P: Array) -> Array:
    """Each step at its nearest feasible state, given the step before, as a filter would put it."""
    X = X.copy()
    for k, plan in enumerate(constraints.plans, 1):
        try:
            found = plan.run(X[k], P[k])
            earlier = X[k - 1] + constraints.wraps[k] if k > 1 else None
            X[k] = Output(plan, earlier, 1).shape(found, P[k]).x
        except ConstraintError as error:
            raise Unsmoothed(type(error)(f"step {k - 1}: {error}"), X) from None
    return X


def with_other_constraints(
    matches: list[Match],
    constraints: RunConstraints,
    X: Array,
    P: Array,
    nearest: Callable[[list[Rows]], Array],
) -> Array:
    """``nearest`` gives the run nearest to X that meets the constraints and some more rows."""
    X, n = X.copy(), X.shape[1]

    def on_edges() -> Array:
        return nearest([rows for found in matches for rows in found.edge_rows(n)])

    # At first the edges count as whole lines, so that a step can be pushed past many vertices.
    with suppress(Unsmoothed):
        for _ in range(_ROUNDS):
            X = nearest([found.edge_rows(n)[0] for found in matches])
            if not any([found.follow(X) for found in matches]):  # noqa: C419
                break
    with suppress(Unsmoothed):
        return on_edges()
    # The other constraints rule out some of those edges.
    for found in matches:
        X[np.ix_(found.steps, found.states)] = found.lanes.point(found.own, found.s)
    X = _step_by_step(constraints, X, P)
    for found in matches:
        found.settle(X)
    return on_edges()
