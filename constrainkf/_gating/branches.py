"""What one account may make of an update: take the entries that pass, or jump to the others."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from math import log2
from typing import NamedTuple

import numpy as np

from .._linalg.arrays import Array, Estimate, count, row_dots
from .._linalg.dense import diagonal, eigh, identity
from .._linalg.roots import deviations, generalized_inverse
from .innovation import Innovation
from .measurements import improbable, precision
from .rivals import Choice
from .rows import critical_value

# A jump costs as much as dropping from 1.5 readings, if it is slight, to 9.5. So a manoeuvre is
# believed at its second reading, and a burst of nine is over before it would be.
SLIGHT, LONGEST = 1.5, 9.5
# One of twice the size waits so many more, and so reaches the longest wait at 50 deviations.
_PER_DOUBLING = 2.15
# A jump with a longer wait, about twice the gate, may be a step that leaves the rates alone.
_MAY_BE_STEP = SLIGHT + 2
# A direction counts if it has this share of an entry's variance, and a state if it has this part
# of its deviation: the H of a UKF is a regression, and so has no exact zeros.
_OWN_DIRECTION, _READS = 0.1, 1e-3


class Test(NamedTuple):
    """How one update is judged."""

    gate: float
    takes_gaps: bool
    scale: float  # the innovations' variances are so many times what S says
    S: Array  # the leader's, by which a wider prediction is charged for its width
    widened: Callable[[Innovation, Array], Innovation]  # with so much more in the prior's P
    vouched: Collection[int] = ()  # the entries that are taken in any case

    @property
    def outlier(self) -> float:
        """The cost of dropping an entry: that of taking it right at the gate."""
        return critical_value(self.gate) / 2


class Branch(NamedTuple):
    seen: Innovation  # after any widening
    choice: Choice
    cost: float

    @property
    def taken(self) -> list[int]:
        present, dropped = self.seen.present.tolist(), self.choice.dropped
        return [i for i, is_there in enumerate(present) if is_there and i not in dropped]

    def estimate(self) -> Estimate:
        """The update, in Joseph's form, which keeps its digits under a very wide prior."""
        seen = self.seen
        if not (taken := self.taken):
            return seen.x, seen.P
        H, R = seen.H[taken], seen.R[taken][:, taken]
        K = seen.P.dot(H.T).dot(precision(seen.S[taken][:, taken]))
        rest = identity(len(K)) - K.dot(H)
        P = rest.dot(seen.P).dot(rest.T) + K.dot(R).dot(K.T)
        return seen.x + K.dot(seen.y[taken]), (P + P.T) / 2


def plain(seen: Innovation, test: Test) -> Branch:
    """Drop the entries that fail the gate, and take the others."""
    S, cost = seen.S, 0.0
    failed = improbable(seen.y, test.scale * S, test.gate, test.takes_gaps)
    dropped = tuple(i for i in failed if i not in test.vouched)
    branch = Branch(seen, Choice(dropped), 0.0)
    if taken := branch.taken:
        y, own, usual = seen.y[taken], S[taken][:, taken], test.S[taken][:, taken]
        width = np.linalg.slogdet(own)[1] - np.linalg.slogdet(usual)[1]
        cost = (
            y.dot(precision(own)).dot(y) / test.scale + (width if np.isfinite(width) else 0)
        ) / 2
    gaps = count(seen.present) - len(taken)
    return branch._replace(cost=cost + gaps * test.outlier)


def _move(P: Array, H: Array, y: Array, R: Array) -> Array:
    """The update by these entries, if P were wide enough for them."""
    C = P.dot(H.T)
    variances = row_dots(H, C.T)
    too_narrow = (y**2 / np.where(variances > 0, variances, np.inf)).max() + 1
    move: Array = C.dot(generalized_inverse(H.dot(C) + R / too_narrow)).dot(y)
    return move


def _covering(seen: Innovation, entries: list[int]) -> Array:
    """The variances that cover the moves which explain the entries, together or each alone."""
    groups = [entries, *([i] for i in entries if len(entries) > 1)]
    moves = [_move(seen.P, seen.H[own], seen.y[own], seen.R[own][:, own]) for own in groups]
    variances: Array = np.square(moves).max(axis=0)
    return variances


def reads(seen: Innovation) -> Array:
    """For each entry, a mask of the states that it reads."""
    shares = np.abs(seen.H) * deviations(seen.P)
    found: Array = shares > _READS * shares.max(axis=1, keepdims=True)
    return found


def _directions(seen: Innovation, entries: list[int]) -> int:
    """How many different things the entries measure."""
    if len(entries) == 1:
        return 1
    C = seen.H[entries].dot(seen.P).dot(seen.H[entries].T)
    sigma = np.where(C.diagonal() > 0, deviations(C), 1)
    return max(count(eigh(C / np.outer(sigma, sigma))[0] > _OWN_DIRECTION), 1)


def jumps(seen: Innovation, entries: list[int], test: Test, longest: float) -> Iterator[Branch]:
    """Jumps to the entries: of only the states that they read, and of all that go with them.

    Each costs as much as dropping them some times over, but no more than the ``longest``.
    """
    variances, limit = _covering(seen, entries), critical_value(test.gate)
    excess = (seen.y**2 / seen.S.diagonal())[entries].max() / (limit * test.scale)
    if not (np.isfinite(variances).all() and np.isfinite(excess)):
        return
    is_read = reads(seen)[entries].any(axis=0)
    patience = min(SLIGHT + _PER_DOUBLING * log2(max(excess, 1)) / 2, longest)
    shapes = [variances]
    if patience > _MAY_BE_STEP and variances[~is_read].any():
        shapes.insert(0, variances * is_read)  # first, or the wider one would absorb it
    for own in shapes:
        found = plain(test.widened(seen, widening := diagonal(own)), test)
        if reached := [i for i in entries if i not in found.choice.dropped]:
            # The size of the jump is paid for by the wait, and not by the width of S.
            gaps = len(found.choice.dropped) + patience * _directions(seen, reached)
            yield Branch(found.seen, found.choice._replace(widening=widening), gaps * test.outlier)
