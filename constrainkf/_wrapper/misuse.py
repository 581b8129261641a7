"""Warnings for mistakes that would leave a filter unconstrained without a word."""

from __future__ import annotations

import gc
import sys
import weakref
from numbers import Number
from operator import is_not
from types import ModuleType

from .._constraints.base import Constraint
from .._constraints.convert import convert
from .._errors import ConstraintError, warn
from .driver import Driver
from .settings import Settings

# Trackers often keep a gate of their own on the filter.
SETTINGS = ("weight", *sorted({*Settings._fields} - {"plugins", "options", "gate"}))
MISSPELLINGS = ("constraint", "constrains", "contraints", "constaints", "Constraints")
# References from an attribute back to its filter: enough for a closure, a method or a partial.
_SHORT_CYCLE = 4


class Setting:
    """An attribute like any other, whose name suggests an effect, and so warns when first set."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, wrapper: object, owner: type | None = None) -> object:
        if wrapper is not None and self.name not in vars(wrapper):
            raise AttributeError(self.name)
        return self if wrapper is None else vars(wrapper)[self.name]

    def __set__(self, wrapper: object, value: object) -> None:
        # A plain number is more likely the weight of a hypothesis than one of ours.
        if self.name not in vars(wrapper) and not (
            self.name == "weight" and isinstance(value, Number)
        ):
            remedy = (
                "kf.constraints = ..."
                if self.name in MISSPELLINGS
                else f"kf = constrain(kf, kf.constraints, {self.name}=...), with all its settings."
            )
            warn(
                f"assigning kf.{self.name} does not change how the constraints are enforced. "
                f"Write {remedy}"
            )
        vars(wrapper)[self.name] = value

    def __delete__(self, wrapper: object) -> None:
        self.__get__(wrapper)
        del vars(wrapper)[self.name]


def warn_of_lost_constraints(old: Driver, new: Driver) -> None:
    lost = [c for c in old.plans.constraints if not any(map(c._same, new.plans.constraints))]
    if lost and (plan := old.plans.current):
        warn(
            "this filter is wrapped already, and wrapping it again drops "
            f"{plan.system.names(lost)}. To keep them, pass kf.constraints along with the new "
            "ones. To change only the constraints, assign kf.constraints."
        )


def as_given(driver: Driver) -> tuple[object, ...]:
    """As they were given, except that one of SciPy's, if edited since, is as it was read."""
    listed = tuple(
        given if isinstance(given, Constraint) or _still_says(given, read) else read
        for given, read in zip(driver.plans.given, driver.plans.constraints, strict=True)
    )
    if any(map(is_not, listed, driver.plans.given)):
        warn(
            "one of SciPy's constraints was edited after it was given to the filter, which goes "
            "on with its old bounds. Assign it to kf.constraints again."
        )
    return listed


def _still_says(given: object, read: Constraint) -> bool:
    try:
        return read._same(convert(given))
    except ConstraintError:
        return False


class Claim(weakref.ref):  # type: ignore[type-arg]
    """A wrapper's hold on its original filter, by which the original's wrappers are counted."""


def _may_hold_itself(kf: object) -> bool:
    """Whether it is in a short cycle, as when one of its own methods is its ``fx``.

    Only then is a collection needed to tell if it lives on, and a tracker cannot afford one for
    each wrapper that it drops.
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
    vars(type(wrapper))["__dict__"].real.__set__(wrapper, {})
    if claim() is not None and _may_hold_itself(claim()):
        gc.collect()
    if claim() is not None:
        warn(
            f"the result of constrain was dropped unused, so this {name} is not constrained. "
            "Keep it and step it in the filter's place: kf = constrain(kf, ...)."
        )
