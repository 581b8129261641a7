"""How a solve ends, and the budget that makes it end."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from .._linalg.arrays import Array

# Iterations in one step: so many, and so many more for each state.
BUDGET, BUDGET_PER_STATE = 100, 40


class Status(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()  # the linear rows, or tangents, contradict each other
    FLAT = auto()  # a violated function has no slope
    STALLED = auto()
    EXHAUSTED = auto()  # the budget ran out


SOLVED = Status.SOLVED


class Solution(NamedTuple):
    """Where a solver ended, which is an answer only if the status is ``SOLVED``.

    ``multipliers`` has an entry for each linear row: positive where its upper limit pushes, negative
    where its lower one does. After ``INFEASIBLE`` they mark the rows that contradict each other.
    """

    status: Status
    x: Array
    multipliers: Array


class Budget:
    """The iterations that one step has left. All its solvers draw on the same."""

    __slots__ = ("left", "total")

    def __init__(self, n: int) -> None:
        self.total = BUDGET + BUDGET_PER_STATE * n
        self.left: float = self.total
