"""From the filter's own estimate to the output estimate, and the wrapper's next state."""

from __future__ import annotations

import numpy as np

from .._adapters.angles import unwrapped
from .._diagnostics.record import Record
from .._errors import ConstraintError
from .._gating.constraints import contradicted
from .._gating.measurements import screen
from .._linalg.arrays import Array, frozen, thawed
from .._step.output import Output
from .._step.plan import Plan
from .._step.recursion import advance, shaped
from .._step.update import Update
from .driver import Driver
from .state import State

Enforced = tuple[Array, Array, State]


def enforce(driver: Driver, plan: Plan, x: Array, P: Array, update: Update) -> Enforced:
    """The output for a flat x and its P, which are the same arrays if nothing had to change."""
    state, feedback, gate = driver.state, driver.settings.feedback, driver.settings.gate
    counted, prior = state.counted, update.prior(P)
    anchor, tracks = state.history.anchor, state.history.tracks
    held = anchor if feedback else None  # where P was last flattened
    tangents = screen(plan, update, P, held, gate) if gate else None
    if plan.only_polyhedron and anchor and not tracks and plan.system.contains(x):
        record = Record(plan, prior, same := frozen(x, P), same, update.traces)
        return x, P, state.enforced(record, update.is_prediction, None, state.history, counted)

    counts_once = plan.soft and feedback and not update.steady  # for each prediction
    stated = plan.without(counted) if counts_once else plan
    if left_out := stated.gated:
        tangents = tangents or stated.tangents(x, P)
        left_out = contradicted(stated, x, P, tangents, counted, prior, tracks, held)
    plan = stated.decided(left_out) if left_out else stated
    if counts_once:
        counted += tuple(c for c in plan.soft if c not in plan.system.muted)
    found, internal, history = advance(plan, x, P, update, state.history, feedback, tangents)
    if plan.may_diverge and feedback and found.x is not x:
        driver.divergence.observe(found.x - x, P)

    source: Plan | Output = stated
    edge = None
    if stated.shapes_output:
        previous = np.frombuffer(state.previous) if state.previous and plan.system.changes else None
        previous = None if previous is None else unwrapped(driver.kf, previous, found.x)
        source = Output(stated, previous, state.age)
        output = Output(plan, previous, state.age) if left_out else source
        found, history, edge = shaped(output, (x, P), update, found, internal, history)
    elif tracks:
        history = history._replace(tracks=())

    record = Record(
        source, prior, frozen(x, P), frozen(found.x, found.P), update.traces, edge,
        held, left_out, found.iterations, found.enforced, found.implied,
    )  # fmt: skip
    differs = internal[0] is not found.x or internal[1] is not found.P
    hidden = (internal[0].copy(), internal[1].copy()) if differs else None
    return found.x, found.P, state.enforced(record, update.is_prediction, hidden, history, counted)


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
    if plan.choices.hooks.sets_gain:
        raise ConstraintError(
            f"method {driver.settings.method!r} replaces K at every step, so it cannot serve "
            "update_steadystate. Use method='projection' with weight='identity'."
        )
    return enforce(driver, plan, x, free, update)
