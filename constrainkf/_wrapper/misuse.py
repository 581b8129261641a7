"""The warning for a wrapper that is dropped unused, which leaves its filter unconstrained."""

from __future__ import annotations

import gc
import sys
import weakref
from types import ModuleType

from .._errors import warn
from .driver import Driver

# References from an attribute back to its filter: enough for a closure, a method or a partial.
_SHORT_CYCLE = 4


class Claim(weakref.ref):  # type: ignore[type-arg]
    """A wrapper's hold on its original filter, by which the original's wrappers are counted."""


def _may_hold_itself(kf: object) -> bool:
    """Whether a filter is in a short cycle, as when one of its own methods is its ``fx``.

    Such a filter outlives its last user, so nothing says that it is still being stepped.
    """
    found = list(vars(kf).values())
    for _ in range(_SHORT_CYCLE):
        if any(item is kf for item in found):
            return True
        found = gc.get_referents(
            *(
                item
                for item in found
                if not isinstance(item, type | ModuleType)
                and not (type(item) is dict and "__builtins__" in item)
            )
        )
    return False


def warn_if_forgotten(wrapper: object, driver: Driver) -> None:
    """A wrapper that was never used is being dropped. Warn if its filter lives on without one."""
    (claim,) = driver.claim
    # The collector clears the claim first if the filter goes too.
    if claim() is None or not driver.plans.given or sys.is_finalizing():
        return
    if sum(type(ref) is Claim for ref in weakref.getweakrefs(driver.kf)) > 1:
        return
    name = type(driver.kf).__name__
    vars(driver).clear()  # so that only others hold the filter
    del wrapper.__dict__
    if claim() is not None and not _may_hold_itself(claim()):
        warn(
            f"the result of constrain was dropped unused, so this {name} is not constrained. "
            "Keep it and step it in the filter's place: kf = constrain(kf, ...)."
        )
