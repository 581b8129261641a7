"""The range of a sensor, beyond which a reading is only a limit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._errors import ConstraintError
from .._linalg.arrays import Array, count
from .base import Indices, explains_arguments, positions
from .linear import Interval


class Censored(Interval):
    """A sensor's range. An entry of z at or beyond a limit says only that it is beyond that limit.

    It is the Tobit model, for a detection limit, a saturated gauge or sales capped by the stock.
    The limits are on the reading with its noise, and the state is free to pass them.

    Parameters
    ----------
    lower, upper : number or array, optional
        The limits, for each entry or for all. None or infinity means no limit.
    indices : integers, a slice or a boolean mask, optional
        The entries of z that have these limits. By default, all.
    name : str, optional
        Used in errors.
    """

    _fields = ("lower", "upper", "indices")

    @explains_arguments
    def __init__(
        self,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        indices: Indices = None,
        name: str | None = None,
    ) -> None:
        self._set_up(self._begin(name), lower, upper, indices)
        _require_range(self.lower, self.upper, self._label)

    def _without_equalities(self) -> None:
        return None  # it asks nothing of a prediction


def _require_range(lower: Array, upper: Array, label: str) -> None:
    if count(lower >= upper):
        raise ConstraintError(
            f"{label} leaves a sensor no range, so a reading could be beyond either limit. "
            "Make lower less than upper."
        )


def ranges(censors: Sequence[Censored], m: int) -> tuple[Array, Array]:
    """The lower and the upper limits of a z with m entries."""
    found = np.full((2, m), np.inf) * [[-1], [1]]
    for c in censors:
        entries = positions(c.indices, m, f"{c._label}: indices", "the measurement z")
        lower, upper, _, _ = c._layout(len(entries))
        found[0, entries] = np.maximum(found[0, entries], lower)
        found[1, entries] = np.minimum(found[1, entries], upper)
        _require_range(found[0], found[1], c._label)
    return found[0], found[1]


def sides_of(zs: Array, lower: Array, upper: Array) -> Array:
    """For each reading, −1 if it is censored below, 1 if above, and 0 if not, as in a gap."""
    return np.subtract(zs >= upper, zs <= lower, dtype=float)


def intervals(sides: Array) -> tuple[Array, Array]:
    """The least and the most by which each true reading may differ from the one at its limit."""
    return np.where(sides < 0, -np.inf, 0.0), np.where(sides > 0, np.inf, 0.0)
