"""Putting a smoothed run on its routes: each step is matched to an edge, and moved there.

Smoothing again with those edges as constraints does worse, since a model of steady motion has to
brake to take a corner exactly. It is done only for a straight route, where it is exact.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._constraints.geometric import frames
from .._constraints.route import COINCIDE, Route
from .._errors import ConstraintError, warn
from .._linalg.arrays import Array, count, norms, row_dots
from .._linalg.stacks import applied
from .._step.output import Output
from .constraints import RunConstraints
from .failure import Unsmoothed
from .map_matching import Positions, forwards, match, slide
from .problem import Rows

# Of sliding along the route, for the sake of other constraints.
_ROUNDS = 12
# A covariance of positions is regularized by this fraction of its variance.
_REGULARIZATION = 1e-9
# Deviations by which a match may be worse than another part of the route, before a warning.
_ASTRAY = 20.0


def routes_of(constraints: RunConstraints) -> list[tuple[Route, Array, Array]]:
    """Each route that is to be matched, its states, and the steps at which it holds."""
    found: dict[Route, tuple[Array, list[Array]]] = {}
    for plan, steps in constraints.groups:
        for shape in plan.system.routes:
            if shape._is_matched:
                found.setdefault(shape, (plan.system.geometric[shape], []))[1].append(steps)
    return [
        (shape, states, np.sort(np.concatenate(steps))) for shape, (states, steps) in found.items()
    ]


class Match:
    """Where on one route some steps are, given the run X and its covariances P without it."""

    def __init__(self, shape: Route, states: Array, steps: Array, X: Array, P: Array) -> None:
        self.shape, self.states, self.steps = shape, states, steps
        self.network = network = shape._network
        S = P[np.ix_(steps, states, states)]
        variances = np.einsum("kii->k", S) / len(states)
        variances = np.maximum(variances, _REGULARIZATION * variances.max() + shape.rounding**2)
        S = S + _REGULARIZATION * variances[:, None, None] * np.eye(len(states))
        self.at = Positions(
            self._positions(X), np.linalg.inv(np.linalg.cholesky(S)), variances**0.5
        )
        # Where the route is not asked for, the run may change to another part of it.
        stretches = np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps) > 1) + 1)
        found = (match(network, self.at.of(own)) for own in stretches)
        self.edges, self.s, least = map(np.concatenate, zip(*found, strict=True))
        self._go_forwards()
        lost = self.at.costs(network.point(self.edges, self.s)[:, None])[:, 0] - least
        if (network.part.any() or network.one_way.any()) and lost.max() > _ASTRAY**2:
            warn(
                f"{shape._label}: step {steps[lost.argmax()] - 1} is much nearer to a part of the "
                "route that does not touch the one that the run is on"
                f"{', or that one_way bars' * bool(network.one_way.any())}. Give lines that meet a "
                "vertex in common, as Shapely's node does, or smooth the stretches separately."
            )

    def _go_forwards(self) -> None:
        self.edges, self.s = forwards(self.network, self.at, self.steps, self.edges, self.s)

    def _forward_rows(self, n: int, pairs: Array) -> list[Rows]:
        """For these pairs of steps, where they are one after the other on a one-way street."""
        network, edges = self.network, self.edges[1:]
        pairs = pairs & (np.diff(self.steps) == 1) & network.one_way[network.link[edges]]
        D = np.zeros((count(pairs), 1, n))
        D[:, 0, self.states] = (network.spans[edges] / network.lengths[edges, None])[pairs]
        rows = Rows(self.steps[1:][pairs], -D, 0 * D[..., 0], None, D, True, [self.shape])
        return [rows] if len(D) else []

    def _positions(self, X: Array) -> Array:
        positions: Array = X[np.ix_(self.steps, self.states)]
        return positions

    def moved(self, X: Array, P: Array) -> Array:
        """X with its positions at their matches, and the other states by regression."""
        X, points, U = X.copy(), self.network.point(self.edges, self.s), self.at.U
        if within := self.shape.within:
            along = frames(self.network.spans[self.edges].T)[:, 0]
            aside = self.at.p - points
            aside -= along * row_dots(aside, along)[:, None]
            points = points + aside * (within / np.maximum(norms(aside), within))[:, None]
        multipliers = applied(U.swapaxes(1, 2), applied(U, points - self.at.p))
        X[self.steps] += applied(P[self.steps][..., self.states], multipliers)
        X[np.ix_(self.steps, self.states)] = points
        return X

    def straight_rows(self, n: int) -> list[Rows] | None:
        """The part of the route that the run is on as linear rows, if it is one straight line."""
        network = self.network
        parts = network.part[network.link]
        own = parts == parts[self.edges[0]]
        tips = np.concatenate((network.starts[own], network.ends[own]))
        frame = frames(network.spans[own][[network.lengths[own].argmax()]].T)
        along, *across = frame[0].dot(tips.T)
        if (
            not own[self.edges].all()
            or self.shape.within
            or np.ptp(
                np.sign(network.spans[own].dot(frame[0, 0])) * network.one_way[network.link[own]]
            )
            or np.ptp(across, axis=1).max() > COINCIDE * self.shape.rounding
        ):
            return None
        first, last = (
            np.tile(tips[i], (len(self.steps), 1)) for i in (along.argmin(), along.argmax())
        )
        return self._rows(n, frame, first, last) + self._forward_rows(n, own[self.edges[1:]])

    def edge_rows(self, n: int) -> list[Rows]:
        """The equalities that keep each step on the line of its edge, and then its two ends."""
        network, edges = self.network, self.edges
        frame, ends = frames(network.spans[edges].T), (network.starts[edges], network.ends[edges])
        return self._rows(n, frame, *ends) + self._forward_rows(n, edges[1:] == edges[:-1])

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
        """Slide along the route towards X. Whether some step is then on another edge."""
        at, before = self.at._replace(p=self._positions(X)), self.edges
        reach = float(np.abs(at.p - self.network.point(self.edges, self.s)).sum(axis=1).max())
        found = slide(self.network, at, self.edges[:, None], self.s[:, None], reach)
        self.edges, self.s = (part[:, 0] for part in found)
        self._go_forwards()
        return bool((self.edges != before).any())

    def jump(self, X: Array) -> None:
        """To the edges that are nearest to X, wherever they are."""
        self.edges = np.array([self.shape._nearest_edge(p) for p in self._positions(X)])


def lines_of(matches: list[Match], constraints: RunConstraints, X: Array) -> Array:
    """For each step the line of its first route that it is on, or −1."""
    lines = np.full(len(X), -1)
    for plan, steps in constraints.groups:
        for route in plan.system.routes[:1]:
            edges = np.full(len(X), -1)
            for found in (found for found in matches if found.shape is route):
                edges[found.steps] = found.edges
            points = X[np.ix_(steps, plan.system.geometric[route])]
            lines[steps] = route._lines_at(points, edges[steps])
    return lines[1:]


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
        X[np.ix_(found.steps, found.states)] = found.network.point(found.edges, found.s)
    X = _step_by_step(constraints, X, P)
    for found in matches:
        found.jump(X)
    return on_edges()
