"""Pickling and copying a wrapped filter.

A pickle names only ``constrain``, the filter and the constraint classes; the rest is plain data.
It is restored without reading the filter, which a reference cycle may have left unfinished.
"""

from __future__ import annotations

import dataclasses
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from .._constraints.base import FORMAT, check_format
from .._constraints.convert import convert
from .._diagnostics.record import Record
from .._diagnostics.report import ConstraintReport
from .._linalg.arrays import Array
from .._step.context import Anchor
from .driver import Driver, Wrapper
from .settings import Settings
from .state import Internal, State

# The keys under which the fields of ``Internal`` are stored.
_INTERNAL_KEYS = ("x", "P", "x_shown", "P_shown")


class _Module:
    """Pickles a module by name."""

    def __init__(self, module: ModuleType) -> None:
        self.name = module.__name__

    def __reduce__(self) -> tuple[object, ...]:
        return importlib.import_module, (self.name,)


def portable(plugins: tuple[object, ...]) -> tuple[object, ...]:
    return tuple(_Module(p) if isinstance(p, ModuleType) else p for p in plugins)


def state_of(driver: Driver) -> dict[str, object]:
    """All of a driver but its filter, its plugins and its record of the last step."""
    settings = driver.settings._asdict()
    del settings["plugins"]
    system, state = None if driver.plan is None else driver.plan.system, driver.state
    return {
        "format": FORMAT,
        "settings": settings,
        # As converted: SciPy's classes can be edited after they were read.
        "constraints": () if system is None else system.constraints,
        "states": None if system is None else system.n,
        "hidden": state.internal and dict(zip(_INTERNAL_KEYS, state.internal, strict=True)),
        "counted": state.counted,
        "past": {
            "earlier": _array(state.previous),
            "steps": state.age,
            "latest": _array(state.latest),
        },
        "memory": dict(state.memory),
        "anchor": state.anchor and {"P": state.anchor.P, "x": state.anchor.x},
        "members": driver.members,
    }


def _array(x: bytes | None) -> Array | None:
    return None if x is None else np.frombuffer(x).copy()


def _bytes(x: Array | None) -> bytes | None:
    return None if x is None else np.asarray(x, float).tobytes()


def last_step_of(driver: Driver) -> dict[str, object] | None:
    report = driver.report()
    return None if report is None else dataclasses.asdict(report)


def revive(
    kf: object,
    plugins: tuple[object, ...],
    stored: dict[str, Any],
    wrap: Callable[[Driver], Wrapper],
) -> Driver:
    check_format(stored)
    settings = {"on_failure": "raise", **stored["settings"]}  # format 1 had no choice
    driver = Driver(kf, Settings(plugins=plugins, **settings), wrap)
    if stored["states"] is not None:
        driver.start(tuple(map(convert, stored["constraints"])), stored["states"])
    driver.members = stored.get("members", [])
    report, hidden = stored.get("report"), stored["hidden"]
    past = stored.get("past", {"earlier": None, "steps": 0, "latest": report and report["x"]})
    if report is not None:
        last = ConstraintReport(**report)
        driver.reported = Record.of(last), last
    driver.state = State(
        record=driver.reported[0],
        latest=_bytes(past["latest"]),
        previous=_bytes(past["earlier"]),
        age=past["steps"],
        counted=stored["counted"],
        internal=hidden and Internal(*(hidden[key] for key in _INTERNAL_KEYS)),
        memory=stored.get("memory", {}),
        anchor=_anchor(stored),
    )
    return driver


def _anchor(stored: dict[str, Any]) -> Anchor | None:
    """Before format 3, the last estimate was in the report, and the first P was not kept."""
    if "anchor" in stored:
        return stored["anchor"] and Anchor(**stored["anchor"])
    x = (stored.get("report") or {}).get("x")
    return None if x is None or len(x) != stored["states"] else Anchor(None, x.copy())
