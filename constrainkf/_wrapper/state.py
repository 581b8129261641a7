"""All that a wrapped filter remembers from one call to the next.

The *output* is the x and P that the user sees in the filter. The *internal* estimate is the one
that the recursion goes on from. They differ only where a constraint is not fed back.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

from .._constraints.base import Constraint
from .._diagnostics.record import Record
from .._gating.rivals import ALL_WELL, Watch
from .._linalg.arrays import Estimate, Frozen, thawed
from .._step.following import Tracks
from .._step.history import NO_HISTORY, History
from .._step.plan import Plan


class Unconfined(NamedTuple):
    """A prediction, and the tracks along routes, before the inequalities were enforced on it."""

    estimate: Estimate
    tracks: Tracks


@dataclass(slots=True, eq=False)  # not frozen, which would slow every step
class Cycle:
    """What a prediction fixes until the next one."""

    number: int = 0  # of predictions so far
    by_hand: bool = True  # the user set x and P, and did not call ``predict``
    previous: bytes | None = None  # the last output x before it, which ChangeBounds start from
    age: int = 0  # of ``previous``, in predictions


@dataclass(slots=True, eq=False)
class State:
    """A state is never edited once the driver has it, so keeping one is a snapshot."""

    left: Frozen | None = None  # the x and P that we last left in the filter
    internal: Estimate | None = None  # None if that is the estimate in the filter
    history: History = NO_HISTORY  # what the stages of an enforcement keep
    record: Record | None = None  # of the last enforcement, for its report
    watch: Watch = ALL_WELL  # what the gate keeps
    cycle: Cycle = field(default_factory=Cycle)

    # What has happened since the prediction.
    awaits_update: bool = False
    confined: Plan | None = None  # the plan whose inequalities the prediction meets
    unconfined: Unconfined | None = None  # if they changed it
    latest: bytes | None = None  # the output x, once constraints have shaped one
    counted: tuple[Constraint, ...] = ()  # the soft constraints that were applied
    earlier: State | None = None  # before the last enforcement, in case the user takes that back

    def but(self, **changes: Any) -> State:
        """A copy with these fields changed. ``dataclasses.replace`` is too slow for every step."""
        new = State(*_FIELDS(self))
        for name, value in changes.items():
            setattr(new, name, value)
        return new

    def predicted(self, left: Frozen | None, by_hand: bool, confined: Plan | None = None) -> State:
        """The state after a prediction that has left this estimate in the filter."""
        new, last = State(left), self.cycle
        new.internal, new.history = self.internal, self.history
        new.record, new.watch = self.record, self.watch
        new.awaits_update, new.confined = True, confined
        cycle = new.cycle
        cycle.number, cycle.by_hand = last.number + 1, by_hand
        cycle.previous, cycle.age = (
            (self.latest, 1) if self.latest else (last.previous, last.age + 1)
        )
        if self.history.anchor is None and self.left is not None:
            new.history = self.history.begun(thawed(self.left)[1])
        return new

    def enforced(self, record: Record, at_prediction: bool) -> State:
        """The state after an enforcement with this record, in which the stages changed nothing."""
        new = State(*_FIELDS(self))
        new.left, new.latest, new.record = record.after, record.after[0], record
        new.internal = new.confined = new.unconfined = None
        new.awaits_update = at_prediction
        new.earlier = self.but(earlier=None) if self.earlier else self
        return new


_FIELDS = attrgetter(*State.__match_args__)
