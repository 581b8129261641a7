"""What the gate keeps between updates: other accounts of the readings than the one in the filter.

The account in the filter is the *leader*. A reading that it drops may be an outlier, or the first
after a jump of the state, so a *rival* jumps to it. ``weighing.py`` decides between them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._linalg.arrays import Array, Estimate
from .._linalg.dense import diagonal
from .._linalg.roots import deviations

# A start may take so many steps to fix every state, and until then no reading is checked.
YOUNG = 3


class Choice(NamedTuple):
    """What one account made of one update."""

    dropped: tuple[int, ...] = ()  # the entries that are gaps
    widening: Array | None = None  # what a jump added to P
    unchecked: int = 0  # if the jump rather corrects a bad start: the steps that this lasted


class Strike(NamedTuple):
    """An entry that the leader dropped, and whose like it has not taken since."""

    place: int  # in z
    row: Array  # of H
    noise: float
    run: int  # how often in a row, with no other sensor to speak for the leader


class Votes(NamedTuple):
    """The latest step's entries that spoke for one of two accounts and against the other."""

    step: int = 0
    places: tuple[int, ...] = ()  # in z
    before: int = 0  # how many there were in the step with votes before that
    run: int = 0  # steps with votes, since the other account last had one

    def plus(self, step: int, places: tuple[int, ...]) -> Votes:
        if step == self.step:
            return self._replace(places=self.places + places)
        return Votes(step, places, len(self.places), self.run + 1)


class Rival(NamedTuple):
    offset: Array  # its x less the leader's, so that it follows an edit of that, such as a reset
    P: Array
    cost: float  # the logarithm of the odds against it
    past: tuple[Choice, ...] = ()  # of the updates since it parted from the leader
    leaders: tuple[Choice, ...] = ()  # what that made of them
    is_deposed: bool = False  # it led until a jump was believed
    is_fault: bool = False  # it follows a sensor that another one contradicts
    for_jump: Votes = Votes()  # for whichever of it and the leader has jumped
    against: Votes = Votes()


class Watch(NamedTuple):
    priors: tuple[tuple[int, Array], ...] = ()  # the last few measured steps' numbers and P
    rivals: tuple[Rival, ...] = ()
    strikes: tuple[Strike, ...] = ()
    squares: tuple[float, ...] = ()  # recent normalized innovations, while they may be too large

    @property
    def in_doubt(self) -> bool:
        return bool(self.rivals or self.squares)

    def noting(self, step: int, P: Array) -> Watch:
        """After an update from a prior with this P."""
        priors = self.priors
        if priors and priors[-1][0] == step:
            return self
        return Watch((*priors[-YOUNG:], (step, P.copy())), *self[1:])

    def edited(self, old: Estimate, new: Estimate, F: Array | None, predicts: bool) -> Watch:
        """After the user has changed the leader, by F if that is known. A new start ends doubt."""
        (x_old, P_old), (x, P), rivals = old, new, []
        sigma_old, sigma = deviations(P_old), deviations(P)
        is_new = np.abs(x - x_old) > np.minimum(sigma, sigma_old)
        is_new |= (sigma > 2 * sigma_old) | (sigma_old > 2 * sigma)
        growth = diagonal(np.maximum(sigma**2 - sigma_old**2, 0))
        for rival in self.rivals:
            if F is not None:
                own = F.dot(rival.P - P_old).dot(F.T) + P
                rivals.append(rival._replace(offset=F.dot(rival.offset), P=own))
            elif predicts or not (is_new & (np.abs(rival.offset) > sigma_old)).any():
                rivals.append(rival._replace(P=rival.P + growth))
        return self._replace(rivals=tuple(rivals), strikes=self.strikes if rivals else ())

    def stored(self) -> dict[str, Any]:
        rivals = [
            (*r[:3], *([*map(tuple, own)] for own in r[3:5]), *r[5:7], *map(tuple, r[7:]))
            for r in self.rivals
        ]
        return {"doubt": (self.priors, rivals, [*map(tuple, self.strikes)], self.squares)}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Watch:
        """The counts that format 4 stored say nothing of a rival, so its doubt starts anew."""
        priors, rivals, strikes, squares = stored.get("doubt", ((), (), (), ()))

        def choices(plain: list[Any]) -> tuple[Choice, ...]:
            return tuple(map(Choice._make, plain))

        found = (
            Rival._make((*r[:3], *map(choices, r[3:5]), *r[5:7], *map(Votes._make, r[7:])))
            for r in rivals
        )
        return cls(priors, tuple(found), tuple(map(Strike._make, strikes)), squares)


ALL_WELL = Watch()
