"""Running a plan on the filter's estimate, and writing the result to the filter and its state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._adapters.angles import unwrapped
from .._diagnostics.record import Record, thawed
from .._errors import ConstraintError
from .._linalg.arrays import Array
from .._step.context import Anchor, Result
from .._step.output import Output
from .._step.plan import Plan
from .._step.update import Update
from .driver import Driver


def enforce(
    driver: Driver, plan: Plan, x_own: Array, P_own: Array, update: Update, stage: str
) -> None:
    """Constrain the filter's own x, flat or a column, and its P. ``stage`` is "prior" or "post"."""
    x = x_own if x_own.ndim == 1 else x_own.ravel()
    # A prior that the filter has replaced needs no copy.
    prior = None if update.x_prior is x_own else (update.x_prior, update.P_prior)
    if plan.only_polyhedron and not (update.steady or update.disturbed) and plan.system.contains(x):
        state, same = driver.state, (x.tobytes(), P_own.tobytes())
        record = Record(plan, 1, True, prior, same, same)
        driver.state = state.enforced(record, None, state.memory, state.anchor)
        return

    P = P_own
    if update.steady or plan.soft:
        plan, P = _given_the_past(driver, plan, P, update, stage)
    state, feedback = driver.state, driver.feedback
    found = output = plan.run(x, P, update, state.memory, state.anchor if feedback else None)
    if plan.may_diverge and feedback and found.x is not x:
        driver.divergence.observe(found.x - x, P)
    source: Plan | Output = plan
    going_on = None if feedback or (found.x is x and found.P is P) else (x, P)
    if plan.shapes_output:
        going_on = going_on or (found.x, found.P)
        source, output = _shape_output(driver, plan, found, x, P)

    x_new, P_new = output.x, output.P
    changed = x_new is not x or P_new is not P_own
    before, after = (x.tobytes(), P.tobytes()), (x_new.tobytes(), P_new.tobytes())
    steady_prediction = update.steady and stage == "prior"  # which leaves P and the record alone
    if steady_prediction:
        P_new, going_on = P_own, going_on and (going_on[0], P_own)
    if changed or update.disturbed:
        driver.write(x_new if x is x_own else x_new.reshape(x_own.shape), P_new, stage)

    internal = going_on and driver.internal(going_on[0].copy(), going_on[1].copy())
    memory = state.memory if found.memory is None else found.memory
    anchor = state.anchor
    if found.tangent_at is not None:
        point, J = found.tangent_at
        anchor = Anchor(anchor and anchor.P, point.copy(), J, plan.system.nonlinear)
    if steady_prediction:
        driver.state = replace(state, internal=internal, memory=memory, anchor=anchor)
    else:
        record = Record(source, found.iterations, output.enforced, prior, before, after)
        driver.state = state.enforced(record, internal, memory, anchor)


def _shape_output(
    driver: Driver, plan: Plan, found: Result, x: Array, P: Array
) -> tuple[Output, Result]:
    """Add the constraints that are not fed back to what the others ``found`` from x and P."""
    previous = driver.state.previous_x(len(x)) if plan.system.changes else None
    if previous is not None:
        previous = unwrapped(driver.kf, previous, found.x)
    output = Output(plan, previous, driver.state.age)
    if not found.enforced:
        return output, found
    x, P, enforced = output.run(found.x, found.P, (x, P))
    return output, Result(x, P, enforced=enforced)


def _given_the_past(
    driver: Driver, plan: Plan, P: Array, update: Update, stage: str
) -> tuple[Plan, Array]:
    """Soft constraints count once a step, and a steady filter keeps its P from step to step."""
    soft, last, counted = plan.soft, driver.state.record, driver.state.counted
    if update.steady and stage == "prior":
        plan = plan.without(soft)
    elif update.steady and plan.choices.hooks.sets_gain:
        raise ConstraintError(
            f"method {driver.settings.method!r} replaces K at every step, so it cannot serve "
            "update_steadystate. Use method='projection' with weight='identity'."
        )
    elif soft and driver.feedback:
        if stage == "post" and last is not None and last.undone_by(update.P_prior):
            counted = ()
        plan = plan.without(counted)
        counted += tuple(c for c in soft if c not in plan.system.muted)
        driver.state = replace(driver.state, counted=counted)
    if update.steady and last is not None and np.array_equal(P, thawed(last.after)[1]):
        P = thawed(last.before)[1]  # the constrained P no longer says how to correct x
    return plan, P
