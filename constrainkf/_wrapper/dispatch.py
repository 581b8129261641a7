"""Which function serves each of a filter's methods, and those beyond predict and update."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._adapters.adapter import Adapter
from .._adapters.call import Call
from .._adapters.extended import ExtendedAdapter
from .._adapters.filterpy_base import FilterpyAdapter
from .._adapters.filterpy_update import swapped
from .._adapters.measurements import require_columns
from .._errors import ConstraintError
from .._tables.per_step import read_batch_filter
from . import foreign, step
from .driver import Driver, through_adapter
from .rts_smoother import smooth

Handler = Callable[[Driver, Call], object]


def refuse(driver: Driver, call: Call) -> object:
    if driver.plans.given or driver.settings.gate:
        raise ConstraintError(
            f"{call.name} cannot respect the constraints on a {type(driver.kf).__name__}. "
            f"Call unwrap(kf).{call.name} to run it without them."
        )
    return call.run()


def _assigning(call: Call) -> Call:
    """A call of a method that returns (x, P), made into one that stores them in the filter."""

    def store(kf: Any, /, *args: object, **kwargs: object) -> None:
        kf.x, kf.P = call.function(kf, *args, **kwargs)

    return replace(call, function=store, foreign=True)


def preview_prediction(driver: Driver, call: Call) -> object:
    with driver.trial():
        if driver.is_filterpys(call):
            step.predict(driver, driver.known._call(call.kf, "predict", *call.args, **call.kwargs))
        else:
            foreign.predict(driver, _assigning(call))
        return driver.kf.x.copy(), driver.kf.P.copy()


def preview_update(driver: Driver, call: Call) -> object:
    with driver.trial():
        if driver.is_filterpys(call):
            plan = driver.take_plan(call)
            z = _only_z(*call.args, **call.kwargs)
            step.update(driver, driver.known._call(call.kf, "update", z), plan)
        else:
            foreign.update(driver, _assigning(call))
        return driver.kf.x.copy(), driver.kf.P.copy()


def _only_z(z: object = None) -> object:
    return z


def predict_update(driver: Driver, call: Call) -> object:
    if not driver.is_filterpys(call):
        return foreign.update(driver, call)
    kf, plan = driver.kf, driver.take_plan(call) or driver.bare_plan()
    x, P = driver.resume(plan)
    prediction, update = cast(ExtendedAdapter, driver.known)._halves(kf, *call.args, **call.kwargs)
    step.predict(driver, prediction, plan)
    step.update(driver, update, plan)
    # filterpy leaves the previous estimate there. Only x = x_prior + K y overrules that.
    if plan.is_bare or not (plan.choices.hooks.sets_gain or driver.settings.constrain_prediction):
        kf.x_prior, kf.P_prior = x.copy(), P.copy()
    return None


def batch(driver: Driver, call: Call) -> object:
    """Run ``batch_filter`` on the rows in order of time, and return its results in theirs."""
    constraints = call.kwargs.pop("constraints", None)
    if call.function is not getattr(driver.adapter.base, call.name, call.function):
        return _stepped(driver, call, constraints)  # an override, which may come back by super()
    if constraints is None and driver.plans.queue:  # those that the override was given
        constraints = driver.plans.queue[::-1]
    bound = inspect.signature(call.function).bind(None, *call.args, **call.kwargs)
    bound.arguments["constraints"] = constraints
    steps = read_batch_filter(bound.arguments, list(bound.arguments)[1])
    constraints = bound.arguments.pop("constraints")
    if all(bound.arguments.get(name) is None for name in ("Hs", "Rs")):
        require_columns(driver.kf, steps.labels.columns)
    call = replace(call, args=bound.args[1:], kwargs=bound.kwargs)
    if steps.rows is None:
        return _stepped(driver, call, constraints)
    skips = {}
    if steps.repeats is not None:
        if not hasattr(call.kf, "predict"):
            raise ConstraintError(f"{call.name} takes one row for each time. Combine the others.")
        # Under update_first, a prediction leads to the next row.
        repeats = iter(np.roll(steps.repeats, -bool(bound.arguments.get("update_first"))))
        predict = call.kf.predict
        skips["predict"] = lambda *args, **kwargs: next(repeats) or predict(*args, **kwargs)
    with swapped(driver.kf, **skips):
        results: Any = _stepped(driver, call, constraints)
    order = steps.rows[~steps.gaps].argsort()
    return tuple(np.asarray(result)[~steps.gaps][order] for result in results)


def _stepped(driver: Driver, call: Call, constraints: object) -> object:
    """Run a method that loops over its first argument, so that it steps the wrapper."""
    args, kwargs = call.args, call.kwargs
    if (driver.upcoming_plan() is None and constraints is None) or not (args or "zs" in kwargs):
        return call.run()
    zs, rest = (args[0], args[1:]) if args else (kwargs.pop("zs"), ())
    plans = driver.planned().per_step(constraints, len(zs))
    if driver.is_filterpys(call):
        rows = driver.known._batch_rows(driver.kf, list(zs))
        # filterpy 1.4.5 makes an array of zs, which fails if they differ in size.
        zs = np.fromiter(rows, dtype=object, count=len(rows))
    driver.adapter.read(driver.kf)
    function = call.function if driver.stock else through_adapter(driver, call)
    with driver.plans.following(driver.plans.current, plans):
        try:
            return function(call.kf, zs, *rest, **kwargs)
        except ConstraintError as error:
            reached = max(len(plans) - len(driver.plans.queue) - 1, 0)
            raise type(error)(f"{call.name}, at or just after step {reached}: {error}") from error


HANDLERS: dict[str, Handler] = {
    "predict": step.predict,
    "update": step.update,
    "refuse": refuse,
    "preview_prediction": preview_prediction,
    "preview_update": preview_update,
    "predict_update": predict_update,
    "batch": batch,
    "smooth": smooth,
}
# For any code but filterpy's own.
FOREIGN_HANDLERS = HANDLERS | {"predict": foreign.predict, "update": foreign.update}


def kinds(adapter: Adapter) -> dict[str, str]:
    """For each of the filter's methods, the key of its handler."""
    found = {"get_prediction": "preview_prediction"} if adapter.base else {}
    found |= dict.fromkeys(adapter.predictions, "predict") | dict.fromkeys(adapter.batches, "batch")
    found |= dict.fromkeys(adapter.updates, "update") | dict.fromkeys(adapter.unsupported, "refuse")
    if isinstance(adapter, FilterpyAdapter):
        found |= dict.fromkeys(adapter.known, "update") | adapter.others
    return found
