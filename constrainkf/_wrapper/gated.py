"""An update under a gate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from .._adapters.attributes import Saved
from .._adapters.call import Call
from .._adapters.screening import Screening
from .._gating.measurements import NO_VERDICT, Rejected
from .._linalg.arrays import Array, frozen, thawed
from .._step.plan import Plan
from .driver import Driver

# Runs an update from the prior x and P, enforces the plan, and returns what the update returned.
Measure = Callable[[Driver, Plan, Call, Array, Array], object]


def measure_gated(
    driver: Driver, plan: Plan, call: Call, x: Array, P: Array, measure: Measure
) -> object:
    """Measure until the gate, which ``enforce`` asks, has nothing more to reject."""
    screening = Screening(call, driver.state.watch)
    while True:
        state, saved = driver.state, Saved(driver.kf, in_place=call.foreign)
        try:
            result = measure(driver, plan, screening.call, x, P)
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
