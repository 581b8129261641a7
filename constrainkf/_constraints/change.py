"""Bounds on how far a state may move in one step."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._linalg.arrays import Array
from .base import Constraint, Indices, explains_arguments
from .linear import Bounds, Interval


class ChangeBounds(Interval):
    """lower ≤ x[indices] − its value one step earlier ≤ upper. ``ChangeBounds(0)`` never falls.

    The first estimate has no predecessor. In a filter's loop this shapes only the output
    estimate, since feeding it back would make a ratchet of the noise. ``smooth`` does much better.

    Parameters
    ----------
    lower, upper : number or array, optional
        The limits on one step's change, for each state or for all. None means no limit.
    indices : integers, a slice or a boolean mask, optional
        The states whose change is bounded. By default, all.
    name : str, optional
        Used in errors and reports.
    gate : float, optional
        A probability, such as 1e-4. The limits are left out of a step whose free estimate is less
        likely than that under them, as at a refill or a reset, and go on from there.
    """

    _fields = ("lower", "upper", "indices")

    @explains_arguments
    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        indices: Indices = None,
        name: str | None = None,
        *,
        gate: float | None = None,
    ) -> None:
        self._set_up(self._begin(name, gate), lower, upper, indices)

    def _without_equalities(self) -> Constraint:
        return self  # limits that meet fix a change, but make no equality on one step's state

    def _after(self, earlier: Array | None, steps: int) -> Bounds:
        """The bounds that it sets, so many steps after an estimate."""
        if earlier is None:
            return _Window(-np.inf, np.inf, self.indices, self.name)
        values = earlier[self._states(len(earlier))]
        lower, upper, _, _ = self._layout(len(values))
        return _Window(values + steps * lower, values + steps * upper, self.indices, self.name)


class _Window(Bounds):
    _kind = "ChangeBounds"

    def __init__(
        self, lower: Array | float, upper: Array | float, indices: object, name: str | None
    ) -> None:
        """It is made at every step, from what has been checked already."""
        lower, upper = np.atleast_1d(lower, upper)
        self.__dict__.update(lower=lower, upper=upper, indices=indices, name=name)
