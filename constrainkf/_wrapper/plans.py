"""A filter's constraints, and which plan each of its steps follows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from .._constraints.base import Constraint
from .._constraints.convert import contents, convert, gather
from .._constraints.system import build
from .._errors import located
from .._linalg.arrays import Array
from .._step.context import Choices
from .._step.plan import Plan
from .._tables.per_step import one_per_step

# Plans are kept for so many different ``constraints=`` of single calls, enough for a few sensors.
_RECENT = 4


class Plans:
    def __init__(self) -> None:
        self.given: tuple[object, ...] = ()  # the filter's own constraints
        self.constraints: tuple[Constraint, ...] = ()  # as they were read
        self.current: Plan | None = None  # theirs, unless a call has lent it another
        self.queue: list[Plan] = []  # of a batch, the next step last
        self.editable: list[object] = []  # SciPy's, among those given
        self._contents: list[object] = []  # of those, when they were read
        self._recent: dict[tuple[Constraint, ...], Plan] = {}

    def start(self, given: tuple[object, ...], n: int, choices: Choices) -> None:
        self.current = plan = Plan(build(given, n), choices)
        self.given, self.constraints, self._recent = given, plan.system.constraints, {}
        self.editable = [c for c in given if not isinstance(c, Constraint)]
        self._contents = list(map(contents, self.editable))

    def has(self, given: object) -> bool:
        """Whether one of the filter's own constraints says the same as this one."""
        return any(map(convert(given)._same, (*self.constraints, *map(convert, self.given))))

    def were_edited(self) -> bool:
        """Whether one of SciPy's constraints has been edited since it was read."""
        return list(map(contents, self.editable)) != self._contents

    def get(self, constraints: object = None) -> Plan:
        """The plan for one call's ``constraints=``, or for None the filter's own plan."""
        own = self.current
        assert own is not None
        if constraints is None:
            return own
        if isinstance(constraints, Plan):
            return constraints
        key = tuple(map(convert, gather(constraints)))  # anew, as SciPy's classes can be edited
        if (plan := self._recent.get(key)) is None:
            plan = Plan(build(key, own.system.n, own.choices.on_failure == "warn"), own.choices)
            if len(self._recent) == _RECENT:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = plan
        return plan

    def distinct(self, constraints: object, steps: int) -> tuple[list[Plan], Array]:
        """The different plans for ``constraints=`` of a run, and each step's place in them."""
        entries = list(one_per_step(constraints, steps, "constraints="))
        ids = np.fromiter(map(id, entries), np.uintp, steps)
        _, firsts, inverse = np.unique(ids, return_index=True, return_inverse=True)
        plans: dict[Plan, int] = {}
        places = np.empty(steps, np.intp)
        for step in np.sort(firsts).tolist():
            with located(f"step {step}"):
                places[step] = plans.setdefault(self.get(entries[step]), len(plans))
        return list(plans), places[firsts][inverse]

    def per_step(self, constraints: object, steps: int) -> list[Plan]:
        if constraints is None:
            return [self.get()] * steps
        plans, places = self.distinct(constraints, steps)
        return [plans[place] for place in places]

    @contextmanager
    def following(self, plan: Plan | None, queue: Sequence[Plan] = ()) -> Iterator[None]:
        """A block in which steps follow the ``queue``, in its order, and otherwise this plan."""
        own, waiting = self.current, self.queue
        self.current, self.queue = plan, [*reversed(queue)]
        try:
            yield
        finally:
            self.queue = waiting
            if self.current is plan:  # or else constraints were assigned meanwhile
                self.current = own
