"""The filters of a bank, which are constrained for the length of each of its calls."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from .._adapters.attributes import Saved
from .._step.plan import Plan
from .driver import Driver, Wrapper


@contextmanager
def constrained_members(bank: Driver, plan: Plan) -> Iterator[None]:
    """The bank's list holds wrappers, with the plan's constraints added to any of their own."""
    name = str(bank.adapter.members)
    given, wrappers = getattr(bank.kf, name), bank.wrap_members()
    before = [(d := wrapper._constrainkf, d.state, Saved(d.kf)) for wrapper in wrappers]
    setattr(bank.kf, name, lent := list(wrappers))
    try:
        with ExitStack() as stack:
            for member, _, _ in before:
                plans = member.planned()
                own = plans.constraints
                more = [c for c in plan.system.fed_back if not any(map(c._same, own))]
                stack.enter_context(plans.following(joint := plans.get((*own, *more))))
                member.resume(joint)  # without feedback, the bank mixes the unconstrained estimates
            yield
    except BaseException:
        for member, state, saved in before:
            member.undo(state, saved)
        raise
    finally:
        setattr(bank.kf, name, _unwrapped(getattr(bank.kf, name), lent, wrappers, given))
    new = [m.state.record for m, state, _ in before if m.state.record is not state.record]
    if bank.state.record and not all(record.enforced for record in new if record):
        bank.keep(bank.state.but(record=replace(bank.state.record, enforced=False)))


def _unwrapped(
    now: Sequence[object], lent: list[Wrapper], wrappers: list[Wrapper], given: Sequence[object]
) -> Sequence[object]:
    """The bank's list of members without our wrappers: the user's own, unless it was changed."""
    if now is lent and list(map(id, now)) == list(map(id, wrappers)):
        return given
    originals = dict(zip(map(id, wrappers), given, strict=True))
    return [originals.get(id(member), member) for member in now]
