"""The one way through ``predict`` and ``update``, for every filter.

Resume from the right estimate, run the filter's code, and enforce the constraints on what it left.

That code may be a subclass's. It runs on the wrapper, whose class has a constraining one between
the subclass and filterpy's, so ``super().update`` takes a step of its own inside this one. What
gets past that, such as ``KalmanFilter.update(self, z)`` or a later edit of x, is caught at the end.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from .._adapters.call import Call
from .._adapters.overrides import OverrideDiffers
from .._diagnostics.record import Record
from .._linalg.arrays import Array
from .._step.context import Estimate
from .._step.plan import Plan
from .._step.update import NoUpdate, Update
from . import adapted
from .driver import Driver
from .enforce import enforce
from .results import constrained_result
from .state import State


def predict(driver: Driver, call: Call, plan: Plan | None = None) -> object:
    plan = plan or (driver.queue[-1] if driver.queue else driver.plan)
    if plan is None:
        return call.run()
    driver.resume()
    start = driver.state
    if driver.stock:
        result = driver.known._predict(call, plan)
        if not (call.foreign or driver.constrains_prediction):
            driver.read(plan, call)
            driver.state = start.predicted()
            return result
    else:
        end = partial(_end_prediction, driver, call, plan, start)
        result = adapted.predict(driver, call, end)
    return constrained_result(driver, result, _end_prediction(driver, call, plan, start))


def update(driver: Driver, call: Call, plan: Plan | None = None) -> object:
    plan = plan or (driver.take_plan(call) if call.kwargs or driver.queue else driver.plan)
    if plan is None:
        return call.run()
    x, P = driver.resume()
    if not call.foreign:
        done = driver.known._update(call, plan, x, P)
        x, P = driver.read(plan, call)
        enforce(driver, plan, x, P, done, "post")
        return done.result
    start, P_prior = driver.state, driver.kf.__dict__.get("P_prior")
    if driver.stock:
        done = driver.known._update(call, plan, x, P)
    else:
        end = partial(_end_update, driver, call, plan, start, P_prior)
        done = adapted.update(driver, call, x, P, end)
    before = _end_update(driver, call, plan, start, P_prior, done)
    if done.owed:
        raise OverrideDiffers
    return None if done.result is None else constrained_result(driver, done.result, before)


def _count_prediction(driver: Driver, start: State) -> None:
    if driver.state.step == start.step:  # or else a step inside this one has
        driver.state = driver.state.predicted()


def _end_prediction(driver: Driver, call: Call, plan: Plan, start: State) -> Estimate | None:
    _count_prediction(driver, start)
    x, P = driver.read_anew(plan, call)
    if not driver.constrains_prediction:
        return None
    still = NoUpdate(x, P)
    still.steady = call.name == "predict_steadystate"
    still.disturbed = not driver.is_filterpys(call)
    return _conclude(driver, call, plan, start, still, "prior")


def _end_update(
    driver: Driver, call: Call, plan: Plan, start: State, P_prior: object, done: Update
) -> Estimate | None:
    """If the filter no longer has this ``P_prior``, the call has predicted too."""
    if driver.kf.__dict__.get("P_prior") is not P_prior or call.name in driver.adapter.predictions:
        _count_prediction(driver, start)
    return _conclude(driver, call, plan, start, done, "post")


def _conclude(
    driver: Driver, call: Call, plan: Plan, start: State, done: Update, stage: str
) -> Estimate | None:
    """Enforce the constraints, unless a step inside this one has, and its result still stands.

    Returns the estimate that they were enforced on.
    """
    inner = None if driver.state.record is start.record else driver.state.record
    if inner and inner.still_in(driver.kf):
        return None
    x, P = before = driver.read_anew(plan, call)
    if inner is None or inner.undone_by(P):
        enforce(driver, plan, x, P, done, stage)
    else:
        _project_edit(driver, plan, inner, x, P, stage)
    return before


def _project_edit(
    driver: Driver, plan: Plan, inner: Record, x: Array, P: Array, stage: str
) -> None:
    """Truncation and soft constraints must not count twice, so a later edit is only projected."""
    internal, edit = driver.state.internal, NoUpdate(x, P)
    edit.disturbed = True
    enforce(driver, plan.projection(), x, P, edit, stage)
    last = driver.state.record or inner
    record = replace(inner, enforced=inner.enforced and last.enforced, after=last.after)
    if internal is None:
        internal = driver.state.internal
    else:
        x, P = internal.x + x.ravel() - internal.x_output, internal.P + P - internal.P_output
        internal = driver.internal(x, P)
    driver.state = replace(driver.state, record=record, internal=internal)
