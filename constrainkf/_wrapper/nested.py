"""Steps whose code may take steps of its own: those of a subclass, a bank or another class."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._adapters.attributes import Saved
from .._adapters.call import Call
from .._adapters.noise import measurement_size, short_forms, written_out
from .._adapters.opaque import peek
from .._adapters.overrides import OverrideDiffers
from .._step.plan import Plan
from . import step
from .driver import Driver
from .members import constrained_members

Step = Callable[[Driver, Call, Plan], object]


def predict(driver: Driver, call: Call) -> object:
    plan = driver.upcoming_plan()
    if plan is None and short_forms(driver.kf, np.size(getattr(driver.kf, "x", ()))):
        plan = driver.bare_plan()
    return _under(driver, call, plan, step.predict)


def update(driver: Driver, call: Call) -> object:
    kf = driver.kf
    Q, R = kf.__dict__.get("Q"), kf.__dict__.get("R")
    if type(Q) is not np.ndarray or type(R) is not np.ndarray or Q.ndim + R.ndim < 4:
        # An override may pass on a z of another size than the filter declares.
        seen, m = peek(call), measurement_size(kf)
        m *= seen is None or seen[0].size == m
        if short := short_forms(kf, np.size(getattr(kf, "x", ())), m):
            with written_out(kf, short):
                return update(driver, call)
    plans, plan = driver.plans, driver.take_plan(call)
    if plan is None:
        seen = peek(call)
        has_gaps = seen is not None and seen[1] is not None
        return _under(driver, call, driver.bare_plan() if has_gaps else None, step.update)
    if plan.stacks and not driver.settings.gate and _may_stack(driver, call, plan):
        return _under(driver, call, plan, _stacked_if_possible)
    if plan is plans.current and driver.stock and not plans.queue:  # inner steps follow it anyway
        return step.update(driver, call, plan)
    return _under(driver, call, plan, step.update)


def _under(driver: Driver, call: Call, plan: Plan | None, take: Step) -> object:
    """Take the step, and have those inside it follow the same plan."""
    if plan is None:
        return call.run()
    with driver.plans.following(plan):
        if driver.adapter.members is None:
            return take(driver, call, plan)
        with constrained_members(driver, plan):
            return take(driver, call, plan.projection())


def _may_stack(driver: Driver, call: Call, plan: Plan) -> bool:
    """With other constraints than linear equalities, the override would not see them hold."""
    return (
        driver.stock is not None
        and driver.stock is driver.adapter.base
        and not driver.is_filterpys(call)
        and not (plan.system.linear_inequalities or plan.system.nonlinear)
    )


def _stacked_if_possible(driver: Driver, call: Call, plan: Plan) -> object:
    """Offer an override the stacked rows. If it will not have them, start again without."""
    state, saved = driver.state, Saved(driver.kf)
    try:
        return step.update(driver, replace(call, kf=driver.kf, stacks=True), plan)
    except OverrideDiffers:
        driver.undo(state, saved)
    return step.update(driver, call, plan)
