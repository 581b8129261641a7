"""The one way through ``predict`` and ``update``, for every filter.

Resume from the right estimate, run the filter's code, and enforce the constraints on what it left.

That code may be a subclass's. It runs on the wrapper, whose class has a constraining one between
the subclass and filterpy's, so ``super().update`` takes an *inner* step inside this one. What gets
past that, such as ``KalmanFilter.update(self, z)`` or a later edit of x, is caught at the end.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from numpy import ndarray

from .._adapters.angles import turned_to
from .._adapters.attributes import Saved, estimate_after
from .._adapters.call import Call
from .._adapters.noise import short_forms, written_out
from .._adapters.opaque import is_gap
from .._adapters.overrides import OverrideDiffers, after_override, runs_as_given
from .._adapters.results import constrained_result
from .._adapters.screening import Screening
from .._gating.measurements import NO_VERDICT, Rejected
from .._linalg.arrays import Array, Estimate, frozen, thawed
from .._step.gaps import widened
from .._step.plan import Plan
from .._step.update import NoUpdate, Prediction, Update
from . import adapted
from .driver import Driver
from .edits import noticed
from .enforce import confine, enforce, enforce_steady
from .state import State


def predict(driver: Driver, call: Call, plan: Plan | None = None) -> object:
    plan = plan or driver.upcoming_plan() or driver.bare_plan()
    _, P = driver.resume(plan)
    Q = driver.kf.__dict__.get("Q")
    if (type(Q) is not ndarray or Q.shape != P.shape) and (short := short_forms(driver.kf, len(P))):
        with written_out(driver.kf, short):
            return predict(driver, call, plan)
    start = driver.state
    if driver.stock:
        result = driver.known._predict(call, plan)
    else:
        result = adapted.predict(driver, call, partial(_end_prediction, driver, call, plan, start))
    unconstrained = _end_prediction(driver, call, plan, start)
    if result is None:
        return None
    return constrained_result(driver.adapter, driver.kf, result, unconstrained)


def update(driver: Driver, call: Call, plan: Plan | None = None) -> object:
    plan = plan or driver.take_plan(call) or driver.bare_plan()
    step = driver.state.step
    x, P = driver.resume(plan, updating=True)
    state = driver.state
    if state.awaits_update and (state.confined is not plan or state.unconfined):
        x, P = _confined_prior(driver, plan, x, P)
    if (by_hand := state.step > step) or state.history.coasted:
        x, P = _prior(driver, call, plan, x, P, by_hand)
    return (_measure_gated if driver.settings.gate else _measure)(driver, plan, call, x, P)


def _confined_prior(driver: Driver, plan: Plan, x: Array, P: Array) -> Estimate:
    """The prediction within this update's own inequalities, which may be new since ``predict``."""
    state, settings = driver.state, driver.settings
    if settings.constrain_prediction is not None:
        return x, P
    prior = x.ravel()
    if before := state.unconfined:
        state = state.but(history=state.history._replace(tracks=before.tracks))
        prior = before.estimate[0] if state.confined is not plan and settings.feedback else prior
    is_new = state.confined is not plan and settings.feedback
    if is_new and (plan.system.nonlinear_inequalities or not plan.system.contains(prior)):
        prior = turned_to(driver.kf, prior, plan.inequalities).run(prior, P).x
    if prior.tobytes() == x.tobytes():
        driver.keep(state)
        return x, P
    x = prior.reshape(x.shape).copy()
    driver.keep(state.but(left=frozen(x, P)), (x, P), "prior")
    return x, P


def _measure_gated(driver: Driver, plan: Plan, call: Call, x: Array, P: Array) -> object:
    """Measure until the gate, which ``enforce`` asks, has nothing more to reject."""
    screening = Screening(call, driver.state.watch)
    while True:
        state, saved = driver.state, Saved(driver.kf, in_place=call.foreign)
        try:
            result = _measure(driver, plan, screening.call, x, P)
            break
        except Rejected as rejected:
            driver.undo(state, saved)
            if (widening := screening.answer(rejected)) is not None:
                driver.keep(state.but(left=frozen(x, P := P + widening)), (x, P))
    record = driver.state.record  # which has a verdict already if an inner step was gated
    if record and record.verdict is NO_VERDICT and not screening.all_is_well:
        record = replace(record, verdict=screening.verdict)
        watch = screening.next_watch(record.innovation(), thawed(record.after)[0])
        driver.keep(driver.state.but(record=record, watch=watch))
    return result


def _measure(driver: Driver, plan: Plan, call: Call, x: Array, P: Array) -> object:
    """Run the filter's update from this prior, and enforce the plan on its result."""
    if not call.foreign:
        done = driver.known._update(call, plan, x, P)
        x, P = estimate_after(call, driver.adapter, driver.kf, plan.system.n)
        _constrain(driver, plan, x, P, done)
        return done.result
    start, P_prior = driver.state, driver.kf.__dict__.get("P_prior")
    if not driver.stock:
        end = partial(_end_update, driver, call, plan, start, P_prior)
        done = adapted.update(driver, call, x, P, end)
    elif not driver.known.has_sigma_points and runs_as_given(call, driver.stock, x):
        gain, result = getattr(driver.kf, "K", None), call.run()
        if driver.kf.__dict__.get("P_prior") is P_prior and _inner_step_stands(driver, plan, start):
            return result  # as after most overrides, which only pass z on to super()
        done = after_override(driver.adapter, call, start.left, gain, result)
    else:
        done = driver.known._update(call, plan, x, P)
    unconstrained = _end_update(driver, call, plan, start, P_prior, done)
    if done.owed:
        raise OverrideDiffers
    return constrained_result(driver.adapter, driver.kf, done.result, unconstrained)


