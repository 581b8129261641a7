"""The filter's other public methods, in terms of the driver's predict and update."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._adapters.adapter import Adapter, Call
from .._adapters.filterpy_base import FilterpyAdapter
from .._constraints.convert import gather
from .._errors import ConstraintError
from .._per_step import by_rows, values_per_step
from . import adapted
from . import step as overrides
from .driver import Driver
from .rts_smoother import smooth

Route = Callable[[Driver, Any, Call], Any]
# filterpy's names for the arguments that have an entry for each step.
_PER_STEP = {"Fs", "Qs", "Hs", "Rs", "Bs", "us", "dts"}


def refuse(driver: Driver, wrapper: Any, call: Call) -> Any:
    if driver.constraints:
        raise ConstraintError(
            f"{call[1]} cannot respect the constraints on a {type(driver.kf).__name__}. "
            f"Call unwrap(kf).{call[1]} to run it without them."
        )
    return driver.bare(call)


def _assigning(call: Call) -> Call:
    """A method that returns (x, P), as one that stores them."""
    owner, name, args, kwargs = call

    def store(kf: Any, /, *args: Any, **kwargs: Any) -> None:
        kf.x, kf.P = getattr(owner, name)(kf, *args, **kwargs)

    return type("Preview", (), {name: staticmethod(store)}), name, args, kwargs


def preview_prediction(driver: Driver, wrapper: Any, call: Call) -> Any:
    if driver.plan is None:
        return driver.bare(call)
    with driver.trial():
        if driver.is_filterpys(call):
            driver.predict(wrapper, (driver.known.base, "predict", *call[2:]))
        else:
            (overrides if driver.stock else adapted).predict(driver, driver.kf, _assigning(call))
        return driver.kf.x.copy(), driver.kf.P.copy()


def preview_update(driver: Driver, wrapper: Any, call: Call) -> Any:
    if driver.plan is None and not gather(call[3].get("constraints")):
        call[3].pop("constraints", None)
        return driver.bare(call)
    with driver.trial():
        if driver.is_filterpys(call):
            plan = driver.choose(call)
            driver.update(
                wrapper, (driver.known.base, "update", (_only_z(*call[2], **call[3]),), {}), plan
            )
        else:
            overrides.update(driver, driver.kf, _assigning(call))
        return driver.kf.x.copy(), driver.kf.P.copy()


def _only_z(z: Any = None) -> Any:
    return z


def predict_update(driver: Driver, wrapper: Any, call: Call) -> Any:
    if not driver.is_filterpys(call):
        return overrides.update(driver, wrapper, call)
    plan = driver.choose(call)
    if plan is None:
        return driver.bare(call)
    kf, (x, P) = driver.kf, driver.resumed()
    prediction, update = cast(Any, driver.known)._halves(kf, *call[2], **call[3])
    driver.predict(wrapper, prediction, plan)
    driver.update(wrapper, update, plan)
    # filterpy leaves the previous estimate there. Only x = x_prior + K y overrules that.
    if not plan.choices.hooks.sets_gain and not driver.settings.constrain_prediction:
        kf.x_prior, kf.P_prior = x.copy(), P.copy()
    return None


def _read_batch(method: Callable[..., Any], call: Call) -> Call:
    """The call with its measurements first, and with them and each step's arguments read."""
    owner, name, args, kwargs = call
    bound = inspect.signature(method).bind(None, *args, **kwargs)
    given = bound.arguments
    first = list(given)[1]
    zs = given[first] = by_rows(given[first], first)
    for key in given.keys() & _PER_STEP:
        if given[key] is not None:
            given[key] = values_per_step(given[key], len(zs), key, surplus=True)
    return owner, name, bound.args[1:], bound.kwargs


def batch(driver: Driver, wrapper: Any, call: Call) -> Any:
    """filterpy's own loop, stepping the wrapper."""
    constraints, method = call[3].pop("constraints", None), getattr(call[0], call[1])
    if method is getattr(driver.adapter.base, call[1], method):  # an override reads its own
        call = _read_batch(method, call)
    _, name, args, kwargs = call
    if (driver.plan is None and constraints is None) or not (args or "zs" in kwargs):
        return driver.bare(call)
    zs, rest = (args[0], args[1:]) if args else (kwargs.pop("zs"), ())
    # A subclass's batch_filter comes back here through super(), with its steps still queued.
    nested = driver.queue[::-1] if constraints is None else []
    plans = nested or driver.per_step(constraints, len(zs))
    if driver.is_filterpys(call):
        rows = driver.known._batch_rows(driver.kf, list(zs))
        # filterpy 1.4.5 makes an array of zs, which fails if they differ in size.
        zs = np.fromiter(rows, dtype=object, count=len(rows))
    driver.adapter.read(driver.kf)
    function = method if driver.stock else adapted.through_adapter(driver, call)
    driver.queue = plans[::-1]
    try:
        return function(wrapper, zs, *rest, **kwargs)
    except ConstraintError as error:
        step = max(len(plans) - len(driver.queue) - 1, 0)
        raise type(error)(f"{name}, at or just after step {step}: {error}") from error
    finally:
        driver.queue = []


ROUTES: dict[str, Route] = {
    "predict": Driver.predict,
    "update": Driver.update,
    "refuse": refuse,
    "preview_prediction": preview_prediction,
    "preview_update": preview_update,
    "predict_update": predict_update,
    "batch": batch,
    "smooth": smooth,
}


def _watching(predict: Route, update: Route) -> dict[str, Route]:
    routes = {**ROUTES, "predict": predict, "update": update}
    return {kind: overrides.watched(route) for kind, route in routes.items()}


# For a subclass's code, and for a class that only its adapter knows.
OWN_ROUTES = _watching(overrides.predict, overrides.update)
ADAPTED_ROUTES = _watching(adapted.predict, adapted.update)


def kinds(adapter: Adapter) -> dict[str, str]:
    """For each of the filter's methods, the kind of route that serves it."""
    found = {"get_prediction": "preview_prediction"} if adapter.base else {}
    found |= dict.fromkeys(adapter.predictions, "predict") | dict.fromkeys(adapter.batches, "batch")
    found |= dict.fromkeys(adapter.updates, "update") | dict.fromkeys(adapter.unsupported, "refuse")
    if isinstance(adapter, FilterpyAdapter):
        found |= dict.fromkeys(adapter.known, "update") | adapter.others
    return found
