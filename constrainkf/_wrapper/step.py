"""A subclass's own ``predict`` and ``update``, which may take any arguments and do anything.

They run on the wrapper, whose class has a constraining one between theirs and filterpy's. So the
constraints hold as soon as ``super().update`` returns. What gets past that, such as a call to
``KalmanFilter.update(self, z)`` or a later edit of x, is caught when the override ends.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numpy import ndarray

from .._adapters.adapter import Call
from .._adapters.attributes import contents, refill, slot_values
from .._adapters.filterpy_update import OverrideDiffers
from .._diagnostics.record import Facts, Record
from .._step.context import Estimate
from .._step.plan import Plan
from .._step.update import NoUpdate, Update
from .driver import Driver
from .results import replaced


def watched(route: Callable[[Driver, Any, Call], Any]) -> Callable[[Driver, Any, Call], Any]:
    """The route, for code that may edit the filter's arrays or replace its ``__dict__``."""

    def run(driver: Driver, wrapper: Any, call: Call) -> Any:
        state = driver.kf.__dict__
        slots = slot_values(driver.kf)
        arrays = contents(state | slots if slots else state)
        try:
            result = route(driver, wrapper, call)
        except BaseException:
            wrapper.__dict__ = state
            refill(arrays)
            for name, value in slots.items():
                object.__setattr__(driver.kf, name, value)
            raise
        if driver.kf.__dict__ is not state:
            wrapper.__dict__ = driver.kf.__dict__
        return result

    return run


def conclude(
    driver: Driver, plan: Plan, call: Call, update: Update, stage: str, earlier: Facts | None
) -> Estimate | None:
    """Enforce the constraints, unless that was done inside the override and still stands.

    Returns the estimate that they were enforced on.
    """
    inner, state = None if driver.record is earlier else driver.record, driver.kf.__dict__
    x, P = state.get("x"), state.get("P")
    if (
        inner
        and type(x) is ndarray
        and type(P) is ndarray
        and (x.tobytes(), P.tobytes()) == inner[-1]
    ):
        return None
    hidden, (x, P) = driver.hidden, driver.read(plan, call)
    driver.hidden = None
    if inner is None or Record(*inner).undone_by(P):
        update.disturbed = True
        driver.enforce(plan, x, P, update, stage)
        return x, P
    # Truncation and soft constraints must not count twice, so an edit is only projected.
    edit = NoUpdate(x, P)
    edit.disturbed = True
    driver.enforce(plan.projection(), x, P, edit, stage)
    first, last = Record(*inner), Record(*driver.record or inner)
    driver.record = first._replace(enforced=first.enforced and last.enforced, after=last.after)
    if hidden is not None:
        driver.hide(hidden.x + x.ravel() - hidden.x_shown, hidden.P + P - hidden.P_shown)
    return x, P


def constrained_result(driver: Driver, result: Any, before: Estimate | None) -> Any:
    """What a method returned, given the estimate that ``conclude`` found afterwards."""
    if result is None or before is None:
        return result
    return replaced(result, before, driver.adapter.read(driver.kf))


def predict(driver: Driver, kf: Any, call: Call) -> Any:
    plan = driver.queue[-1] if driver.queue else driver.plan
    if plan is None:
        return getattr(call[0], call[1])(kf, *call[2], **call[3])
    earlier, (_, P) = driver.record, driver.resumed()
    since = driver.past
    result = driver.known._predict(kf, call, plan)
    driver.predicted(since)
    if driver.record is earlier:
        driver.counted, (x, _) = (), driver.read(plan, call)
    if driver.early:
        update = NoUpdate(x if driver.record is earlier else driver.x, P)
        update.steady = call[1] == "predict_steadystate"
        before = conclude(driver, plan, call, update, "prior", earlier)
        return constrained_result(driver, result, before)
    return result


def update(driver: Driver, wrapper: Any, call: Call) -> Any:
    plan = driver.choose(call) if call[3] or driver.queue else driver.plan
    if plan is None:
        return getattr(call[0], call[1])(wrapper, *call[2], **call[3])
    own = driver.follow(plan)
    try:
        if plan.choices.hooks.stacks and _may_stack(driver, plan):
            snapshot = driver.snapshot()
            try:
                return _update(driver, driver.kf, call, plan, True)
            except OverrideDiffers:
                wrapper.__dict__ = snapshot[0]
                driver.undo(snapshot)
        return _update(driver, wrapper, call, plan, False)
    finally:
        driver.leave(plan, own)


def _may_stack(driver: Driver, plan: Plan) -> bool:
    """An override that is given the stacked rows would not see limits and curves enforced."""
    adapter = driver.known
    return adapter.base is adapter.stock and not (
        plan.system.linear_inequalities or plan.system.nonlinear
    )


def _update(driver: Driver, kf: Any, call: Call, plan: Plan, stacks: bool) -> Any:
    earlier, x, P, state = driver.record, driver.x, driver.P, driver.kf.__dict__
    if state.get("x") is not x or state.get("P") is not P:
        x, P = driver.resumed()
    predicted, since = state.get("P_prior"), driver.past
    update = driver.known._override(kf, call, plan, x.copy(), P.copy(), stacks)
    if state.get("P_prior") is not predicted:  # it predicted too
        driver.counted = ()
        if driver.record is earlier:
            driver.predicted(since)
    before = conclude(driver, plan, call, update, "post", earlier)
    if update.owed:
        raise OverrideDiffers
    return constrained_result(driver, update.result, before)
