"""When a search for the nearest point has converged, and when it has stalled.

Neither can go by a fixed tolerance, since a Jacobian may have six digits or three, and at a corner
the steps need not shrink steadily.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

# The search cannot end at a step above this fraction of u, or above so many times the accuracy.
_LONGEST_LAST_STEP, _INACCURATE = 1e-3, 30
# Iterations in which the step has not halved, after which it is taken to be as short as it can get.
_PATIENCE = 8
# Steps shrink steadily if they halve, but not by this factor. Many more may then follow, so the
# search goes on to the second fraction of the Jacobian's accuracy.
_SUPERLINEAR, _STEADY_MARGIN = 1e-3, 1e-4

# A step that removes less than this fraction of the violation is short. So many in a row stall.
_SHORT_STEP, _SHORT_STEPS = 0.04, 3
# The violation counts as falling if it drops below this fraction of its least so far.
_FALLING = 0.99
# Tangents that a corner may take beyond one for each state, and how many times that many iterations
# may pass without the violation falling.
_EXTRA_TANGENTS, _STAGNANT = 4, 3


@dataclass
class Progress:
    """What the stopping rules know of the iterations so far."""

    last_step: float = inf
    shortest_step: float = inf
    since_step_halved: int = 0
    least_violation: float = inf
    since_violation_fell: int = 0
    short_steps: int = 0  # in a row
    infeasible_ends: int = 0

    def note_proposal(self, size: float) -> None:
        self.since_step_halved += 1
        if size < 0.5 * self.shortest_step:
            self.shortest_step, self.since_step_halved = size, 0

    def note_step(self, size: float, removed: float, violation: float) -> None:
        """``removed`` is the fraction of the violation that it aimed at. A failure counts twice."""
        self.last_step = size
        self.short_steps = self.short_steps + (1 if removed else 2) if removed < _SHORT_STEP else 0
        self.since_violation_fell += 1
        if violation <= _FALLING * self.least_violation:
            self.least_violation, self.since_violation_fell = violation or self.least_violation, 0

    def has_converged(self, step: float, gradient: float, whole: float, accuracy: float) -> bool:
        """From the lengths of the proposed step, the Lagrangian's gradient and the whole move."""
        if max(step, gradient) > max(_LONGEST_LAST_STEP, _INACCURATE * accuracy) * whole:
            return False
        if self.since_step_halved > _PATIENCE or self.short_steps > 1:
            return True
        steady = self.since_step_halved <= 1 and step >= _SUPERLINEAR * self.last_step
        return step <= (_STEADY_MARGIN if steady else 1) * accuracy * whole

    def stall(self, n: int) -> str | None:
        """Why to give up, or None. A corner can take n tangents, so patience grows with n."""
        patience = n + _EXTRA_TANGENTS
        if self.short_steps > _SHORT_STEPS:
            return "its steps stayed short"
        if self.infeasible_ends > patience:
            return "it kept ending where the constraints could not be met"
        is_stagnant = self.since_violation_fell > _STAGNANT * patience
        return "the violation stopped falling" if is_stagnant else None
