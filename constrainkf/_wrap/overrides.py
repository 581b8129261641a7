"""A subclass's own ``predict`` and ``update``, which may take any arguments and do anything."""

from __future__ import annotations

from typing import Any

from .._filters.adapter import Call
from .._filters.known import OverrideDiffers
from .driver import Driver


def predict(driver: Driver, wrapper: Any, call: Call) -> Any:
    plan = driver.queue[-1] if driver.queue else driver.plan
    if plan is None:
        return driver.bare(call)
    return driver.guarded(driver.run_prediction, call, plan, deep=True)


def update(driver: Driver, wrapper: Any, call: Call) -> Any:
    plan = driver.choose(call)
    if plan is None:
        return driver.bare(call)

    def run(call: Call, stacks: bool) -> Any:
        kf, (x, P) = driver.kf, driver.resumed()
        predicted = vars(kf).get("P_prior")
        update = driver.adapter._update(kf, call, plan, x, P, stacks)
        if vars(kf).get("P_prior") is not predicted:  # it predicted too
            driver.counted = ()
        driver.enforce(plan, *driver.checked(plan, call), update, "post")
        if update.owed:
            raise OverrideDiffers
        return update.result

    if plan.choices.hooks.stacks:
        try:
            return driver.guarded(run, call, True, deep=True)
        except OverrideDiffers:
            pass
    return driver.guarded(run, call, False, deep=True)
