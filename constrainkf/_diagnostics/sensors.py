"""Gross error detection over a run: which entries of z do the rest contradict?

It is the gate's w-test, with one difference. Without a gate, a bad entry pulls the filter away, and
then the good ones disagree with its predictions too. So an entry that the others can check by
themselves is judged by them alone, in the parity space, and only the rest by the prediction.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc, ndtri

from .._linalg.arrays import TINY, Array
from .._linalg.roots import CERTAIN
from .._linalg.stacks import transposed
from .evidence import FEWEST, LEVEL, RUN_LEVEL, fails_too_often, lasts, one_sided, p_values

# A step's innovation y, NaN in its gaps, its covariance S, and the prediction's share of that.
Seen = tuple[Array, Array, Array]

# The parity space is where the prediction's share is less than this fraction of its greatest.
_NO_SHARE = 1e-6
# The others can check an entry if they give it this fraction of its precision.
_CHECKED = 0.01
# This fraction of an entry's precision is rounding, as is such a difference between two w².
_ROUNDING = 1e-6
# Of entries that the parity space cannot tell apart, the prediction clears those with less than
# this fraction of the greatest w².
_CLEARED = 0.5
# A spike beyond so many deviations counts as this, so that sums of squares stay finite.
_HUGE = 1e50


def _stacked(steps: Sequence[Seen]) -> tuple[Array, Array, Array, Array]:
    """A mask of the entries that are there, and the three arrays in units of each deviation."""
    m = max(len(y) for y, _, _ in steps)
    y, (S, share) = np.full((len(steps), m), np.nan), np.zeros((2, len(steps), m, m))
    for t, step in enumerate(steps):
        k = len(step[0])
        y[t, :k], S[t, :k, :k], share[t, :k, :k] = step
    variances = np.einsum("tii->ti", S)
    there = np.isfinite(y) & (variances > 0)
    scale = there / np.sqrt(np.where(there, variances, 1.0))
    both = scale[:, :, None] * scale[:, None]
    y = np.clip(np.nan_to_num(y) * scale, -_HUGE, _HUGE)
    return there, y, S * both + np.eye(m) * ~there[:, None], share * both


class _Test:
    """The w-test of every step, with precisions W, as entries are dropped from it."""

    def __init__(self, y: Array, W: Array, there: Array) -> None:
        self.y, self.W = y.copy(), W * there[:, None] * there[:, :, None]
        self._floor = _ROUNDING * self.precisions() + TINY

    def precisions(self) -> Array:
        return np.einsum("tii->ti", self.W).copy()  # type: ignore[no-any-return]

    def w(self) -> Array:
        """NaN where there is nothing to test."""
        precisions = self.precisions()
        known = np.where(precisions > self._floor, precisions, np.nan)
        return np.einsum("tij,tj->ti", self.W, self.y) / np.sqrt(known)  # type: ignore[no-any-return]

    def drop(self, steps: Array, entries: Array | int) -> None:
        column, pivot = self.W[steps, entries], self.W[steps, entries, entries]
        pivot = np.where(pivot > self._floor[steps, entries], pivot, np.inf)
        self.W[steps] -= column[:, :, None] * (column / pivot[:, None])[:, None]
        self.y[steps, entries] = 0.0


def _most_to_blame(own: Array, predicted: Array) -> Array:
    """A mask of the greatest along the last axis. The prediction's w² decides among equals."""
    tied = own >= (1 - _ROUNDING) * own.max(axis=-1, keepdims=True)
    return tied & (predicted >= _CLEARED * (predicted * tied).max(axis=-1, keepdims=True))  # type: ignore[no-any-return]


def _excess(w: Array) -> Array:
    """For each entry, the sum of w² beyond what one step's test allows."""
    return np.nansum(np.maximum(w**2 - ndtri(LEVEL / 2) ** 2, 0.0), axis=0)  # type: ignore[no-any-return]


def _columns(w: Array) -> list[Array]:
    return [column[np.isfinite(column)] for column in w.T]


class Sensors:
    """``suspects`` are the contradicted entries, the worst first.

    ``misfits`` are those that the predictions miss throughout, which may be the model's fault.
    If they ``disagree`` among themselves throughout, it is not.
    """

    def __init__(self, steps: Sequence[Seen]) -> None:
        there, y, S, share = _stacked(steps)
        values, axes = np.linalg.eigh(S)
        white = axes / np.sqrt(np.maximum(values, CERTAIN))[:, None]
        shares, turn = np.linalg.eigh(transposed(white) @ share @ white)
        unpredicted = shares <= _NO_SHARE * np.maximum(shares[:, -1:], _NO_SHARE)
        parity = white @ turn * unpredicted[:, None]
        self._full, self._parity = (_Test(y, M @ transposed(M), there) for M in (white, parity))
        self._checked = self._parity.precisions() > _CHECKED * self._full.precisions()

        missed, blame = self._missed(there.sum(axis=1)), self._lasting_faults()
        self.misfits, self.disagree = _ranked(missed + blame), bool(blame.any())
        self.suspects = _ranked(np.where(blame > 0, blame, self._spikes()))

    def _missed(self, sizes: Array) -> Array:
        """The w² of the entries that are missed to one side. Mere scatter is R's fault."""
        y, W, w = self._full.y, self._full.W, self._full.w()
        squares = np.einsum("ti,tij,tj->t", y, W, y)
        failing = fails_too_often(chdtrc(sizes, np.maximum(squares, 0.0))[sizes > 0])
        misses = [one_sided(c) or (failing and lasts(c)) for c in _columns(w)]
        return np.nansum(w**2, axis=0) * misses  # type: ignore[no-any-return]

    def _lasting_faults(self) -> Array:
        """Drop the entry that fails most from the whole run, again and again. Returns their w²."""
        steps, m = self._checked.shape
        blame = np.zeros(m)
        for _ in range(m):
            w = np.where(self._checked, self._parity.w(), np.nan)
            faulty = np.array([lasts(c) or fails_too_often(p_values(c)) for c in _columns(w)])
            if not faulty.any():
                break
            squares = np.nansum(w**2, axis=0) * faulty
            guilty = _most_to_blame(squares, _excess(self._full.w()))
            blame[guilty] = squares[guilty]
            for test in (self._full, self._parity):
                test.drop(np.arange(steps), int(guilty.argmax()))
        return blame

    def _w(self) -> Array:
        return np.where(self._checked, self._parity.w(), self._full.w())

    def _spikes(self) -> Array:
        """Likewise for single steps, where w is beyond what the entry's usual scatter explains."""
        columns = _columns(self._w())
        usual = [np.median(np.abs(c)) / ndtri(0.75) if len(c) >= FEWEST else 1.0 for c in columns]
        limit = -ndtri(RUN_LEVEL / 2 / max(sum(map(len, columns)), 1)) * np.maximum(usual, 1.0)
        blame = np.zeros(len(columns))
        for _ in columns:
            w = np.nan_to_num(self._w())
            squares = w**2 * (np.abs(w) > limit)
            (steps,) = squares.any(axis=1).nonzero()
            if not len(steps):
                break
            guilty = _most_to_blame(squares[steps], np.nan_to_num(self._full.w()[steps]) ** 2)
            blame += (squares[steps] * guilty).sum(axis=0)
            for test in (self._full, self._parity):
                test.drop(steps, guilty.argmax(axis=1))
        return blame


def _ranked(blame: Array) -> tuple[int, ...]:
    return tuple(i for i in np.argsort(-blame, kind="stable").tolist() if blame[i] > 0)
