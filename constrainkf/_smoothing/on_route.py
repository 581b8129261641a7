"""Putting a smoothed run on its routes: each step is matched to an edge, and moved there.

Smoothing again with those edges as constraints does worse, since a model of steady motion has to
brake to take a corner exactly. It is done only for a straight route, where it is exact.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._constraints.geometric import Geometric, frames
from .._errors import ConstraintError, warn
from .._geometry.network import Network
from .._linalg.arrays import Array
from .._linalg.stacks import applied
from .._step.output import Output
from .constraints import RunConstraints
from .failure import Unsmoothed
from .map_matching import Positions, match, slide
from .problem import Rows

# Of sliding along the route, for the sake of other constraints.
_ROUNDS = 12
# A covariance of positions is regularized by this fraction of its variance.
_REGULARIZATION = 1e-9
# Deviations by which a match may be worse than another part of the route, before a warning.
_ASTRAY = 20.0
# Points this many roundings of their coordinates apart are the same.
_COINCIDE = 16


def routes_of(constraints: RunConstraints) -> list[tuple[Geometric, Array, Array]]:
    """Each route that has no width, its states, and the steps at which it holds."""
    found: dict[Geometric, tuple[Array, list[Array]]] = {}
    for plan, steps in constraints.groups:
        for shape, states in plan.system.geometric.items():
            if not (shape.side or shape.within):
                found.setdefault(shape, (states, []))[1].append(steps)
    return [
        (shape, states, np.sort(np.concatenate(steps))) for shape, (states, steps) in found.items()
    ]


class Match:
    """Where on one route some steps are, given the run X and its covariances P without it."""

    def __init__(self, shape: Geometric, states: Array, steps: Array, X: Array, P: Array) -> None:
        self.shape, self.states, self.steps = shape, states, steps
        self.network = network = Network(shape.edges, _COINCIDE * shape.rounding)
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
        lost = self.at.costs(network.point(self.edges, self.s)[:, None])[:, 0] - least
        if network.part.any() and lost.max() > _ASTRAY**2:
            warn(
                f"{shape._label}: step {steps[lost.argmax()] - 1} is much nearer to a part of the "
                "route that does not touch the one that the run is on. Give lines that meet a "
                "vertex in common, as Shapely's node does, or smooth the stretches separately."
            )

    def _positions(self, X: Array) -> Array:
        positions: Array = X[np.ix_(self.steps, self.states)]
        return positions

    def moved(self, X: Array, P: Array) -> Array:
        """X with its positions at their matches, and the other states by regression."""
        X, points, U = X.copy(), self.network.point(self.edges, self.s), self.at.U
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
            or np.ptp(across, axis=1).max() > _COINCIDE * self.shape.rounding
        ):
            return None
        first, last = (
            np.tile(tips[i], (len(self.steps), 1)) for i in (along.argmin(), along.argmax())
        )
        return self._rows(n, frame, first, last)

    def edge_rows(self, n: int) -> list[Rows]:
        """The equalities that keep each step on the line of its edge, and then its two ends."""
        network, edges = self.network, self.edges
        return self._rows(
            n, frames(network.spans[edges].T), network.starts[edges], network.ends[edges]
        )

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
        return bool((self.edges != before).any())

    def jump(self, X: Array) -> None:
        """To the edges that are nearest to X, wherever they are."""
        self.edges = np.array([self.shape.edges.feet(p)[2].argmin() for p in self._positions(X)])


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
