"""The filters of a bank, which are constrained for the length of each of its calls."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._diagnostics.record import Record
from .._step.plan import Plan
from .driver import Driver


def enlist(driver: Driver) -> list[Any]:
    """A wrapper for each filter of a bank: the user's own, or one with the bank's settings."""
    from .constrain import attach, driver_of  # whose routes lead here

    ours = {id(d.kf): w for w in driver.wrappers if not (d := w._constrainkf).constraints}
    driver.wrappers = [
        member
        if driver_of(member)
        else ours.get(id(member)) or attach(Driver(member, driver.settings))
        for member in getattr(driver.kf, str(driver.adapter.members))
    ]
    return driver.wrappers


@contextmanager
def constrained_members(driver: Driver, plan: Plan) -> Iterator[None]:
    """The bank's list holds wrappers, with the plan's constraints added to any of their own."""
    name = str(driver.adapter.members)
    given, crew = getattr(driver.kf, name), enlist(driver)
    drivers: list[Driver] = [wrapper._constrainkf for wrapper in crew]
    before = [(member.snapshot(), member.plan_for(None), member.record) for member in drivers]
    setattr(driver.kf, name, shown := list(crew))
    try:
        for member in drivers:
            own, member.mixed = member.enforced, True
            more = [c for c in plan.system.fed_back if not any(map(c._same, own))]
            member.plan = member.plan_for((*own, *more))
            member.resumed()  # without feedback, the bank mixes the unconstrained estimates
        yield
    except BaseException:
        for member, (snapshot, _, _) in zip(drivers, before, strict=True):
            member.undo(snapshot)
        raise
    finally:
        setattr(driver.kf, name, _unwrapped(getattr(driver.kf, name), shown, crew, given))
        for member, (_, own_plan, _) in zip(drivers, before, strict=True):
            member.plan = own_plan
    stepped = [m.record for m, old in zip(drivers, before, strict=True) if m.record is not old[2]]
    if driver.record and not all(Record(*record).enforced for record in stepped if record):
        driver.record = Record(*driver.record)._replace(enforced=False)


def _unwrapped(now: Any, shown: list[Any], crew: list[Any], given: Any) -> Any:
    """The user's own list, unless an override has changed the members."""
    if now is shown and list(map(id, now)) == list(map(id, crew)):
        return given
    originals = dict(zip(map(id, crew), given, strict=True))
    return [originals.get(id(member), member) for member in now]
