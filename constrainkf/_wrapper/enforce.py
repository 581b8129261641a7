"""Enforcing a plan on the estimate that the filter's own code has made, and keeping the result."""

from __future__ import annotations

import numpy as np

from .._adapters.angles import turned_to, unwrapped
from .._constraints.tangents import Tangents
from .._diagnostics.record import Record
from .._errors import ConstraintError
from .._gating.constraints import contradicted
from .._gating.measurements import screen
from .._linalg.arrays import Array, Estimate, frozen, thawed
from .._step.context import Result
from .._step.output import Output
from .._step.plan import Plan
from .._step.recursion import advance, shaped
from .._step.update import NoUpdate, Prediction, Update
from .censoring import corrected
from .driver import Driver
from .state import State, Unconfined


def enforce(driver: Driver, plan: Plan, x: Array, P: Array, update: Update) -> None:
    """Constrain the x and P that this update has made, and put the output in the filter."""
    if driver.sides is not None and not (isinstance(update, NoUpdate) or driver.adapter.members):
        equalities = plan.certain.system.hard if driver.settings.feedback else None
        x, P, update = corrected(driver.kf, driver.sides, x, P, update, equalities)
    state, gate, flat = driver.state, driver.screening, x if x.ndim == 1 else x.ravel()
    history, estimate = state.history, (x.tobytes(), P.tobytes())
    record = Record(plan, before=estimate, after=estimate)
    record.prior, record.traces, record.censored = update.prior(P), update.traces, update.censored
    record.anchor = history.anchor if driver.settings.feedback else None
    tangents = screen(plan, update, P, record.anchor, gate) if gate else None
    if update.contradicts:
        plan.refuse_contradiction()

    new = state.enforced(record, update.is_prediction)
    # Under linear inequalities that hold, the stages would only add a tenth to the step's time.
    is_idle = plan.only_polyhedron and history.anchor and not history.tracks
    if not (is_idle and plan.system.contains(flat)):
        found = _run_stages(driver, plan, (flat, P), update, tangents, new, record)
        record.before, record.after = frozen(flat, P), frozen(found.x, found.P)
        new.left, new.latest = record.after, record.after[0]
        update.disturbed |= found.x is not flat or found.P is not P
        x, P = found.x if x is flat else found.x.reshape(x.shape), found.P
    if update.disturbed:
        driver.keep(new, (x, P), "prior" if update.is_prediction else "post")
    else:
        driver.keep(new)


def _run_stages(
    driver: Driver,
    plan: Plan,
    estimate: Estimate,
    update: Update,
    tangents: Tangents | None,
    new: State,
    record: Record,
) -> Result:
    """The output for a flat estimate. It completes the ``new`` state and its record."""
    (x, P), feedback, history = estimate, driver.settings.feedback, new.history

    # Which constraints apply? A soft one counts once for each prediction, and a gated one may fail.
    counts_once = plan.soft and feedback and not update.steady
    plan = plan.without(new.counted) if counts_once else plan
    record.source = plan = stated = turned_to(driver.kf, x, plan)
    if stated.shapes_output:
        stated.system.require_same_units(x, P)
    last, age = new.cycle.previous if plan.system.changes else None, new.cycle.age
    if stated.gated:
        earlier = unwrapped(driver.kf, np.frombuffer(last), x) if last else None, age
        tangents = tangents or stated.tangents(x, P)
        record.left_out = contradicted(
            stated, x, P, tangents, new.counted, record.prior, history.tracks, earlier
        )
        plan = stated.decided(record.left_out) if record.left_out else stated
    if counts_once:
        new.counted += tuple(c for c in plan.soft if c not in plan.system.muted)

    # First come the constraints that are fed back, and then those that only shape the output.
    found, internal, history = advance(plan, x, P, update, history, feedback, tangents)
    if plan.may_diverge and feedback and found.x is not x:
        driver.divergence.observe(found.x - x, P)
    if stated.shapes_output:
        previous = unwrapped(driver.kf, np.frombuffer(last), found.x) if last else None
        record.source = output = Output(stated, previous, age)
        passed = Output(plan, previous, age) if record.left_out else output
        found, history, record.edge = shaped(passed, (x, P), update, found, internal, history)
    elif history.tracks:
        history = history._replace(tracks=())

    record.iterations, record.enforced, record.implied = (
        found.iterations,
        found.enforced,
        found.implied,
    )
    new.history = history
    if internal[0] is not found.x or internal[1] is not found.P:
        new.internal = internal[0].copy(), internal[1].copy()
    return found


def enforce_steady(driver: Driver, plan: Plan, x: Array, P: Array, update: Update) -> None:
    """``enforce`` for a steady-state step, which leaves P as the constraints last made it.

    That P cannot say how to correct x, so the covariance from before they did stands in for it.
    """
    last = driver.state
    free = (
        thawed(last.record.before)[1] if last.record and P.tobytes() == last.record.after[1] else P
    )
    if update.is_prediction:  # it changes neither P nor the report
        enforce(driver, plan.without(plan.soft), x, free, update)
        state, x = driver.state, driver.adapter.read(driver.kf)[0]
        internal = state.internal and (state.internal[0], P.copy())
        driver.keep(
            last.but(left=frozen(x, P), internal=internal, history=state.history), (x, P), "prior"
        )
    elif plan.choices.hooks.sets_gain and not plan.is_bare:
        raise ConstraintError(
            f"method {driver.settings.method!r} replaces K at every step, so it cannot serve "
            "update_steadystate. Use method='projection' with weight='identity'."
        )
    else:
        enforce(driver, plan, x, free, update)


def confine(driver: Driver, plan: Plan, x: Array, P: Array, prediction: Prediction) -> None:
    """Project a prediction onto every constraint but the equalities. The report stays as it was."""
    last = driver.state
    unconfined = last.unconfined or Unconfined((x.flatten(), P.copy()), last.history.tracks)
    (enforce_steady if prediction.steady else enforce)(driver, plan.inequalities, x, P, prediction)
    latest = driver.state.latest if plan.system.changes else last.latest
    driver.keep(
        driver.state.but(record=last.record, latest=latest, confined=plan, unconfined=unconfined)
    )
