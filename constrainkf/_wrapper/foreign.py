"""``predict`` and ``update``, where the code is a subclass's, a bank's or another class's.

A subclass's code runs on the wrapper, whose class has a constraining one between the subclass and
filterpy's. So ``super().update`` takes an *inner* step inside this one. What gets past that, such
as ``KalmanFilter.update(self, z)`` or a later edit of x, is caught when the call ends.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from .._adapters.attributes import Saved, estimate_after
from .._adapters.call import Call
from .._adapters.noise import short_forms, written_out
from .._adapters.opaque import OpaqueUpdate, has_gaps, peek, size_of_R
from .._adapters.overrides import OverrideDiffers
from .._adapters.results import constrained_result
from .._linalg.arrays import Array, Estimate
from .._step.plan import Plan
from .._step.update import NoUpdate, Prediction, Update
from .driver import Driver, through_adapter
from .edits import OWN_CODE, Edit, noticed
from .enforce import enforce, enforce_steady
from .members import constrained_members
from .state import State
from .step import constrain_prediction, end_prediction, take_update


def predict(driver: Driver, call: Call) -> object:
    plan = driver.upcoming_plan()
    if short := short_forms(driver.kf):
        with written_out(driver.kf, short):
            return predict(driver, call)
    return call.run() if plan is None else _under(driver, call, plan, _predict)


def update(driver: Driver, call: Call) -> object:
    kf = driver.kf
    if short := short_forms(kf, lambda: size_of_R(call)):
        with written_out(kf, short):
            return update(driver, call)
    if (plan := driver.take_plan(call)) is None:
        return _under(driver, call, driver.bare_plan(), _update) if has_gaps(call) else call.run()
    if plan.choices.hooks.augment and _may_stack(driver, call, plan):
        state, saved = driver.state, Saved(kf)
        try:
            return _under(driver, replace(call, kf=kf, stacks=True), plan, _update)
        except OverrideDiffers:  # it will not have the pseudo-measurements, so start again
            driver.undo(state, saved)
    return _under(driver, call, plan, _update)


def _may_stack(driver: Driver, call: Call, plan: Plan) -> bool:
    """Whether to offer an override the pseudo-measurements along with z.

    With any constraints but linear equalities, it would then not see them hold.
    """
    is_override = (
        driver.stock and driver.stock is driver.adapter.base and not driver.is_filterpys(call)
    )
    is_gated = driver.settings.gate or call.has_gate or driver.state.watch.in_doubt
    system = plan.system
    others = system.has_inequality or system.has_limits or system.nonlinear or system.censors
    return bool(is_override and not (is_gated or others))


def _under(
    driver: Driver, call: Call, plan: Plan, step: Callable[[Driver, Call, Plan], object]
) -> object:
    """Take the step, and have any inner steps and the members of a bank follow the same plan."""
    if plan is not driver.plans.current or driver.plans.queue:
        with driver.plans.following(plan):
            return _under(driver, call, plan, step)
    if driver.adapter.members is None:
        return step(driver, call, plan)
    with constrained_members(driver, plan):
        return step(driver, call, plan.projection())


def _predict(driver: Driver, call: Call, plan: Plan) -> object:
    driver.resume(plan)
    start, unconstrained = driver.state, list[Estimate | None]()

    def end(prior: Estimate | None = None) -> bool:
        """The adapter may call this early, and then the rest of its work is an edit."""
        unconstrained.append(_end_prediction(driver, call, plan, start))
        return driver.settings.constrain_prediction is not False

    if driver.stock:
        result = driver.known._predict(call, plan)
    else:
        result = through_adapter(driver, call, end)(call.kf, *call.args, **call.kwargs)
    end()
    return constrained_result(driver.adapter, driver.kf, result, unconstrained)


def _end_prediction(driver: Driver, call: Call, plan: Plan, start: State) -> Estimate | None:
    """Constrain the prediction, unless an inner step has. Returns the one that it constrained."""
    if driver.state.cycle.number == start.cycle.number:  # there was no inner step
        return end_prediction(driver, call, plan)
    x, P = estimate_after(call, driver.adapter, driver.kf, plan.system.n)
    if driver.settings.constrain_prediction:
        return _after_inner_step(driver, call, plan, start, Prediction(x, P, call.name, True))
    edit, state = noticed(driver.state, driver.kf, x, P, plan, OWN_CODE)
    if edit is None:
        return None
    driver.keep(state)
    resumed = driver.resume(plan, OWN_CODE)
    constrain_prediction(driver, plan, *resumed, Prediction(*resumed, call.name))
    return x, P


def _measure(driver: Driver, plan: Plan, call: Call, x: Array, P: Array) -> object:
    """Run the update from the prior x and P, and enforce the plan on whatever it leaves."""
    start, P_prior = driver.state, driver.kf.__dict__.get("P_prior")
    unconstrained: list[Estimate | None] = []
    if driver.stock:
        done = driver.known._update(call, plan, x, P)
    else:
        end = partial(_end_update, driver, call, plan, start, P_prior)
        done, unconstrained = _adapted_update(driver, call, x, P, end)
    unconstrained.append(_end_update(driver, call, plan, start, P_prior, done))
    if done.owed:
        raise OverrideDiffers
    if done.result is None:
        return None
    return constrained_result(driver.adapter, driver.kf, done.result, unconstrained)


_update = partial(take_update, _measure)


def _adapted_update(
    driver: Driver, call: Call, x: Array, P: Array, end: Callable[[Update], Estimate | None]
) -> tuple[Update, list[Estimate | None]]:
    """Run the update of a class that only its adapter knows, which may ``end`` it early.

    Returns the update, and what ``end`` has returned.
    """
    adapter, ended = driver.adapter, list[Estimate | None]()

    def end_early(prior: Estimate | None) -> bool:
        done.x_prior, done.P_prior = prior or (done.x_prior, done.P_prior)
        ended.append(end(done))
        return True

    adapted = replace(call, function=through_adapter(driver, call, end_early))
    done = OpaqueUpdate(adapter, adapted, x.copy(), P.copy())
    done.run(peek(call), lay_out=adapter.base is not None)
    if adapter.members is not None:  # the measurement went to them, and the bank only mixes
        done.x_prior = adapter.read(driver.kf)[0]
    return done, ended


def _end_update(
    driver: Driver, call: Call, plan: Plan, start: State, P_prior: object, done: Update
) -> Estimate | None:
    """Constrain the result, unless an inner step has. Returns the one that it constrained.

    If the filter no longer has the ``P_prior`` of the start, the call has predicted too.
    """
    state = driver.state
    predicts = (
        call.name in driver.adapter.predictions or driver.kf.__dict__.get("P_prior") is not P_prior
    )
    if predicts and state.cycle.number == start.cycle.number:
        driver.keep(state.predicted(state.left, by_hand=False))
    return _after_inner_step(driver, call, plan, start, done)


def _after_inner_step(
    driver: Driver, call: Call, plan: Plan, start: State, done: Update
) -> Estimate | None:
    """Enforce the plan on the filter's estimate, unless an inner step has and its result stands.

    Returns the estimate that it was enforced on.
    """
    inner, edit = driver.state.record, None
    if inner is not start.record:
        x, P = driver.adapter.read(driver.kf)
        edit, state = noticed(driver.state, driver.kf, x, P, plan, OWN_CODE)
        if edit is None:
            return None
        driver.keep(state)
    x, P = estimate_after(call, driver.adapter, driver.kf, plan.system.n)
    if inner is None or edit in (None, Edit.UNDONE):
        (enforce_steady if done.steady else enforce)(driver, plan, x, P, done)
        return x, P

    # Truncation and soft constraints must not count twice, so a later edit is only projected.
    edited, later = driver.state, NoUpdate(x, P)
    later.disturbed, later.is_prediction = True, done.is_prediction
    enforce(driver, plan.decided(inner.left_out).projection(), x, P, later)
    projected = driver.state
    assert projected.record is not None
    enforced = inner.enforced and projected.record.enforced
    record = replace(inner, after=projected.record.after, enforced=enforced)
    history = edited.history._replace(anchor=projected.history.anchor)
    internal = edited.internal or projected.internal
    driver.keep(projected.but(record=record, internal=internal, history=history))
    return x, P
