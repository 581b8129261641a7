"""Steps whose code may take steps of its own: those of a subclass, a bank or another class."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .._adapters.attributes import Saved
from .._adapters.call import Call
from .._adapters.overrides import OverrideDiffers
from .._step.plan import Plan
from . import step
from .driver import Driver
from .members import constrained_members

Step = Callable[[Driver, Call, Plan], object]


def predict(driver: Driver, call: Call) -> object:
    return _under(driver, call, driver.plans.upcoming(), step.predict)


def update(driver: Driver, call: Call) -> object:
    plans, plan = driver.plans, driver.take_plan(call)
    if plan and plan.stacks and not driver.settings.gate and _may_stack(driver, call, plan):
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
