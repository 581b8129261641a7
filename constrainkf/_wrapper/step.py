"""``predict`` and ``update``, where the code that runs is filterpy's own.

Each resumes from the right estimate, runs that code, and enforces the constraints on what it left.
``foreign.py`` does the same for anyone else's code.
"""

from __future__ import annotations

from .._adapters.angles import turned_to
from .._adapters.attributes import estimate_after
from .._adapters.call import Call
from .._adapters.noise import short_forms, written_out
from .._adapters.opaque import is_gap
from .._linalg.arrays import Array, Estimate, frozen
from .._step.gaps import widened
from .._step.plan import Plan
from .._step.update import Prediction
from .censoring import at_limits, show_given
from .driver import Driver
from .edits import BEFORE_UPDATE
from .enforce import confine, enforce, enforce_steady
from .gated import Measure, measure_gated, predicted_rivals


def predict(driver: Driver, call: Call, plan: Plan | None = None) -> object:
    plan = plan or driver.upcoming_plan() or driver.bare_plan()
    if short := short_forms(driver.kf):
        with written_out(driver.kf, short):
            return predict(driver, call, plan)
    driver.resume(plan)
    result = driver.known._predict(call, plan)
    end_prediction(driver, call, plan)
    return result


def end_prediction(driver: Driver, call: Call, plan: Plan) -> Estimate:
    """Begin a step with the prediction that this call has left, constrain that, and return it."""
    x, P = estimate_after(call, driver.adapter, driver.kf, plan.system.n)
    confined = plan if plan.is_linear and plan.system.contains(x.ravel()) else None
    if driver.state.watch.rivals:
        driver.keep(driver.state.but(watch=predicted_rivals(driver, call, plan, x)))
    driver.keep(driver.state.predicted(frozen(x, P), by_hand=False, confined=confined))
    if not confined or driver.settings.constrain_prediction:
        constrain_prediction(driver, plan, x, P, Prediction(x, P, call.name, call.foreign))
    return x, P


def constrain_prediction(driver: Driver, plan: Plan, x: Array, P: Array, made: Prediction) -> None:
    """Enforce on the prediction x and P what the setting ``constrain_prediction`` asks for."""
    if driver.settings.constrain_prediction is None:
        confine(driver, plan, x, P, made)
    elif driver.settings.constrain_prediction:
        (enforce_steady if made.steady else enforce)(driver, plan, x, P, made)


def update(driver: Driver, call: Call, plan: Plan | None = None) -> object:
    return take_update(_measure, driver, call, plan or driver.take_plan(call) or driver.bare_plan())


def _measure(driver: Driver, plan: Plan, call: Call, x: Array, P: Array) -> object:
    """Run filterpy's update from the prior x and P, and enforce the plan on its result."""
    done = driver.known._update(call, plan, x, P)
    x, P = estimate_after(call, driver.adapter, driver.kf, plan.system.n)
    (enforce_steady if done.steady else enforce)(driver, plan, x, P, done)
    return done.result


def take_update(measure: Measure, driver: Driver, call: Call, plan: Plan) -> object:
    """Put the prior that this update is to start from in the filter, and ``measure`` from it."""
    if plan.system.censors and driver.sides is None and (found := at_limits(plan, call)):
        clipped, z, sides = found
        try:
            driver.censor(sides)
            result = take_update(measure, driver, clipped, plan)
        finally:
            driver.censor(None)
        show_given(driver.kf, z, sides)
        return result
    cycle, setting = driver.state.cycle, driver.settings.constrain_prediction
    x, P = driver.resume(plan, BEFORE_UPDATE)
    state = driver.state
    if setting is None and state.awaits_update and (state.confined is not plan or state.unconfined):
        x = _confined_anew(driver, plan, x, P)
    elif setting and state.cycle.number > cycle.number:  # the user has just predicted by hand
        enforce(driver, plan, x, P, Prediction(x, P))
        x, P = driver.resume(plan)

    # In a gap, P was flattened onto each curved equality. One constrained prediction is no gap yet.
    history = driver.state.history
    after_gap = history.coasted > bool(setting) and plan.system.nonlinear_equalities
    if after_gap and history.anchor and not is_gap(call):
        P = widened(plan, x.ravel(), P, history.anchor)
        driver.keep(
            driver.state.but(left=frozen(x, P), history=history._replace(coasted=0)), (x, P)
        )
    if driver.settings.gate or "gate" in call.kwargs or driver.screening or state.watch.rivals:
        return measure_gated(driver, plan, call, x, P, measure)
    return measure(driver, plan, call, x, P)


def _confined_anew(driver: Driver, plan: Plan, x: Array, P: Array) -> Array:
    """The prediction x, within the inequalities of the update that is about to use it.

    ``predict`` may have had other ones, or not have been called. Its tracks along routes only
    served its own output, so the update goes on from the earlier ones.
    """
    state, prior = driver.state, x.ravel()
    if before := state.unconfined:
        state = state.but(history=state.history._replace(tracks=before.tracks))
    if state.confined is not plan and driver.settings.feedback:
        prior = before.estimate[0] if before else prior
        if plan.system.nonlinear_inequalities or not plan.system.contains(prior):
            prior = turned_to(driver.kf, prior, plan.inequalities).run(prior, P).x
    if prior.tobytes() == x.tobytes():
        driver.keep(state)
        return x
    x = prior.reshape(x.shape).copy()
    driver.keep(state.but(left=frozen(x, P)), (x, P), "prior")
    return x
