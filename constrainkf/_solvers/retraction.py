"""Retraction: from the tangent plane of equalities back to their surface.

Newton's method for fewer equations than unknowns. The gain is kept up to date by Broyden's second
formula (Math. Comp. 19, 1965), so a Jacobian is taken only when that converges slowly. Without
one, x moves along the first gain, to a point that does not depend on how the functions are written.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import EXACT, TINY_ROOT, Array
from .._linalg.dense import plus_outer
from .status import SOLVED, Status

# A step that leaves more than this fraction of the residual is taken again, with a Jacobian.
# The first is held to more, since it decides where on the surface x ends.
_SLOW, _SLOW_AT_FIRST = 0.2, 0.05
# Of a step that fails even with a Jacobian.
_HALVINGS = 4
# Within this factor of the aim, it is rounding that makes a step slow.
_ROUNDING = 100
# Sixteen digits take 23 steps at the slowest rate. The rest are for a start from afar.
STEPS = 40


class Retraction(NamedTuple):
    """The best point that was reached, with the gain and the residual there."""

    status: Status
    x: Array
    K: Array
    residual: Array
    steps: int


def retract(
    x: Array,
    K: Array,
    residual: Callable[[Array], Array | None],
    gain: Callable[[Array], Array],
    size: Array,
) -> Retraction:
    """``gain`` gives a right inverse of the residual's Jacobian, and K is one from near x.

    The residual is None where x may not go. ``size`` is that of its terms.
    """
    r = residual(x)
    if r is None:
        return Retraction(Status.INFEASIBLE, x, K, np.full(len(size), np.inf), 0)
    size, aim = size + TINY_ROOT, EXACT**2 * len(size)
    r, K = r / size, K * size
    status, merit, steps = SOLVED, r.dot(r), 0
    halvings = None  # since the last Jacobian, or None while K comes from Broyden's formula
    while merit > aim:
        if steps == STEPS:
            status = Status.EXHAUSTED
            break
        found = residual(trial := x - K.dot(r))
        r_trial = r if found is None else found / size
        required = 1.0 if halvings is not None else _SLOW if steps else _SLOW_AT_FIRST
        if (trial_merit := r_trial.dot(r_trial)) < required**2 * merit:
            if trial_merit > aim:
                change = r - r_trial
                K = plus_outer(K, 1 / change.dot(change), K.dot(r_trial), change)
            x, r, merit, steps, halvings = trial, r_trial, trial_merit, steps + 1, None
        elif halvings == _HALVINGS or merit < _ROUNDING**2 * aim:
            status = Status.STALLED
            break
        else:
            K, halvings = (gain(x) * size, 0) if halvings is None else (K / 2, halvings + 1)
    return Retraction(status, x, K / size, r * size, steps)
