"""All that a wrapped filter remembers from one call to the next."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import Any, NamedTuple

from .._constraints.base import Constraint
from .._diagnostics.record import Record
from .._gating.lockout import ALL_WELL, Watch
from .._linalg.arrays import Estimate, Frozen, thawed
from .._step.following import Tracks
from .._step.history import NO_HISTORY, History
from .._step.plan import Plan

Earlier = tuple[Frozen | None, tuple[Constraint, ...], History]  # left, counted and history


class Unconfined(NamedTuple):
    """A prediction, and the tracks along routes, before the inequalities were enforced on it."""

    estimate: Estimate
    tracks: Tracks


@dataclass(slots=True, eq=False)  # not frozen, which would slow every step
class State:
    """It is replaced as a whole and never edited, so keeping it is a snapshot."""

    left: Frozen | None = None  # the x and P that we last left in the filter: the output
    internal: Estimate | None = None  # what the recursion goes on from, if that is not the output
    history: History = NO_HISTORY  # what the stages keep
    record: Record | None = None  # of the last enforcement, for its report
    watch: Watch = ALL_WELL  # what the gate keeps

    # A prediction sets these.
    step: int = 0  # how many there have been
    by_hand: bool = True  # the last, if any, was no call of ``predict``
    previous: bytes | None = None  # the last output x before it, which ChangeBounds start from
    age: int = 0  # of ``previous``, in steps

    # And these say what has happened since.
    awaits_update: bool = False
    latest: bytes | None = None  # the output x, once there is one
    counted: tuple[Constraint, ...] = ()  # the soft constraints that were applied
    earlier: Earlier | None = None  # before the last enforcement, in case that is undone
    confined: Plan | None = None  # whose inequalities the prediction is known to meet
    unconfined: Unconfined | None = None  # the prediction before they did anything to it

    def but(self, **changes: Any) -> State:
        """As ``dataclasses.replace``, which is too slow to call at every step."""
        other = State(*_FIELDS(self))
        for name, value in changes.items():
            setattr(other, name, value)
        return other

    def predicted(
        self, left: Frozen | None, by_hand: bool = False, confined: Plan | None = None
    ) -> State:
        """At the start of the next step."""
        previous, age = (self.previous, self.age) if self.latest is None else (self.latest, 0)
        internal, history, step = self.internal, self.history, self.step + 1
        if history.anchor is None and self.left is not None:
            history = history.begun(thawed(self.left)[1])
        record, watch = self.record, self.watch
        return State(
            left,
            internal,
            history,
            record,
            watch,
            step,
            by_hand,
            previous,
            age + 1,
            True,
            confined=confined,
        )

    def enforced(
        self,
        record: Record,
        at_prediction: bool,
        internal: Estimate | None,
        history: History,
        counted: tuple[Constraint, ...],
    ) -> State:
        """After the enforcement that left this record."""
        left, earlier = record.after, (self.left, self.counted, self.history)
        return State(
            left, internal, history, record, self.watch,
            self.step, self.by_hand, self.previous, self.age,
            at_prediction, left[0], counted, earlier,
        )  # fmt: skip


_FIELDS = attrgetter(*State.__match_args__)
