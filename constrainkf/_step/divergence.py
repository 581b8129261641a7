"""Noticing that a weight has made the filter unstable.

Under W = P⁻¹, projecting onto a convex set cannot increase the error as P measures it. Under
another weight it can, and P takes no account of a move onto an inequality. Fed back, such moves can
grow without bound. Data that drift away from a wrong bound make them grow too, but only as a power
of time, so that each doubling takes longer than the last.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._errors import warn
from .._linalg.arrays import Array
from .._linalg.roots import deviations

# Two spells of so many doublings are compared. Under cubic growth the later takes four times as
# long, and under exponential growth no longer.
_DOUBLINGS = 6
# No move of fewer standard deviations can cause the warning.
SUSPECT_MOVE = 2.0 ** (2 * _DOUBLINGS)


@dataclass
class DivergenceWatch:
    warned: bool = False
    moves: int = 0  # that have been seen
    threshold: float = 1.0  # in standard deviations: twice the move that last passed it
    doubled_at: list[int] = field(default_factory=list)

    def observe(self, move: Array, P: Array) -> None:
        sigma, self.moves = deviations(P), self.moves + 1
        size = float((np.abs(move) / np.where(sigma > 0, sigma, np.inf)).max())
        if self.warned or size < self.threshold:
            return
        self.threshold = 2 * size
        self.doubled_at = [*self.doubled_at[-2 * _DOUBLINGS :], self.moves]
        if len(self.doubled_at) > 2 * _DOUBLINGS:
            first, middle, last = self.doubled_at[::_DOUBLINGS]
            if last - middle <= 2 * (middle - first):
                self.warned = True
                warn(
                    "the filter is diverging: its moves onto the inequalities grow exponentially, "
                    "as they can under any weight but the default. Use method='projection' with "
                    "weight='covariance', or feedback=False."
                )
