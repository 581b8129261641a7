"""Keeping a run on its routes: each step is matched to an edge, whose rows are linear.

At first the edges count as whole lines, so that a state can slide past many vertices at once. Then
they get their ends, and a state that rests on a vertex tries the next edge. From there on each
answer is feasible, and no worse than the last.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._constraints.places import Place, frames
from .._errors import ConstraintError
from .._math.rows import Array
from .._math.stacks import applied
from .._step.shown import settled
from .faults import Unsmoothed
from .rows import Rows
from .rules import Rules

_ROUNDS = 12  # of each kind


class _Match:
    """The edge of one route at each of some steps."""

    def __init__(self, place: Place, states: Array, steps: Array) -> None:
        self.place, self.states, self.steps = place, states, steps
        self.frames, self.edges = frames(place.edges.spans), np.full(len(steps), -1)

    def to_nearest(self, X: Array) -> bool:
        feet, before = self.place.edges.feet, self.edges
        self.edges = np.array([feet(p)[2].argmin() for p in X[self.steps][:, self.states]])
        return bool((self.edges != before).any())

    def past_vertices(self, X: Array, sigma: Array) -> bool:
        edges, points, moved = self.place.edges, X[self.steps][:, self.states], False
        tips = np.array((edges.starts.T[self.edges], edges.ends.T[self.edges]))
        off = np.abs(tips - points).max(axis=2)
        resting = off.min(axis=0) < 1e-6 * sigma[self.states].min()
        for k in np.flatnonzero(resting).tolist():
            vertex = tips[off[:, k].argmin(), k, :, None]
            (meeting,) = np.nonzero(
                (edges.starts == vertex).all(axis=0) | (edges.ends == vertex).all(axis=0)
            )
            self.edges[k] = meeting[(meeting.searchsorted(self.edges[k]) + 1) % len(meeting)]
            moved |= len(meeting) > 1
        return moved

    def rows(self, n: int, ended: bool) -> list[Rows]:
        edges, frame = self.place.edges, self.frames[self.edges]
        C = np.zeros((*frame.shape[:2], n))
        C[..., self.states] = frame
        start, end = (applied(frame, tips.T[self.edges]) for tips in (edges.starts, edges.ends))
        owners = [self.place] * 2
        across = Rows(self.steps, C[:, 1:], start[:, 1:], owners=owners)
        between = np.column_stack((-start[:, 0], end[:, 0]))
        along = Rows(self.steps, C[:, :1] * [[-1], [1]], between, limits=True, owners=owners)
        return [across, along] if ended else [across]


def _onto_places(rules: Rules, X: Array, sigma: Array) -> Array:
    """Each state at its nearest feasible one, which keeps the ends of its edge within reach."""
    X, P = X.copy(), np.diag(sigma**2)
    for plan, steps in rules.groups:
        if plan.system.places and (plan.system.fed_back or len(plan.system.places) > 1):
            hard = plan.projection()
            for k in steps.tolist():
                try:
                    X[k] = settled(hard, X[k], P)[0]
                except ConstraintError as error:
                    raise Unsmoothed(type(error)(f"step {k - 1}: {error}"), X) from None
    return X


def along_routes(
    rules: Rules, X: Array, sigma: Array, solve: Callable[[Array, list[Rows]], Array]
) -> Array:
    """``solve`` takes a start and more rows, and X is its answer without any."""
    matches = [
        _Match(place, states, steps)
        for plan, steps in rules.groups
        for place, states in plan.system.places.items()
        if not (place.side or place.within)
    ]

    def again(X: Array, ended: bool) -> Array:
        return solve(X, [rows for match in matches for rows in match.rows(len(sigma), ended)])

    if not matches:
        return X
    with suppress(Unsmoothed):  # whole lines can contradict what the edges would not
        for _ in range(_ROUNDS):
            if not any([match.to_nearest(X) for match in matches]):  # noqa: C419
                break
            X = again(X, False)
    X = _onto_places(rules, X, sigma)
    for match in matches:
        match.to_nearest(X)
    X = again(X, True)
    for _ in range(_ROUNDS):
        if not any([match.past_vertices(X, sigma) for match in matches]):  # noqa: C419
            break
        X, before = again(X, True), X
        if (np.abs(X - before) < 1e-5 * sigma).all():
            break
    return X
