"""Noticing that other code has changed x or P, and working out what that means."""

from __future__ import annotations

import numpy as np

from .._adapters.angles import unwrapped
from .._constraints.symmetry import is_symmetry
from .._gaussian.editing import carried, changed_states, is_prediction, with_edit
from .._linalg.arrays import Array, Estimate, count, thawed
from .._linalg.roots import deviations
from .._step.following import after_edit
from .._step.history import History
from .._step.plan import Plan
from .state import State

# An edit that moves a state further than this, in deviations, starts a new track.
_JUMP = 1.0


def noticed(
    state: State, kf: object, x: Array, P: Array, plan: Plan, may_predict: bool, may_restart: bool
) -> State:
    """The state, given that the filter now holds x and P. It is the same one if we left them.

    The edit ``may_predict`` if it comes just before an update, and ``may_restart`` the track if it
    is the user's, and not a part of the filter's own work.
    """
    now = x.tobytes(), P.tobytes()
    if now == state.left:
        return state
    if state.left is None:
        return state.but(left=now)
    if list(map(len, now)) != list(map(len, state.left)):  # states were added or removed
        return State(now, record=state.record, step=state.step)
    if state.earlier and now == state.earlier[0]:  # the last enforcement was undone
        _, counted, history = state.earlier
        return state.but(left=now, internal=None, counted=counted, history=history, confined=None)

    x, output = x.ravel(), thawed(state.left)
    state = state.but(confined=None, unconfined=None)
    may_predict = may_predict and not state.awaits_update
    if may_predict and (F := _own_transition(kf, output[1], P)) is not None:
        internal = state.internal and carried(state.internal, output, (x, P), F)
        return state.predicted(now, by_hand=True).but(internal=internal)

    # By the filter's own measure, an angle that was wrapped has not changed.
    turns = unwrapped(kf, output[0], x) - output[0]
    sigma = _deviations(state, output)
    moved, widened = changed_states((output[0] + turns, output[1]), (x, P), sigma)
    internal = state.internal and with_edit(state.internal, output, (x, P), moved, widened)
    predicts = may_predict and state.record is not None and count(widened)
    history = state.history
    # In a loop that calls ``predict``, a new x and P are more likely a new start.
    if may_restart and not (predicts and state.by_hand):
        jumped = moved & (np.abs(x - output[0]) > _JUMP * np.minimum(sigma, deviations(P)))
        plan = (state.record and state.record.plan) or plan
        if count(jumped) or not predicts:
            history = _after_move(history, plan, output[0], x, sigma, count(moved), count(jumped))
    if tracks := state.history.tracks:
        by_hand = bool(predicts and (state.by_hand or not count(moved)))
        tracks = after_edit(tracks, (output, (x, P)), (state.internal, internal), by_hand)
        history = history._replace(tracks=tracks)
    if predicts:
        return state.predicted(now, by_hand=True).but(internal=internal, history=history)
    return state.but(left=now, internal=internal, history=history, latest=state.latest and now[0])


def _own_transition(kf: object, before: Array, P: Array) -> Array | None:
    """The filter's F, if P is what its own F and Q predict from the covariance ``before``."""
    F, Q = (np.asarray(getattr(kf, name, None)) for name in "FQ")
    usable = F.shape == P.shape and Q.shape in (P.shape, ()) and object not in (F.dtype, Q.dtype)
    return F if usable and is_prediction(before, P, F, Q) else None


def _deviations(state: State, output: Estimate) -> Array:
    """The scale of an edit: the larger of the deviations with and without the constraints."""
    sigma, free = deviations(output[1]), state.record and thawed(state.record.before)
    if free and len(free[0]) == len(sigma):
        sigma = np.maximum(sigma, deviations(free[1]))
    return np.maximum(sigma, np.abs(state.internal[0] - output[0])) if state.internal else sigma


def _after_move(
    history: History, plan: Plan, old: Array, new: Array, sigma: Array, moved: int, jumped: int
) -> History:
    """A move that the constraints can see makes the method forget, and a jump the curves too."""
    if not moved or history.is_blank() or plan.system.n != len(new):
        return history
    if is_symmetry(plan.system, old, new - old, sigma):
        return history.shifted(new - old)
    return History(anchor=None if jumped else history.anchor)
