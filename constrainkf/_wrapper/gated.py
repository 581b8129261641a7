"""A step under a gate. The rivals are stepped by the filter's own code, which is then undone.

``_gating/rivals.py`` defines leader, rival and account, and the ``Watch`` that keeps them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._adapters.attributes import Saved
from .._adapters.call import Call
from .._errors import ConstraintError, silenced
from .._gating.branches import Test
from .._gating.constraints import vouched
from .._gating.innovation import Innovation, innovation, moved, slope
from .._gating.measurements import Halted, Screening, Verdict
from .._gating.rivals import Rival, Watch
from .._gating.weighing import Outcome, scale_of, weigh
from .._inputs import numbers, read_gate
from .._linalg.arrays import Array, Estimate, frozen, thawed
from .._step.history import NO_HISTORY
from .._step.plan import Plan
from .censoring import still_dropped
from .driver import Driver, through_adapter

# Runs an update from the prior x and P, enforces the plan, and returns what the update returned.
Measure = Callable[[Driver, Plan, Call, Array, Array], object]
# A rival is stopped at its innovation, and the update that the gate has settled on is not stopped.
_PROBING, _SETTLED = Screening(0.0, True), Screening(0.0, False)

# The gate that the manual advises. It weighs the rivals if neither update nor filter has a gate.
_USUAL_GATE = 1e-4


def _gate_of(driver: Driver, call: Call) -> float:
    given = call.kwargs.pop("gate") if call.has_gate else None
    if given is None:  # a subclass's update passes its own on to the steps within it
        return driver.screening.gate if driver.screening else driver.settings.gate or 0.0
    if given is False:
        return 0.0
    driver.settings._replace(gate=given).check(driver.plugins, driver.adapter, driver.kf)
    return read_gate(given, "gate")


def _start_from(driver: Driver, x: Array, P: Array, watch: Watch) -> Estimate:
    """Put another account's prior in the filter. What the stages kept was about the leader's."""
    estimate = x.reshape(driver.adapter.read(driver.kf)[0].shape).copy(), P.copy()
    state = driver.state.but(left=frozen(*estimate), history=NO_HISTORY, watch=watch)
    driver.keep(state.but(unconfined=None, earlier=None), estimate, "prior")
    return estimate


def predicted_rivals(driver: Driver, call: Call, plan: Plan, x: Array) -> Watch:
    """The watch after this call has predicted x from the estimate that was last in the filter."""
    assert driver.state.left is not None
    watch, (start, P), rivals = driver.state.watch, thawed(driver.state.left), []

    def predicted(offset: Array, P: Array) -> Estimate:
        with driver.trial(), silenced():
            _start_from(driver, start + offset, P, Watch())
            if driver.stock:
                driver.known._predict(call, plan)
            else:
                through_adapter(driver, call)(driver.kf, *call.args, **call.kwargs)
            x, P = driver.adapter.read(driver.kf)
            return x.flatten(), P.copy()

    # Other code than filterpy's may keep a clock, which the real prediction has moved on.
    x = predicted(0 * start, P)[0] if call.foreign else x.ravel()
    for rival in watch.rivals:
        with suppress(Exception), np.errstate(all="ignore"):  # the model may be undefined there
            own, P = predicted(rival.offset, rival.P)
            if np.isfinite(own).all() and np.isfinite(P).all():
                rivals.append(rival._replace(offset=own - x, P=P))
    return watch._replace(rivals=tuple(rivals))


def _with_gaps(call: Call, entries: tuple[int, ...], size: int) -> Call:
    """The call with NaN for those entries of its innovation, which has this size."""
    if call.z is None:
        raise ConstraintError(
            f"the gate cannot find the measurement among the arguments of {call.name}. "
            "Pass it first, and not by name."
        )
    z = numbers(call.z, "the measurement z")
    z.flat[list(entries) if len(entries) < size else slice(None)] = np.nan
    return call.with_z(z)


def _judged(
    driver: Driver, plan: Plan, run: Callable[..., object], halted: Halted, gate: float
) -> Outcome:
    seen, state = innovation(plan, halted.traces, halted.prior, halted.anchor), driver.state

    def probe(rival: Rival) -> Innovation | None:
        with suppress(Exception), driver.trial(), silenced():  # the model may be undefined there
            try:
                run(*_start_from(driver, seen.prior[0] + rival.offset, rival.P, Watch()))
            except Halted as own:
                y, H = own.traces[0].flatten(), slope(own.traces, own.prior[1])
                if y.shape == seen.y.shape and np.isfinite(y).all() and np.isfinite(H).all():
                    return moved(plan, seen, y, H, (own.prior[0].copy(), own.prior[1].copy()))
        return None

    def widened(own: Innovation, widening: Array) -> Innovation:
        prior = own.prior[0], own.prior[1] + widening
        return moved(plan, own, own.y + own.H.dot(own.x - prior[0]), own.H, prior)

    driver.screen(_PROBING)
    with np.errstate(all="ignore"):  # a spike may be of any size
        known = vouched(plan, state.history.tracks, seen, gate) if gate else range(len(seen.y))
        gate = gate or driver.settings.gate or _USUAL_GATE
        test = Test(gate, halted.takes_gaps, scale_of(state.watch.squares), seen.S, widened, known)
        return weigh(state.watch, state.cycle.number, seen, test, probe)


def measure_gated(
    driver: Driver, plan: Plan, call: Call, x: Array, P: Array, measure: Measure
) -> object:
    """Measure as usual, unless the update is halted. Then make the one that the gate settles on."""
    outer, state = driver.screening, driver.state
    gate = _gate_of(driver, call)
    if outer is _PROBING or outer is _SETTLED:
        return measure(driver, plan, call, x, P)
    saved, step = Saved(driver.kf, in_place=call.foreign), state.cycle.number
    try:
        driver.screen(Screening(gate, state.watch.in_doubt))
        try:
            result = measure(driver, plan, call, x, P)
        except Halted as stopped:
            halted = stopped
        else:
            if (record := driver.state.record) and record.traces:
                driver.keep(driver.state.but(watch=driver.state.watch.noting(step, P)))
            return result
        driver.undo(state, saved)
        outcome = _judged(driver, plan, partial(measure, driver, plan, call), halted, gate)
        if outcome.prior is not None:
            x, P = _start_from(driver, *outcome.prior, state.watch)
        choice = outcome.choice
        if driver.sides is not None and choice.dropped and halted.takes_gaps:
            dropped = still_dropped(choice.dropped, driver.sides, halted.traces, gate)
            choice = choice._replace(dropped=dropped)
        if choice.dropped:
            call = _with_gaps(call, choice.dropped, halted.traces[0].size)
        driver.screen(_SETTLED)
        result = measure(driver, plan, call, x, P)
    finally:
        driver.screen(outer)
    state, watch = driver.state, outcome.watch.noting(step, halted.prior[1])
    now = (state.internal or driver.adapter.read(driver.kf))[0].ravel()
    rivals = tuple(rival._replace(offset=rival.offset - now) for rival in watch.rivals)
    verdict = Verdict(choice, halted.traces, outcome.past)
    record = state.record and replace(state.record, verdict=verdict)
    driver.keep(state.but(record=record, watch=watch._replace(rivals=rivals)))
    return result
