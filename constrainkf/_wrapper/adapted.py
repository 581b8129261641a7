"""The steps of a filter that only its adapter knows, through the public half of ``Adapter``."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from .._adapters.adapter import Call
from .._adapters.call import FilterCall
from .._adapters.opaque import Function, OpaqueUpdate, peek
from .._step.context import Estimate
from .._step.plan import Plan
from .._step.update import NoUpdate
from .driver import Driver
from .members import constrained_members
from .step import conclude, constrained_result


def through_adapter(driver: Driver, call: Call, enforce: Any = lambda prior: False) -> Function:
    """The method. The adapter goes around its own class's code, and not around an override."""
    owner, name, _, _ = call
    adapter, function = driver.adapter, getattr(owner, name)
    if adapter.base is not None and function is not getattr(adapter.base, name, None):
        return function  # type: ignore[no-any-return]
    return lambda kf, /, *args, **kwargs: adapter.around(
        FilterCall(kf, (owner, name, args, kwargs), driver.plan_for, enforce)
    )


def _step(driver: Driver, kf: Any, call: Call, plan: Plan, stage: str) -> Any:
    adapter, (_, name, args, kwargs), earlier = driver.adapter, call, driver.record
    x, P = (part.copy() for part in driver.resumed())
    update, predicted = OpaqueUpdate(adapter, kf, x, P), vars(kf).get("P_prior")
    since = driver.past
    unconstrained: list[Estimate | None] = []  # each time that the constraints are enforced

    def enforce(prior: Estimate | None) -> bool:
        if prior is not None:
            update.x_prior, update.P_prior = prior
        moved_on = name in adapter.predictions or vars(kf).get("P_prior") is not predicted
        if driver.record is earlier and moved_on:
            driver.counted = ()
            driver.predicted(since)
        own = plan if adapter.members is None else plan.projection()
        if stage == "post" and own is plan:
            unconstrained.append(conclude(driver, own, call, update, stage, earlier))
        elif stage == "post" or driver.early:
            still = NoUpdate(driver.read(plan, call)[0], P)
            unconstrained.append(conclude(driver, own, call, still, stage, earlier))
        else:
            driver.read(plan, call)
        return stage == "post" or driver.early

    function = through_adapter(driver, call, enforce)
    with nullcontext() if adapter.members is None else constrained_members(driver, plan):
        seen = peek(args[0] if args else kwargs.get("z")) if stage == "post" else None
        update.run(function, args, kwargs, seen, lay_out=adapter.base is not None)
        enforce(None)
    return constrained_result(driver, update.result, unconstrained[0] if unconstrained else None)


def _route(driver: Driver, wrapper: Any, call: Call, plan: Plan | None, stage: str) -> Any:
    # Without a base, the class has no constraining one beneath it.
    kf = driver.kf if driver.adapter.base is None else wrapper
    if plan is None:
        return getattr(call[0], call[1])(kf, *call[2], **call[3])
    own = driver.follow(plan)
    try:
        return _step(driver, kf, call, plan, stage)
    finally:
        driver.leave(plan, own)


def predict(driver: Driver, wrapper: Any, call: Call) -> Any:
    return _route(driver, wrapper, call, driver.queue[-1] if driver.queue else driver.plan, "prior")


def update(driver: Driver, wrapper: Any, call: Call) -> Any:
    return _route(driver, wrapper, call, driver.choose(call), "post")