def _inner_step_stands(driver: Driver, plan: Plan, start: State) -> bool:
    if (state := driver.state).record is start.record:
        return False
    x, P = driver.adapter.read(driver.kf)
    return noticed(state, driver.kf, x, P, plan, may_predict=False, may_restart=False) is state


def _prior(driver: Driver, call: Call, plan: Plan, x: Array, P: Array, by_hand: bool) -> Estimate:
    """What an update starts from after a prediction by hand, or after a gap."""
    early = bool(driver.settings.constrain_prediction)
    if early and by_hand:
        _constrain(driver, plan, x, P, Prediction(x, P))
        x, P = driver.resume(plan)
    state, (_, anchor, _, coasted, *_) = driver.state, driver.state.history
    # One constrained prediction since the last measurement is no gap yet.
    if anchor and coasted > early and plan.system.nonlinear_equalities and not is_gap(call):
        P = widened(plan, x.ravel(), P, anchor)
        history = state.history._replace(coasted=0)
        driver.keep(state.but(left=frozen(x, P), history=history), (x, P))
    return x, P


def _constrain(driver: Driver, plan: Plan, x: Array, P: Array, done: Update) -> None:
    """Enforce the plan on the filter's x, flat or a column, and its P, and keep the result."""
    flat = x if x.ndim == 1 else x.ravel()
    how = enforce_steady if done.steady else enforce
    if done.is_prediction and driver.settings.constrain_prediction is None:
        how = confine
    x_new, P_new, state = how(driver, plan, flat, P, done)
    if x_new is flat and P_new is P and not done.disturbed:
        driver.keep(state)
    else:
        stage = "prior" if done.is_prediction else "post"
        driver.keep(state, (x_new if flat is x else x_new.reshape(x.shape), P_new), stage)


def _end_prediction(driver: Driver, call: Call, plan: Plan, start: State) -> Estimate | None:
    """Returns the estimate that constraints were enforced on here, if they were."""
    x, P = estimate_after(call, driver.adapter, driver.kf, plan.system.n)
    state, early = driver.state, driver.settings.constrain_prediction
    left = x.tobytes(), P.tobytes()
    if state.step == start.step:  # no inner step has counted it
        is_met = early is None and plan.is_linear and plan.system.contains(x.ravel())
        driver.keep(state := state.predicted(left, confined=plan if is_met else None))
    elif not early:
        driver.keep(state := noticed(state, driver.kf, x, P, plan, False, False))
    if early is False or state.confined is plan:
        return None
    done = Prediction(x, P)
    done.steady, done.disturbed = call.name == "predict_steadystate", not driver.is_filterpys(call)
    if early:
        return _conclude(driver, plan, start, x, P, done)
    done.disturbed = False
    _constrain(driver, plan, *driver.resume(plan), done)
    return x, P


def _end_update(
    driver: Driver, call: Call, plan: Plan, start: State, P_prior: object, done: Update
) -> Estimate | None:
    """Likewise. If the filter no longer has this ``P_prior``, the call has predicted too."""
    state = driver.state
    predicts = call.name in driver.adapter.predictions
    if state.step == start.step and (predicts or driver.kf.__dict__.get("P_prior") is not P_prior):
        driver.keep(state.predicted(state.left))
    x, P = estimate_after(call, driver.adapter, driver.kf, plan.system.n)
    return _conclude(driver, plan, start, x, P, done)


def _conclude(
    driver: Driver, plan: Plan, start: State, x: Array, P: Array, done: Update
) -> Estimate | None:
    """Enforce the constraints, unless an inner step has, and its result still stands."""
    inner = driver.state
    if inner.record is start.record or inner.record is None:
        _constrain(driver, plan, x, P, done)
        return x, P
    edited = noticed(inner, driver.kf, x, P, plan, may_predict=False, may_restart=False)
    if edited is inner:
        return None
    driver.keep(edited)
    if inner.earlier and edited.left == inner.earlier[0]:  # the inner step was undone
        _constrain(driver, plan, x, P, done)
        return x, P
    # Truncation and soft constraints must not count twice, so a later edit is only projected.
    edit = NoUpdate(x, P)
    edit.disturbed, edit.is_prediction = True, done.is_prediction
    _constrain(driver, plan.decided(inner.record.left_out).projection(), x, P, edit)
    projected = driver.state
    last = projected.record or inner.record
    record = replace(inner.record, after=last.after, enforced=inner.record.enforced & last.enforced)
    history = edited.history._replace(anchor=projected.history.anchor)
    internal = edited.internal or projected.internal
    driver.keep(projected.but(record=record, internal=internal, history=history))
    return x, P
