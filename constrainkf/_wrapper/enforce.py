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
from .state import State


def enforce(
    driver: Driver, plan: Plan, x_own: Array, P_own: Array, update: Update, stage: str
) -> None:
    """Constrain the filter's own x, flat or a column, and its P. ``stage`` is "prior" or "post"."""
    x = x_own if x_own.ndim == 1 else x_own.ravel()
    P = P_own
    if update.steady or plan.soft:
        plan, P = _given_the_past(driver, plan, P, update, stage)
    state, feedback = driver.state, driver.feedback
    found = plan.run(x, P, update, state.memory, state.anchor if feedback else None)
    if plan.may_diverge and feedback and found.x is not x:
        driver.divergence.observe(found.x - x, P)
    memory = state.memory if found.memory is None else found.memory
    anchor = (
        state.anchor if found.tangent_at is None else _moved(state.anchor, plan, *found.tangent_at)
    )

    source: Plan | Output = plan
    internal = None if feedback or (found.x is x and found.P is P) else (x, P)
    if plan.shapes_output:
        internal = internal or (found.x, found.P)
        source, found = _shape_output(driver, plan, found, x, P)

    x_new, P_new = found.x, found.P
    changed = x_new is not x or P_new is not P_own
    if update.steady and stage == "prior":  # such a prediction leaves P and the record alone
        P_new, internal = P_own, internal and (internal[0], P_own)
        record, latest = state.record, state.latest
    else:
        before = x.tobytes(), P.tobytes()
        after = (x_new.tobytes(), P_new.tobytes()) if changed else before
        # A prior that the filter has replaced needs no copy.
        prior = None if update.x_prior is x_own else (update.x_prior, update.P_prior)
        record, latest = (
            Record(source, found.iterations, found.enforced, prior, before, after),
            after[0],
        )
    if changed or update.disturbed:
        driver.write(x_new if x is x_own else x_new.reshape(x_own.shape), P_new, stage)
    resumed = internal and driver.internal(internal[0].copy(), internal[1].copy())
    driver.state = State(
        state.step,
        record,
        latest,
        state.previous,
        state.age,
        state.counted,
        resumed,
        memory,
        anchor,
    )


def _moved(anchor: Anchor | None, plan: Plan, x: Array, J: Array) -> Anchor:
    return Anchor(anchor and anchor.P, x.copy(), J, plan.system.nonlinear)


def _shape_output(
    driver: Driver, plan: Plan, found: Result, x: Array, P: Array
) -> tuple[Output, Result]:
    """Add the constraints that are not fed back to what the others ``found`` from x and P."""
    previous = driver.state.previous_x(len(x))
    if previous is not None and plan.system.changes:
        previous = unwrapped(driver.kf, previous, found.x)
    output = Output(plan, previous, driver.state.age)
    if not found.enforced:
        return output, found
    x, P, enforced = output.run(found.x, found.P, (x, P))
    return output, Result(x, P, iterations=found.iterations, enforced=enforced)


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
