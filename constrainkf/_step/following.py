"""The stage for routes with a velocity: their tracks go on, and the other states follow them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._constraints.route import Route
from .._errors import ConstraintError
from .._following.track import Track, followed
from .._gaussian.conditioning import condition
from .._linalg.arrays import Array, Estimate, count
from .._linalg.dense import identity, whitening
from .._linalg.roots import deviations, generalized_inverse
from .branch_and_bound import Held
from .plan import Plan

Tracks = tuple[Track, ...]


class Followed(NamedTuple):
    """A whole estimate on the routes, and the edge of each that it is on."""

    x: Array
    P: Array
    held: Held


def moving(route: Route, estimate: Estimate) -> Estimate:
    """The part of an estimate that is the position and its rates."""
    states = route._moving_states(len(estimate[1]))
    return estimate[0].take(states), estimate[1].take(states, 0).take(states, 1)


def track_of(route: Route, tracks: Tracks) -> Track | None:
    return next((track for track in tracks if route._same(track.route)), None)


def _with(estimate: Estimate, states: Array, own: Estimate) -> Estimate:
    """The estimate with ``own`` for some of its states, and the others moved by regression."""
    if len(states) == len(estimate[0]):  # there are no others
        order = states.argsort()
        P = own[1].take(order, 0).take(order, 1)
        return own[0].take(order), 0.5 * (P + P.T)
    (x, P), rows = estimate, estimate[1].take(states, 0)
    block = rows.take(states, 1)
    inverse = generalized_inverse(block) if (U := whitening(block)) is None else U.T.dot(U)
    gain = rows.T.dot(inverse)
    gain[states] = identity(len(states))
    x, P = x + gain.dot(own[0] - x[states]), P + gain.dot(own[1] - block).dot(gain.T)
    x[states], P[states[:, None], states] = own
    return x, 0.5 * (P + P.T)


def follow(
    plan: Plan,
    tracks: Tracks,
    prior: Estimate,
    posterior: Estimate,
    found: Estimate,
    internal: Estimate,
) -> tuple[Followed, Tracks]:
    """Move each route's track on from the prior to the posterior, and put ``found`` on the road.

    ``found`` is the posterior under the other constraints, which feed ``internal`` back.
    """
    if plan.system.equalities is not None:  # such as a stop, which the tracks must hear of too
        posterior = condition(*posterior, plan.system.equalities)
    held, kept = [], []
    for route in plan.follows:
        if route.velocity is None:
            raise ConstraintError(
                f"{route._label}: a filter needs velocity= to keep to one_way streets. Pass the "
                "indices of the position's rates, or use smooth, which does without them."
            )
        track = track_of(route, tracks)
        there, terms = followed(route, track, moving(route, prior), moving(route, posterior))
        found = _with(found, route._moving_states(plan.system.n), (there.x, there.P))
        held.append((route, there.edge))
        kept.append(Track.of(route, moving(route, internal), terms))
    return Followed(*found, tuple(held)), tuple(kept)


def after_edit(
    tracks: Tracks,
    output: tuple[Estimate, Estimate],
    internal: tuple[Estimate | None, Estimate | None],
    is_prediction: bool,
) -> Tracks:
    """The tracks after an edit of the estimates. A move of over a deviation ends a track.

    ``output`` and ``internal`` each hold an estimate before the edit and the one after it.
    """
    kept = []
    for track in tracks:
        route = track.route
        shown, given = (moving(route, estimate) for estimate in output)
        old, new = (moving(route, internal[i] or output[i]) for i in range(2))
        if is_prediction:
            kept.append(Track.of(route, new, replace(track, free=shown).terms(given)))
        elif not count(np.abs(given[0] - shown[0]) > deviations(old[1])):
            # The next step takes the user's change of P for noise, and so widens the terms too.
            unwidened = new[0], new[1] - (given[1] - shown[1])
            moved = Track.of(route, unwidened, track.terms(old))
            kept.append(moved.shifted(given[0] - shown[0]))
    return tuple(kept)
