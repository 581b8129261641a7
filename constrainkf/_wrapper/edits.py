"""Noticing that other code has changed the filter's x or P, and working out what that means.

``noticed`` names the kind of ``Edit``, and ``EFFECTS`` says what each kind does to the state.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .._adapters.angles import unwrapped
from .._constraints.symmetry import is_symmetry
from .._gaussian.editing import carried, changed_states, own_transition, with_edit
from .._linalg.arrays import Array, Estimate, count, frozen, thawed
from .._linalg.roots import deviations
from .._step.following import after_edit
from .._step.history import History
from .._step.plan import Plan
from .state import Cycle, State


class Moment(Enum):
    """When an edit is found, which limits what it can mean."""

    BEFORE_PREDICTION = auto()
    BEFORE_UPDATE = auto()  # so it may be the user's own prediction
    OWN_CODE = auto()  # a subclass or a bank made it, as a part of the filter's work


BEFORE_PREDICTION, BEFORE_UPDATE, OWN_CODE = Moment


class Edit(Enum):
    ROUNDING = auto()  # too small to say anything, as when P is made symmetric
    ADJUSTMENT = auto()  # by the filter's own code
    PREDICTION = auto()  # by the filter's own F and Q, in place of a call of ``predict``
    OTHER_PREDICTION = auto()  # any other change of P in place of that call
    MOVE = auto()  # of x by up to a deviation, or a change of P
    NEW_START = auto()  # a move of x by more than a deviation
    UNDONE = auto()  # x and P are back at what they were before the last enforcement
    RESIZE = auto()  # states were added or removed


class _Change:
    """How the estimate in the filter differs from the output that we left there."""

    def __init__(self, state: State, kf: object, new: Estimate, plan: Plan, moment: Moment) -> None:
        assert state.left is not None
        self.last, self.old, self.new = state, thawed(state.left), new
        self.system = ((state.record and state.record.plan) or plan).system
        (x_old, P_old), (x, P) = self.old, new
        # The scale of a change: the larger of the deviations with and without the constraints.
        self.sigma, free = deviations(P_old), state.record and thawed(state.record.before)
        if free and len(free[0]) == len(x):
            self.sigma = np.maximum(self.sigma, deviations(free[1]))
        if state.internal:
            self.sigma = np.maximum(self.sigma, np.abs(state.internal[0] - x_old))
        # These are masks of the states. An angle that was only wrapped has not moved.
        self.moved, self.widened = changed_states((unwrapped(kf, x_old, x), P_old), new, self.sigma)
        self.jumped = self.moved & (np.abs(x - x_old) > np.minimum(self.sigma, deviations(P)))
        is_due = moment is BEFORE_UPDATE and not state.awaits_update
        self.F = own_transition(kf, P_old, P) if is_due else None
        # Before the first step, a new P is more likely the filter being set up.
        self.begins_step = self.F is not None or bool(
            is_due and state.record and count(self.widened)
        )
        self.kind = self._kind(moment)

    def _kind(self, moment: Moment) -> Edit:
        if self.F is not None:
            return Edit.PREDICTION
        if not (count(self.moved) or count(self.widened)):
            return Edit.ROUNDING
        if moment is OWN_CODE:
            return Edit.ADJUSTMENT
        # In a loop that otherwise calls ``predict``, a jump is more likely a new start.
        if self.begins_step and (self.last.cycle.by_hand or not count(self.jumped)):
            return Edit.OTHER_PREDICTION
        return Edit.NEW_START if count(self.jumped) else Edit.MOVE


def _carried_by_F(change: _Change, internal: Estimate) -> Estimate:
    assert change.F is not None
    return carried(internal, change.old, change.new, change.F)


def _as_given(change: _Change, internal: Estimate) -> Estimate:
    """The states that were changed are as given. The others keep their offset from the output."""
    return with_edit(internal, change.old, change.new, change.moved, change.widened)


class Effect(NamedTuple):
    """What a kind of edit does to what the wrapper remembers."""

    internal: Callable[[_Change, Estimate], Estimate]  # how the internal estimate follows it
    method_forgets: bool = False  # what it has learnt, and the last estimate that it truncated
    curves_forget: bool = False  # the last point on the nonlinear equalities


# Nothing is forgotten after a move that the constraints cannot see, such as a whole turn of an
# angle. UNDONE puts back what ``State.earlier`` holds, and RESIZE keeps only the last report.
EFFECTS = {
    Edit.ROUNDING: Effect(_as_given),
    Edit.ADJUSTMENT: Effect(_as_given),
    Edit.PREDICTION: Effect(_carried_by_F),
    Edit.OTHER_PREDICTION: Effect(_as_given),
    Edit.MOVE: Effect(_as_given, method_forgets=True),
    Edit.NEW_START: Effect(_as_given, method_forgets=True, curves_forget=True),
}


def noticed(
    state: State, kf: object, x: Array, P: Array, plan: Plan, moment: Moment
) -> tuple[Edit | None, State]:
    """The kind of edit that left this x and P in the filter, if any, and the state after it."""
    now = x.tobytes(), P.tobytes()
    if now == state.left:
        return None, state
    if state.left is None or list(map(len, now)) != list(map(len, state.left)):
        return Edit.RESIZE, State(
            left=now, record=state.record, cycle=Cycle(number=state.cycle.number)
        )
    state = state.but(confined=None, unconfined=None)
    if (earlier := state.earlier) and now == earlier.left:
        return Edit.UNDONE, state.but(
            left=now, internal=None, counted=earlier.counted, history=earlier.history
        )
    change = _Change(state, kf, (x.ravel(), P), plan, moment)
    return change.kind, _after(change, EFFECTS[change.kind])


def _after(change: _Change, effect: Effect) -> State:
    """The state after a change that has this effect."""
    state, history, now = change.last, change.last.history, frozen(*change.new)
    internal = state.internal and effect.internal(change, state.internal)
    if effect.method_forgets and count(change.moved) and change.system.n == len(change.sigma):
        x, move = change.old[0], change.new[0] - change.old[0]
        if not history.is_blank() and is_symmetry(change.system, x, move, change.sigma):
            history = history.shifted(move)
        elif not history.is_blank():
            history = History(anchor=None if effect.curves_forget else history.anchor)
    if state.history.tracks and change.kind is not Edit.PREDICTION:
        # A prediction by hand drives the vehicle along its route. Another edit only shifts it.
        drives = change.begins_step and (state.cycle.by_hand or not count(change.moved))
        outputs, internals = (change.old, change.new), (state.internal, internal)
        history = history._replace(
            tracks=after_edit(state.history.tracks, outputs, internals, drives)
        )
    if state.watch.rivals:
        drives = change.kind is Edit.OTHER_PREDICTION or change.kind is Edit.ADJUSTMENT
        state = state.but(watch=state.watch.edited(change.old, change.new, change.F, drives))
    if not change.begins_step:
        return state.but(
            left=now, internal=internal, history=history, latest=state.latest and now[0]
        )
    state = state.predicted(now, by_hand=True).but(internal=internal)
    return state if history is change.last.history else state.but(history=history)
