"""How a solve ends, and the budget that makes it end."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from .._linalg.arrays import Array

# Iterations in one step: so many, and so many more for each state.
BUDGET, BUDGET_PER_STATE = 100, 40


class Status(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()  # the linear or linearized rows contradict each other
    ZERO_GRADIENT = auto()  # of a function that is violated
    STALLED = auto()  # no step makes progress
    EXHAUSTED = auto()  # the budget ran out


SOLVED = Status.SOLVED


class Solution(NamedTuple):
    """Where a solver ended, which is an answer only if the status is ``SOLVED``.

    Each linear row has a Lagrange multiplier: positive if its upper end is active, negative if its
    lower one is. After ``INFEASIBLE`` they mark the rows that contradict each other.
    """

    status: Status
    x: Array
    multipliers: Array


class SearchResult(NamedTuple):
    """Where a search on a nonlinear set ended, and the Jacobian G from just before."""

    status: Status
    x: Array
    G: Array
    iterations: int
    reason: str = ""  # why it stalled, if the solver knows


class Budget:
    """The iterations that one step has left. All its solvers draw on the same."""

    def __init__(self, n: int) -> None:
        self.total = BUDGET + BUDGET_PER_STATE * n
        self.left: float = self.total
