"""Running the code of a filter that only its adapter knows, through ``Adapter.around``."""

from __future__ import annotations

from collections.abc import Callable

from .._adapters.call import Call, FilterCall, Function
from .._adapters.opaque import OpaqueUpdate, peek
from .._adapters.results import constrained_result
from .._linalg.arrays import Array, Estimate
from .._step.update import Update
from .driver import Driver

# What ``FilterCall.enforce`` does, given the prior if the adapter knows it.
Enforce = Callable[[Estimate | None], bool]


def through_adapter(driver: Driver, call: Call, enforce: Enforce = lambda prior: False) -> Function:
    """The method. The adapter goes around its own class's code, and not around an override."""
    adapter = driver.adapter
    if adapter.base is not None and call.function is not getattr(adapter.base, call.name, None):
        return call.function
    # By default, a prediction is free of the equalities.
    is_free = call.name not in (*adapter.updates, *adapter.batches)
    is_free &= driver.settings.constrain_prediction is None
    return lambda kf, /, *args, **kwargs: adapter.around(
        FilterCall(
            Call(kf, call.function, call.name, args, kwargs), driver.plans.get, enforce, is_free
        )
    )


def predict(driver: Driver, call: Call, end: Callable[[], Estimate | None]) -> object:
    """Returns the method's result. The adapter may ``end`` the step early."""
    before: Estimate | None = None

    def enforce(prior: Estimate | None) -> bool:
        nonlocal before
        found = end()
        before = before or found
        return driver.settings.constrain_prediction is not False

    result = through_adapter(driver, call, enforce)(call.kf, *call.args, **call.kwargs)
    return constrained_result(driver.adapter, driver.kf, result, before)


def update(
    driver: Driver, call: Call, x: Array, P: Array, end: Callable[[Update], Estimate | None]
) -> Update:
    """From the prior x and P. The adapter may ``end`` the step early."""
    adapter, before = driver.adapter, None
    done = OpaqueUpdate(adapter, call, x.copy(), P.copy())

    def enforce(prior: Estimate | None) -> bool:
        nonlocal before
        if prior is not None:
            done.x_prior, done.P_prior = prior
        found = end(done)
        before = before or found
        return True

    function = through_adapter(driver, call, enforce)
    done.run(function, peek(call), lay_out=adapter.base is not None)
    done.result = constrained_result(driver.adapter, driver.kf, done.result, before)
    if adapter.members is not None:  # the measurement went to them, and the bank only mixes
        done.x_prior = adapter.read(driver.kf)[0]
    return done
