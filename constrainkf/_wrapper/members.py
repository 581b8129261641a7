"""The filters of a bank, which are constrained for the length of each of its calls."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from .._adapters.attributes import Saved
from .._step.plan import Plan
from .driver import Driver, Wrapper, driver_of


def wrap_members(bank: Driver) -> list[Wrapper]:
    """A wrapper for each filter of a bank: the user's own, or one with the bank's settings."""
    ours = {id(d.kf): w for w in bank.members if not (d := w._constrainkf).given}
    bank.members = [
        member
        if driver_of(member)
        else ours.get(id(member)) or bank.wrap(Driver(member, bank.settings, bank.wrap))
        for member in getattr(bank.kf, str(bank.adapter.members))
    ]
    return bank.members


@contextmanager
def constrained_members(bank: Driver, plan: Plan) -> Iterator[None]:
    """The bank's list holds wrappers, with the plan's constraints added to any of their own."""
    name = str(bank.adapter.members)
    given, wrappers = getattr(bank.kf, name), wrap_members(bank)
    members = [wrapper._constrainkf for wrapper in wrappers]
    before = [(member, member.state, Saved(member.kf), member.plan_for(None)) for member in members]
    setattr(bank.kf, name, lent := list(wrappers))
    try:
        for member in members:
            own, member.in_bank = member.constraints, True
            more = [c for c in plan.system.fed_back if not any(map(c._same, own))]
            member.plan = member.plan_for((*own, *more))
            member.resume()  # without feedback, the bank mixes the unconstrained estimates
        yield
    except BaseException:
        for member, state, saved, _ in before:
            member.undo(state, saved)
        raise
    finally:
        setattr(bank.kf, name, _unwrapped(getattr(bank.kf, name), lent, wrappers, given))
        for member, _, _, own_plan in before:
            member.plan = own_plan
    new = [m.state.record for m, state, _, _ in before if m.state.record is not state.record]
    if bank.state.record and not all(record.enforced for record in new if record):
        bank.state = replace(bank.state, record=replace(bank.state.record, enforced=False))


def _unwrapped(
    now: Sequence[object], lent: list[Wrapper], wrappers: list[Wrapper], given: Sequence[object]
) -> Sequence[object]:
    """The user's own list, unless an override has changed the members."""
    if now is lent and list(map(id, now)) == list(map(id, wrappers)):
        return given
    originals = dict(zip(map(id, wrappers), given, strict=True))
    return [originals.get(id(member), member) for member in now]
