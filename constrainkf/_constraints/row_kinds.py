"""The rows of a system's nonlinear constraints, sorted by what they ask."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array, count
from .base import Layout
from .nonlinear import Nonlinear

# Some of the rows: a slice where they are all of them, since that copies nothing.
Rows = Array | slice
NONE: Rows = np.zeros(0, int)


def chosen(mask: Array) -> Rows:
    found = count(mask)
    return slice(None) if found == len(mask) else mask.nonzero()[0] if found else NONE


class RowKinds(NamedTuple):
    """What each row asks. That is known once the functions have been called."""

    layouts: list[Layout]  # of the users' functions
    spans: list[slice]  # the rows of each part
    owners: list[Nonlinear]
    lower: Array
    upper: Array
    noise: Array  # zero for hard rows and inequalities
    is_hard: Array
    is_soft: Array
    is_inequality: Array
    hard: Rows
    equality: Rows  # hard or soft
    inequality: Rows
    not_soft: Rows  # hard equalities and inequalities
