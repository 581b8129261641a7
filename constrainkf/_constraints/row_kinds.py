"""The rows of a system's nonlinear constraints, sorted by what they ask."""

from __future__ import annotations

from typing import NamedTuple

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


class RowKinds(NamedTuple):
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
    hard: Rows
    equality: Rows  # hard or soft
    inequality: Rows
    not_soft: Rows  # hard equalities and inequalities

    def without(self, rows: Array) -> RowKinds:
        """With the equalities in this mask asking nothing."""
        kinds = selections(self.is_hard & ~rows, self.is_soft & ~rows, self.is_inequality)
        layouts, spans, owners, lower, upper, noise, gated, certain, limits, *_ = self
        return RowKinds(layouts, spans, owners, lower, upper, noise, gated, certain, limits, *kinds)


def selections(
    hard: Array, soft: Array, inequality: Array
) -> tuple[Array, Array, Array, Rows, Rows, Rows, Rows]:
    """The last fields of ``RowKinds``, from its three masks."""
    hard_rows = chosen(hard)
    equalities = chosen(hard | soft) if count(soft) else hard_rows
    rows = hard_rows, equalities, chosen(inequality), chosen(hard | inequality)
    return hard, soft, inequality, *rows
