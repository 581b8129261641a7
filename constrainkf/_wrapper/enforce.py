"""From the filter's own estimate to the output estimate, and the wrapper's next state."""

from __future__ import annotations

import numpy as np

from .._adapters.angles import turned_to, unwrapped
from .._constraints.base import Constraint
from .._diagnostics.record import Record
from .._errors import ConstraintError, warn
from .._gating.constraints import contradicted
from .._gating.measurements import screen
from .._linalg.arrays import Array, frozen, thawed
from .._step.output import Output
from .._step.plan import Plan
from .._step.recursion import advance, shaped
from .._step.update import Update
from .driver import Driver
from .state import State, Unconfined

Enforced = tuple[Array, Array, State]
_CONTRADICTION = (
    "S is singular, and z contradicts it: a measurement without noise differs from what the filter "
    "or a constraint already fixes. Give it a positive variance in R, or pass it as NaN."
)


def enforce(driver: Driver, plan: Plan, x: Array, P: Array, update: Update) -> Enforced:
    """The output for a flat x and its P, which are the same arrays if nothing had to change."""
    state, feedback, gate = driver.state, driver.settings.feedback, driver.settings.gate
    counted, history, prior = state.counted, state.history, update.prior(P)
    anchor = history.anchor if feedback else None  # where P was last flattened
    tangents = screen(plan, update, P, anchor, gate) if gate else None
    if update.contradicts:
        if plan.choices.on_failure == "raise":
            raise ConstraintError(_CONTRADICTION)
        warn(_CONTRADICTION)
    if plan.only_polyhedron and history.anchor and not history.tracks and plan.system.contains(x):
        record = Record(plan, prior, same := (x.tobytes(), P.tobytes()), same, update.traces)
        return x, P, state.enforced(record, update.is_prediction, None, history, counted)

    plan = turned_to(driver.kf, x, plan)
    counts_once = plan.soft and feedback and not update.steady  # for each prediction
    plan = stated = plan.without(counted) if counts_once else plan
    left_out: tuple[Constraint, ...] = ()
    if stated.gated:
        tangents = tangents or stated.tangents(x, P)
        left_out = contradicted(stated, x, P, tangents, counted, prior, history.tracks, anchor)
        plan = stated.decided(left_out) if left_out else stated
    if counts_once:
        counted += tuple(c for c in plan.soft if c not in plan.system.muted)
    found, internal, history = advance(plan, x, P, update, history, feedback, tangents)
    if plan.may_diverge and feedback and found.x is not x:
        driver.divergence.observe(found.x - x, P)

    output = edge = None
    if stated.shapes_output:
        last = state.previous if plan.system.changes else None
        previous = unwrapped(driver.kf, np.frombuffer(last), found.x) if last else None
        output = Output(stated, previous, state.age)
        passed = Output(plan, previous, state.age) if left_out else output
        found, history, edge = shaped(passed, (x, P), update, found, internal, history)
    elif history.tracks:
        history = history._replace(tracks=())

    record = Record(
        output or stated, prior, frozen(x, P), frozen(found.x, found.P), update.traces, edge,
        anchor, left_out, found.iterations, found.enforced, found.implied,
    )  # fmt: skip
    differs = internal[0] is not found.x or internal[1] is not found.P
    hidden = (internal[0].copy(), internal[1].copy()) if differs else None
    return found.x, found.P, state.enforced(record, update.is_prediction, hidden, history, counted)


def confine(driver: Driver, plan: Plan, x: Array, P: Array, update: Update) -> Enforced:
    """The output for a prediction under every constraint but the equalities, by projection.

    The report stays that of the last update.
    """
    last = driver.state
    if plan.is_linear and plan.system.contains(x):
        return x, P, last.but(confined=plan)
    own = enforce_steady if update.steady else enforce
    x_new, P_new, state = own(driver, plan.inequalities, x, P, update)
    latest = state.latest if plan.system.changes else last.latest
    before = last.unconfined or Unconfined((x.copy(), P.copy()), last.history.tracks)
    state = state.but(record=last.record, latest=latest, confined=plan, unconfined=before)
    return x_new, P_new, state


def enforce_steady(driver: Driver, plan: Plan, x: Array, P: Array, update: Update) -> Enforced:
    """A steady-state step leaves P as the constraints made it, which cannot say how to correct x.

    So the covariance before they did stands in for it.
    """
    last, free = driver.state, P
    if last.record and P.tobytes() == last.record.after[1]:
        free = thawed(last.record.before)[1]
    if update.is_prediction:  # it changes neither P nor the report
        x, _, state = enforce(driver, plan.without(plan.soft), x, free, update)
        internal = state.internal and (state.internal[0], P.copy())
        return x, P, last.but(left=frozen(x, P), internal=internal, history=state.history)
    if plan.choices.hooks.sets_gain and not plan.is_bare:
        raise ConstraintError(
            f"method {driver.settings.method!r} replaces K at every step, so it cannot serve "
            "update_steadystate. Use method='projection' with weight='identity'."
        )
    return enforce(driver, plan, x, free, update)
