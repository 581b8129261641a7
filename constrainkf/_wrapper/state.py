"""All that a wrapped filter remembers from one call to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._constraints.base import Constraint
from .._diagnostics.record import Record
from .._linalg.arrays import Array
from .._step.context import Anchor, Memory


class Internal(NamedTuple):
    """The estimate that the recursion goes on from, where it differs from the output estimate."""

    x: Array
    P: Array
    x_output: Array
    P_output: Array


@dataclass(slots=True, eq=False)  # not frozen, which would slow every step
class State:
    """It is replaced as a whole and never edited, so keeping it is a snapshot."""

    step: int = 0  # how many predictions there have been
    record: Record | None = None  # of the last enforcement
    latest: bytes | None = None  # the output x of this step, once it has one
    previous: bytes | None = None  # the last one before this step, which ChangeBounds start from
    age: int = 0  # of ``previous``, in steps
    counted: tuple[Constraint, ...] = ()  # the soft constraints applied in this step
    internal: Internal | None = None
    memory: Memory = field(default_factory=dict)  # the method's
    anchor: Anchor | None = None

    def predicted(self) -> State:
        """At the start of the next step."""
        previous, age = (self.previous, self.age) if self.latest is None else (self.latest, 0)
        return State(
            self.step + 1,
            self.record,
            None,
            previous,
            age + 1,
            (),
            self.internal,
            self.memory,
            self.anchor,
        )

    def resumed(self) -> State:
        """With the internal estimate back in the filter. ``replace`` would slow every step."""
        return State(
            self.step,
            self.record,
            self.latest,
            self.previous,
            self.age,
            self.counted,
            None,
            self.memory,
            self.anchor,
        )

    def enforced(
        self, record: Record, internal: Internal | None, memory: Memory, anchor: Anchor | None
    ) -> State:
        """After the enforcement that left this record."""
        return State(
            self.step,
            record,
            record.after[0],
            self.previous,
            self.age,
            self.counted,
            internal,
            memory,
            anchor,
        )

    def previous_x(self, n: int) -> Array | None:
        """None too if the filter had another number of states then."""
        x = None if self.previous is None else np.frombuffer(self.previous)
        return x if x is not None and len(x) == n else None
