"""Telling a bad sensor from a filter that is lost, and that its gate would lock out for good.

An entry that other sensors contradict, whatever the state may be, is a bad sensor's. One that only
the prediction contradicts gets a strike, and enough strikes in a row show that the filter is lost.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._errors import warn
from .._linalg.arrays import Array, row_dots
from .._linalg.dense import diagonal, shortest_solution
from .._linalg.roots import CERTAIN, generalized_inverse, root
from .innovation import Innovation
from .rows import critical_value

# So many strikes in a row. Bursts of spikes are mostly shorter.
PATIENCE = 10
# Sensors contradict each other at this level, so that one that is only just gated stays out too.
_CONTRADICTION = 0.01
# "Whatever the state may be" is a prior this many times as wide as the entry is far off.
_DIFFUSE = 100.0

# Which sensor an entry is: its place in z, and what else tells one update's z from another's.
Sensor = tuple[int, str]
# An entry that was let in: its row of H, what is left of its innovation, its noise, and its age.
Witness = tuple[Array, float, float, int]


class Watch(NamedTuple):
    """What the gate keeps from one update to the next. It is empty while all is well."""

    strikes: Mapping[Sensor, int] = MappingProxyType({})  # of each sensor that is being gated
    witnesses: Mapping[Sensor, Witness] = MappingProxyType({})  # the others, meanwhile
    recovering: int = 0  # so many more gated updates belong to the last lock-out

    def stored(self) -> dict[str, object]:
        return self._asdict() | {"strikes": dict(self.strikes), "witnesses": dict(self.witnesses)}

    def lost(self, sensors: list[Sensor], rejected: Collection[int]) -> tuple[int, ...]:
        """The entries that have strikes, if rejecting one of them again would be too many."""
        strikes = {i: self.strikes.get(sensors[i], 0) for i in rejected}
        struck_out = max(strikes.values()) + 1 >= PATIENCE
        return tuple(i for i in rejected if strikes[i] and struck_out)

    def released(self, sensors: list[Sensor], lost: Collection[int]) -> Watch:
        """After a lock-out, with one warning even if its sensors strike out one by one."""
        if not self.recovering:
            warn(
                f"the gate dropped an entry of z {PATIENCE} times in a row, and no other sensor "
                "speaks against it. So the filter counts as lost, and P is widened to let it in. "
                "If the state can jump, raise Q. If the sensor has failed, pass NaN for it."
            )
        strikes = {**self.strikes, **{sensors[i]: 0 for i in lost}}
        return Watch(strikes, self.witnesses, 2 * PATIENCE)

    def after(
        self, sensors: list[Sensor], dropped: Collection[int], seen: Innovation, x: Array
    ) -> Watch:
        """After an update that dropped these entries and ended at x."""
        residuals, noise = seen.y - seen.H.dot(x - seen.x), seen.R.diagonal()
        noise = np.maximum(noise, CERTAIN * seen.S.diagonal())
        strikes = dict(self.strikes)
        # A sensor that has fallen silent cannot speak for the prediction for ever.
        witnesses = {
            sensor: (h, residual, variance, age + bool(dropped))
            for sensor, (h, residual, variance, age) in self.witnesses.items()
            if age + 1 < PATIENCE and sensor not in (sensors[i] for i in dropped)
        }
        for i in np.flatnonzero(seen.present).tolist():
            if i not in dropped:
                strikes.pop(sensors[i], None)
                witnesses[sensors[i]] = seen.H[i].copy(), residuals.item(i), noise.item(i), 0
        for i in dropped:
            bad = _contradicted(seen.H[i], residuals[i], noise[i], witnesses.values(), seen.P)
            strikes[sensors[i]] = 0 if bad else strikes.get(sensors[i], 0) + 1
        recovering = max(self.recovering - 1, 0)
        return Watch(strikes, witnesses if strikes else {}, recovering)


ALL_WELL = Watch()


def _contradicted(
    h: Array, residual: float, noise: float, witnesses: Collection[Witness], P: Array
) -> bool:
    """Whether an entry is far from its best linear estimate from the witnesses alone."""
    L = root(P)
    g = h.dot(L)
    if not (witnesses and g.any() and residual):
        return bool(witnesses) and not g.any()
    H, residuals, variances, _ = map(np.array, zip(*witnesses, strict=True))
    sigma = np.sqrt(variances)
    slack = np.linalg.norm(g) / (_DIFFUSE * abs(residual))
    # The weights of least variance, on the witnesses and on the diffuse prior, that reproduce g.
    weights = shortest_solution(np.hstack((H.dot(L).T / sigma, slack * np.eye(len(g)))), g)
    error = residual - weights[: len(H)].dot(residuals / sigma)
    deviation = np.hypot.reduce([*weights, noise**0.5])
    return bool(abs(error) > critical_value(_CONTRADICTION) ** 0.5 * deviation)


def covering(seen: Innovation, lost: Collection[int]) -> Array:
    """What to add to P, for it to cover the moves of the state that would explain those entries.

    That is all of them together, and each alone, since a bad sensor may be among them.
    """
    moves = np.array([_move(seen, entries) for entries in ([*lost], *([i] for i in lost))])
    largest = np.abs(moves).max(axis=0)
    # The states get their variances apart, since a jump of one need not be a jump of the others.
    return diagonal(np.count_nonzero(largest) * largest**2)


def _move(seen: Innovation, entries: list[int]) -> Array:
    """The update by those entries, if P were wide enough for them."""
    H, y, R = seen.H[entries], seen.y[entries], seen.R[np.ix_(entries, entries)]
    C = seen.P.dot(H.T)
    variances = row_dots(H, C.T)
    too_narrow = (y**2 / np.where(variances > 0, variances, np.inf)).max() + 1
    move: Array = C.dot(generalized_inverse(H.dot(C) + R / too_narrow)).dot(y)
    return move
