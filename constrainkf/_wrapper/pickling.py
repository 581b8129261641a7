"""Pickling and copying a wrapped filter.

A pickle names only ``constrain``, the filter and the constraint classes; the rest is plain data.
It is restored without reading the filter, which a reference cycle may have left unfinished.
"""

from __future__ import annotations

import dataclasses
import importlib
from types import ModuleType
from typing import Any

from .._constraints.base import FORMAT, check_format
from .._constraints.convert import convert
from .._diagnostics.record import Record
from .._diagnostics.report import ConstraintReport
from .._step.context import Anchor
from . import state as past
from .driver import Driver, Hidden
from .settings import Settings


class _Module:
    """Pickles a module by name."""

    def __init__(self, module: ModuleType) -> None:
        self.name = module.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.name,)


def portable(plugins: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(_Module(p) if isinstance(p, ModuleType) else p for p in plugins)


def state_of(driver: Driver) -> dict[str, Any]:
    """All of a driver but its filter, its plugins and its record of the last step."""
    settings = driver.settings._asdict()
    del settings["plugins"]
    system = None if driver.plan is None else driver.plan.system
    return {
        "format": FORMAT,
        "settings": settings,
        # As converted: SciPy's classes can be edited after they were read.
        "constraints": () if system is None else system.constraints,
        "states": None if system is None else system.n,
        "hidden": None if driver.hidden is None else driver.hidden._asdict(),
        "counted": driver.counted,
        "past": past.stored(driver.past, driver.record),
        "memory": driver.memory,
        "anchor": driver.anchor and {"P": driver.anchor.P, "x": driver.anchor.x},
        "members": driver.wrappers,
    }


def last_step_of(driver: Driver) -> dict[str, Any] | None:
    report = driver.report()
    return None if report is None else dataclasses.asdict(report)


def revive(kf: Any, plugins: tuple[Any, ...], state: dict[str, Any]) -> Driver:
    check_format(state)
    settings = {"on_failure": "raise", **state["settings"]}  # format 1 had no choice
    driver = Driver(kf, Settings(plugins=plugins, **settings))
    if state["states"] is not None:
        driver.start(tuple(map(convert, state["constraints"])), state["states"])
    driver.hidden = state["hidden"] and Hidden(**state["hidden"])
    driver.counted = state["counted"]
    driver.memory = state.get("memory", {})
    driver.wrappers = state.get("members", [])
    if state.get("report") is not None:
        report = ConstraintReport(**state["report"])
        driver.record = Record.of(report)
        driver.reported = driver.record, report
    if "past" in state:
        driver.past = past.restored(state["past"], driver.record)
    driver.anchor = _anchor(state)
    return driver


def _anchor(state: dict[str, Any]) -> Anchor | None:
    """Before format 3, the last estimate was in the report, and the first P was not kept."""
    if "anchor" in state:
        return state["anchor"] and Anchor(**state["anchor"])
    x = (state.get("report") or {}).get("x")
    return None if x is None or len(x) != state["states"] else Anchor(None, x.copy())
