"""Pickling and copying a wrapped filter.

A pickle names only ``constrain``, the filter and the constraint classes; the rest is plain data.
It is restored without reading the filter, which a reference cycle may have left unfinished.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from inspect import ismodule
from typing import Any

import numpy as np

from .._constraints.base import FORMAT, check_format
from .._constraints.convert import convert
from .._constraints.route import Route
from .._diagnostics.record import Record
from .._diagnostics.report import ConstraintReport
from .._following.track import Track
from .._gating.rivals import Watch
from .._linalg.arrays import Array, frozen, thawed
from .._public import Lookup
from .._step.history import History
from .driver import Driver, Wrapper
from .settings import Settings
from .state import Cycle, State, Unconfined


def portable(plugins: tuple[object, ...]) -> tuple[object, ...]:
    """The plugins, with each module standing for its import."""
    return tuple(Lookup(import_module, p.__name__) if ismodule(p) else p for p in plugins)


def state_of(driver: Driver) -> dict[str, object]:
    """A driver as plain data, without its filter, its plugins and its record of the last step."""
    settings = driver.settings._asdict()
    del settings["plugins"]
    plan, state = driver.plans.current, driver.state
    return {
        "format": FORMAT,
        "settings": settings,
        # As converted: SciPy's classes can be edited after they were read.
        "constraints": plan.system.constraints if plan else (),
        "states": plan and plan.system.n,
        "members": driver.members,
        "output": state.left and thawed(state.left),
        "internal": state.internal,
        "by_hand": state.cycle.by_hand,
        "awaits_update": state.awaits_update,
        "counted": state.counted,
        "past": {
            "earlier": state.cycle.previous and np.frombuffer(state.cycle.previous).copy(),
            "steps": state.cycle.age,
            "latest": state.latest and np.frombuffer(state.latest).copy(),
        },
        **state.history.stored(),
        "watch": state.watch.stored(),
        "step": state.cycle.number,
        "is_confined": state.confined is not None and state.confined is plan,
        "unconfined": state.unconfined
        and (state.unconfined.estimate, [track.stored() for track in state.unconfined.tracks]),
    }


def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """A pickled wrapper's state, in today's format."""
    report = stored.get("report")
    if stored["format"] < 3:  # the last estimate was only in the report
        x = report and report["x"]
        anchor = None if x is None or len(x) != stored["states"] else {"P": None, "x": x.copy()}
        past = {"earlier": None, "steps": 0, "latest": x}
        stored = {"members": [], "past": past, "memory": {}, "anchor": anchor, **stored}
        stored["settings"] = {"on_failure": "raise", **stored["settings"]}
    if stored["format"] < 4:  # the output was kept only beside an internal estimate
        hidden, past = stored["hidden"], stored["past"]
        output = (report["x"], report["P"]) if report and past["latest"] is not None else None
        stored = stored | {
            "output": (hidden["x_shown"], hidden["P_shown"]) if hidden else output,
            "internal": hidden and (hidden["x"], hidden["P"]),
            "by_hand": past["earlier"] is None,
            "awaits_update": past["latest"] is None,
        }
        given = stored["constraints"]  # from format 4 on, a route migrates itself
        stored["constraints"] = [c._migrated() if isinstance(c, Route) else c for c in given]
    return stored


def _bytes(x: Array | None) -> bytes | None:
    return None if x is None else np.asarray(x, float).tobytes()


def revive(
    kf: object,
    plugins: tuple[object, ...],
    stored: dict[str, Any],
    wrap: Callable[[Driver], Wrapper],
) -> Driver:
    check_format(stored)
    stored = _migrated(stored)
    settings, n = Settings(plugins=plugins, **stored["settings"]), stored["states"]
    driver = Driver(kf, settings, wrap, stored["members"])
    if n is not None:
        given = tuple(map(convert, stored["constraints"]))
        driver.plans.start(given, n, settings.choices(driver.plugins, driver.adapter, n))
    past, report, before = stored["past"], stored.get("report"), stored.get("unconfined")
    driver.keep(
        State(
            left=stored["output"] and frozen(*stored["output"]),
            history=History.restored(stored),
            watch=Watch.restored(stored.get("watch", {})),
            record=report and Record.of(ConstraintReport(**report)),
            latest=_bytes(past["latest"]),
            cycle=Cycle(
                stored.get("step", 0),
                by_hand=stored["by_hand"],
                previous=_bytes(past["earlier"]),
                age=past["steps"],
            ),
            confined=driver.plans.current if stored.get("is_confined") else None,
            unconfined=before and Unconfined(before[0], tuple(Track(**t) for t in before[1])),
            **{key: stored[key] for key in ("internal", "awaits_update", "counted")},
        )
    )
    return driver
