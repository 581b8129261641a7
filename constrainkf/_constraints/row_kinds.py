"""The rows of a system's nonlinear constraints, sorted by what they ask."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._linalg.arrays import Array, count
from .base import Constraint, Layout
from .nonlinear import Nonlinear

# Some of the rows: a slice where they are all of them, since that copies nothing.
Rows = Array | slice
ALL: Rows = slice(None)  # one object, as selections are compared by identity
NONE: Rows = np.zeros(0, int)


def chosen(mask: Array) -> Rows:
    found = count(mask)
    return ALL if found == len(mask) else mask.nonzero()[0] if found else NONE


@dataclass(eq=False)
class RowKinds:
    """What each row asks. That is known once the functions have been called."""

    layouts: list[Layout]  # of the users' functions
    spans: list[slice]  # the rows of each part
    owners: list[Nonlinear]
    lower: Array
    upper: Array
    noise: Array  # zero for hard rows
    gated: dict[Constraint, Rows]  # the equalities of each constraint that has a gate
    certain: Rows  # the hard equalities of the others
    limits: Array  # the soft inequalities that are not muted, which the masks below leave out
    is_hard: Array
    is_soft: Array
    is_inequality: Array

    def __post_init__(self) -> None:
        hard, soft, inequality = self.is_hard, self.is_soft, self.is_inequality
        self.hard, self.inequality = chosen(hard), chosen(inequality)
        self.equality = chosen(hard | soft) if count(soft) else self.hard
        self.not_soft = chosen(hard | inequality)

    def without(self, rows: Array) -> RowKinds:
        """With the equalities in this mask asking nothing."""
        return replace(self, is_hard=self.is_hard & ~rows, is_soft=self.is_soft & ~rows)
